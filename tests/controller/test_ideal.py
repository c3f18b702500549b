"""The paper's continuous loop, against reference values, SciPy, and an experiment."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_are, solve_continuous_lyapunov

from levitangle.controller import load_lab, log_negativity
from levitangle.controller.ideal import IdealLoop
from levitangle.controller.model import Model

REFERENCE = Path(__file__).parents[3] / "shared" / "reference"
STATIC = {"coupling.g1": 0}
REPULSIVE = {"coupling.g0": "-0.2 Omega0", "coupling.frequency": "0.7 Omega0", "regulator.theta": "0 deg"}
HALF = {"detectors.efficiency": 0.25}
WEAK = {"coupling.g1": "0.01 Omega0"}
UNEQUAL = {
    "particles.mass": ["1.115 fg", "1.0035 fg"],
    "particles.frequency": ["29.4 kHz", "29.988 kHz"],
    "particles.damping": "0.0001 Omega0",
    "particles.backaction_rate": ["0.05 Omega0", "0.06 Omega0"],
    "particles.thermal_rate": ["0.0025 Omega0", "0.004 Omega0"],
    "coupling.frequency": "2.7 Omega0",
    "detectors.efficiency": [0.6, 0.4],
}
CHEAP = {"coupling.g0": "-0.24 Omega0", "coupling.frequency": "0.2 Omega0", "regulator.effort": 1e-4}
# Changes to paper-attractive; then the conditional mean and peak, the unconditional mean and peak, and the force.
CASES = {
    "attractive": ({}, (0.2230951, 0.3507844, 0.1408722, 0.3298555, 0.5221848)),
    "attractive-half-efficiency": (HALF, (0.0095572, 0.1375457, -0.0821436, 0.1158261, 0.6475993)),
    "repulsive": (REPULSIVE, (0.2817306, 0.5447022, -0.1410328, 0.3790767, 0.676541)),
    "repulsive-half-efficiency": (REPULSIVE | HALF, (0.0491806, 0.3103931, -0.4924159, 0.1654995, 0.817295)),
    "attractive-static": (STATIC, (-0.2241953, -0.2241953, -0.2413008, -0.2413008, 0.3139409)),
    "repulsive-static": (REPULSIVE | STATIC, (0.0250823, 0.0250823, -0.0171831, -0.0171831, 0.3632163)),
    "figure2-star": (
        {"coupling.g1": "0.06 Omega0", "coupling.frequency": "2.7 Omega0"},
        (0.5985864, 0.7328241, 0.2720332, 0.6404773, 1.0762761),
    ),
    "weak-coupling": (
        {"coupling.g0": "0.1 Omega0", "coupling.g1": "0.02 Omega0", "coupling.frequency": "resonance"},
        (0.110345, 0.190501, 0.0225582, 0.1720387, 0.4907103),
    ),
    "weak-drive": (WEAK, (-0.1458122, -0.0322038, -0.1819161, -0.047265, 0.3338483)),
    "trap-modulation": (
        WEAK | {"trap_modulation.amplitude": "0.15 Omega0"},
        (0.4120395, 0.5382799, 0.2547781, 0.4907244, 0.7847403),
    ),
    "unequal": (UNEQUAL, (0.2227561, 0.3645944, 0.1230365, 0.3400451, 0.5808598)),
    "cheap-control-slow-drive": (REPULSIVE | WEAK | CHEAP, (0.3571276, 0.6014343, 0.082758, 0.2798722, 4.4739574)),
}


def ideal(changes):
    return IdealLoop(load_lab("paper-attractive", changes)).performance()


@pytest.mark.parametrize("name", CASES)
def test_reference_figures(name):
    changes, expected = CASES[name]
    loop = ideal(changes)
    found = loop.conditional.mean, loop.conditional.peak, loop.unconditional.mean, loop.unconditional.peak
    assert_allclose([*found, loop.force_rms], expected, atol=1e-6, rtol=0)


@pytest.mark.skipif(not REFERENCE.is_dir(), reason="the reference matrices are not beside this checkout")
@pytest.mark.parametrize("name", CASES)
def test_reference_matrices(name):
    expected = json.loads((REFERENCE / "ideal.json").read_text())[name]
    loop = IdealLoop(load_lab(REFERENCE / "labs" / f"{name}.toml")).performance()
    for key, table in (
        ("covariance", loop.conditional.covariance),
        ("excess", loop.excess),
        ("lqr_gain", loop.lqr_gain),
    ):
        assert_allclose(table[0], expected[f"{key}_at_phase_0"], atol=1e-6, rtol=0)
        assert_allclose(table[len(table) // 4], expected[f"{key}_at_quarter_period"], atol=1e-6, rtol=0)


def test_static_limit_is_scipys_algebraic_solution():
    a = np.array([[0, 1, 0, 0], [-1.4, 0, 0.4, 0], [0, 0, 0, 1], [0.4, 0, -1.4, 0]])
    b, c, v = np.eye(4)[:, 1::2], np.sqrt(0.05) * np.eye(4)[::2], np.diag([0, 0.0525, 0, 0.0525])
    covariance = solve_continuous_are(a.T, c.T, v, np.eye(2) / 2)
    kalman, lqr = 2 * covariance @ c.T, b.T @ solve_continuous_are(a, b, np.eye(4), 0.1 * np.eye(2)) / 0.1
    loop = ideal(STATIC | {"regulator.cost": "energy"})
    assert_allclose(loop.conditional.covariance[17], covariance, atol=1e-10)
    assert_allclose(loop.kalman_gain[17], kalman, atol=1e-10)
    assert_allclose(loop.lqr_gain[17], lqr, atol=1e-9)
    assert_allclose(loop.excess[17], solve_continuous_lyapunov(a - b @ lqr, -kalman @ kalman.T / 2), atol=1e-10)


@pytest.mark.parametrize("changes", [{}, REPULSIVE, {"trap_modulation.amplitude": "0.1 Omega0"}])
def test_perfect_detection_without_gas_keeps_the_state_pure(changes):
    loop = ideal(changes | {"detectors.efficiency": 1, "particles.thermal_rate": 0})
    assert_allclose(1 / (4 * np.sqrt(np.linalg.det(loop.conditional.covariance))), 1, atol=1e-8)


def test_conditional_spread_of_magrini_2021():
    """Magrini et al., Nature 595, 373, report 1.3 ground-state widths; these inputs are second-hand."""
    heating = {"particles.recoil_heating": "18.8 kHz", "particles.thermal_heating": "0.6 kHz"}
    single = {"particles.backaction_rate": None, "particles.thermal_rate": None, "coupling.g0": 0} | STATIC
    loop = ideal(single | heating | {"particles.frequency": "104 kHz", "detectors.efficiency": 0.351})
    assert np.sqrt(2 * loop.conditional.covariance[0, 0, 0]) == pytest.approx(1.295, abs=1e-3)


def test_mixing_or_rescaling_the_currents_changes_nothing():
    mixed = ideal({"detectors.crosstalk": [[1, 0.3], [-0.2, 0.9]], "detectors.gain": ["-3 V/um", "1 V/nm"]})
    plain = ideal({})
    assert_allclose(mixed.unconditional.covariance, plain.unconditional.covariance, atol=1e-8)
    assert_allclose(mixed.kalman_gain, plain.kalman_gain, atol=1e-8)


def test_electronic_noise_equal_to_shot_noise_halves_the_efficiency():
    omega0 = 2 * np.pi * 29.4e3
    shot = 5e7 * np.sqrt(1.054571817e-34 / (1.115e-18 * omega0)) / np.sqrt(2 * 0.5 * 0.05 * omega0)
    noisy = ideal({"detectors.electronic_noise": f"{shot} V/sqrt(Hz)"})
    assert noisy.conditional.mean == pytest.approx(CASES["attractive-half-efficiency"][1][0], abs=1e-6)


def test_incommensurate_drives_average_over_time():
    ratio = 0.9 + np.sqrt(2) / 20
    lab = load_lab(
        "paper-attractive",
        {"trap_modulation.amplitude": "0.1 Omega0", "trap_modulation.frequency": f"{2.74 * ratio} Omega0"},
    )
    free, spring = np.kron(np.eye(2), [[0, 1], [0, 0]]), np.kron([[1, -1], [-1, 1]], [[0, 0], [-2, 0]])

    def slope(t, flat):
        x, p = flat.reshape(4, 4), (1 + 0.1 * np.cos(2.74 * ratio * t)) ** 2
        ax = (free - p * free.T + (0.2 + 0.06 * np.cos(2.74 * t)) * spring) @ x
        return (ax + ax.T + np.diag([0, 1, 0, 1]) * (0.05 * p + 0.0025) - 0.1 * p * x[:, ::2] @ x[::2]).ravel()

    times = np.linspace(200, 700, 5000)
    path = solve_ivp(slope, (0, 700), np.eye(4).ravel(), "DOP853", times, rtol=1e-7, atol=1e-8).y.T
    average = np.average(log_negativity(path.reshape(-1, 4, 4)), weights=np.hanning(5000) ** 2)
    assert not Model(lab).drive.commensurate
    assert IdealLoop(lab, 1e-6).conditional().mean == pytest.approx(average, abs=5e-4)
