"""The ideal filter's covariance is that of a continuously measured quantum oscillator.

Time is in units of 1 / Omega0, [X, P] = i, and the vacuum's variance is 1/2.

A Lindblad operator sqrt(V) X leaves X alone and raises Var P at the rate V, so it adds V / 2 phonons per unit
time. That fixes the operators for recoil and for the gas. The detector catches a fraction `efficiency` of the
light that causes the recoil, so that share of the recoil channel is under homodyne detection and the rest is
lost. The strength of the measurement is not an input: it follows from the master equation.
"""

import numpy as np
import pytest

from levitangle.controller import design, load_lab

qutip = pytest.importorskip("qutip")

EFFICIENCY = 0.5
BACKACTION = 0.05
THERMAL = 0.0025
LEVELS = 20
TOLERANCE = 0.001  # on each entry of the covariance; the integrator is good to about 1e-4


def ideal_covariance(efficiency, folder):
    """The product's conditional covariance, (points, 4, 4), for two uncoupled particles."""
    path = folder / "lab.toml"
    path.write_text(f"""
        [particles]
        mass = "1 fg"
        frequency = "30 kHz"
        backaction_rate = "{BACKACTION} Omega0"
        thermal_rate = "{THERMAL} Omega0"

        [coupling]
        g0 = "0 Omega0"
        g1 = "0 Omega0"
        frequency = "2.5 Omega0"

        [detectors]
        efficiency = {efficiency}
        gain = "40 mV/nm"

        [actuators]
        kind = "electrode"
        gain = "6 aN/V"

        [regulator]
        cost = "energy"
        effort = 0.2

        [loop]
        sample_time = "200 ns"
        delay = "400 ns"
    """)
    return design(load_lab(path)).ideal.conditional.covariance


@pytest.fixture(scope="module")
def quantum_covariance():
    """The settled covariance of (X, P) along one trajectory of the stochastic master equation.

    A Gaussian state's covariance does not depend on the measurement record, so one trajectory is enough.
    Its mean wanders, and is displaced back to the origin now and then to stay clear of the highest levels.
    """
    x, p = qutip.position(LEVELS), qutip.momentum(LEVELS)
    detected = np.sqrt(EFFICIENCY * BACKACTION) * x
    lost = np.sqrt((1 - EFFICIENCY) * BACKACTION) * x
    gas = np.sqrt(THERMAL) * x
    solver = qutip.SMESolver(
        qutip.num(LEVELS),
        sc_ops=[detected],
        c_ops=[lost, gas],
        heterodyne=False,
        options={"method": "platen", "dt": 0.005, "store_final_state": True, "progress_bar": ""},
    )
    state = qutip.fock_dm(LEVELS, 0)
    for seed in range(24):  # 120 time units; the covariance relaxes in about 14
        state = solver.run(state, [0.0, 5.0], ntraj=1, seeds=seed).average_final_state
        centre = qutip.displace(LEVELS, -qutip.expect(qutip.destroy(LEVELS), state))
        state = centre * state * centre.dag()
    assert abs(state.diag()[-1]) < 1e-6, "the state reaches the highest level"
    return np.array([[qutip.expect((a * b + b * a) / 2, state).real for a in (x, p)] for b in (x, p)])


def test_ideal_filter_matches_the_master_equation(quantum_covariance, tmp_path):
    covariance = ideal_covariance(EFFICIENCY, tmp_path)
    expected = np.broadcast_to(np.kron(np.eye(2), quantum_covariance), covariance.shape)
    np.testing.assert_allclose(covariance, expected, rtol=0, atol=TOLERANCE)


def test_the_papers_printed_measurement_strength_does_not(quantum_covariance, tmp_path):
    """The paper's C = sqrt(eta Gamma_ba), with W = 1/2, amounts to halving the efficiency."""
    printed = ideal_covariance(EFFICIENCY / 2, tmp_path)[0, 0, 0]
    assert printed == pytest.approx(1.02, abs=0.01)
    assert printed - quantum_covariance[0, 0] > 100 * TOLERANCE
