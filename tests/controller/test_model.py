"""From what a lab knows to the model's constants, against direct calculations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import constants
from scipy.linalg import solve_continuous_lyapunov

from levitangle.controller import InputError, design, load_lab
from levitangle.controller.model import Model
from levitangle.controller.periodic import grid
from support.designs import designed

OMEGA0, MASS = 2 * np.pi * 29.4e3, 1850 * 4 / 3 * np.pi * 52.4e-9**3
COULOMB = -((53 * constants.e) ** 2) / (4 * np.pi * constants.epsilon_0)


def model(preset, *overrides, **options):
    return Model(load_lab(preset, overrides), **options)


@pytest.mark.parametrize(("geometry", "exponent"), [("across", 1), ("along", 1), ("across", 3), ("along", 2.5)])
def test_coupling_is_the_potentials_curvature(geometry, exponent):
    strength, distance, nudge = COULOMB * 3.5e-6 ** (exponent - 1), 3.85e-6, 1e-9
    law = [f"coupling.strength={strength} J m^{exponent}", f"coupling.exponent={exponent}"] * (exponent != 1)
    drive = model(
        "coulomb-pair", f"coupling.geometry={geometry}", "coupling.misalignment=none", "coupling.frequency=80 kHz", *law
    ).drive

    def potential(x):
        return strength / (np.hypot(distance, x) if geometry == "across" else distance + x) ** exponent

    curvature = (potential(nudge) - 2 * potential(0) + potential(-nudge)) / nudge**2
    # hbar g (X1 - X2)^2 = curvature x^2 / 2, with x = z (X1 - X2)
    assert drive.coupling(np.zeros(1))[0] == pytest.approx(curvature / (2 * MASS * OMEGA0**2), rel=1e-5)


def test_a_modulated_distance_gives_harmonics_and_the_papers_g0():
    drive = model("coulomb-pair").drive
    assert drive.interaction.parked == pytest.approx(0.2, abs=0.002)
    harmonics = np.fft.rfft(drive.coupling(grid(64))).real / 64 / drive.interaction.parked
    assert_allclose(harmonics[:3], [1.0306, -0.1538, 0.0153], atol=2e-4)  # the series of (1 + 0.1 cos)^-3
    assert drive.frequency == pytest.approx(2 * np.sqrt(1 + 4 * 1.0306 * drive.interaction.parked), rel=1e-4)


def test_the_distance_table_gives_the_wanted_coupling():
    charges = ["particles.charge=[53 e, -53 e]", "coupling.geometry=across"]
    drive = designed("paper-attractive", *charges).drive
    reached = -COULOMB / (2 * 1.115e-18 * OMEGA0**2 * np.append(drive.distance, drive.parked_distance) ** 3)
    assert_allclose(reached, np.append(0.2 + 0.06 * np.cos(2 * np.pi * grid(256)), 0.2), rtol=1e-8)
    with pytest.raises(InputError, match="only positive g"):
        model("paper-attractive", *charges, "coupling.g1=0.11 Omega0")


def test_gas_alone_brings_a_particle_to_its_temperature():
    pair = model("coulomb-pair", "gas.pressure=1 mbar", "particles.recoil_heating=1 nHz", parked=True)
    body = pair.particles[0]
    assert body.mass == pytest.approx(MASS, abs=0)
    # The rule of thumb for air, gamma = 15.8 r^2 P / (m v_rms), holds to a few per cent.
    speed = np.sqrt(3 * constants.k * 300 / (28.97 * constants.atomic_mass))
    assert body.damping * OMEGA0 == pytest.approx(15.8 * 52.4e-9**2 * 100 / (MASS * speed), rel=0.03)
    a, _, v = (matrix[0, :4, :4] for matrix in pair.matrices(np.zeros(1)))
    kinetic = solve_continuous_lyapunov(a, -v)[1, 1] * constants.hbar * OMEGA0 / 2
    assert kinetic == pytest.approx(constants.k * 300 / 2, rel=1e-6, abs=0)


def test_resonance_of_unequal_particles_is_twice_the_differential_mode():
    for g0, mode in (("0.2", -1), ("-0.15", 0)):
        unequal = ["particles.mass.2=0.8 fg", "particles.frequency.2=1.1 Omega0", f"coupling.g0={g0} Omega0"]
        pair = model("paper-attractive", *unequal, "coupling.frequency=resonance", parked=True)
        frequencies = np.sort(np.abs(np.linalg.eigvals(pair.matrices(np.zeros(1))[0][0])))
        assert pair.drive.frequency == pytest.approx(2 * frequencies[mode])


def test_misalignment_pushes_the_particles_opposite_ways():
    pair = model("coulomb-pair", parked=True)
    newtons = pair.drive.stray_force(np.zeros(1))[0] / pair.particles[0].force_scale
    assert_allclose(newtons, [52.9e-18, -52.9e-18], rtol=2e-3)


def test_detector_noise_has_the_stated_spectrum():
    flaws = ["detectors.low_frequency_noise=[30 uV/sqrt(Hz), 0]", "detectors.low_frequency_corner=200 Hz"]
    pair = model("coulomb-pair", *flaws, "detectors.crosstalk=none")
    assert pair.states[4:] == ["drift1", "resonance1_X", "resonance1_P"]
    a, c, v = (matrix[0] for matrix in pair.matrices(np.zeros(1)))
    gain = c[0, 4] / (1j * 200 / 29.4e3 - a[4, 4])
    assert np.sqrt(2 * abs(gain) ** 2 * v[4, 4] / OMEGA0) == pytest.approx(30e-6 / np.sqrt(2))
    variance = c[:, 5:] @ solve_continuous_lyapunov(a[5:, 5:], -v[5:, 5:]) @ c[:, 5:].T
    assert_allclose(np.sqrt(np.diag(variance)), [5e-3, 0.5e-3])


def test_design_offers_the_nearest_ratio_for_drives_with_no_common_period():
    trap = {"trap_modulation.amplitude": "0.05 Omega0"}
    with pytest.raises(InputError, match=r'common period.*ratio = "2/3"'):
        design(load_lab("paper-attractive", trap | {"trap_modulation.frequency": "1.8267 Omega0"}))
    drive = Model(load_lab("paper-attractive", trap | {"trap_modulation.ratio": "2/3"})).drive
    assert (drive.cycles, drive.trap_cycles, drive.period) == (3, 2, pytest.approx(6 * np.pi / 2.74))
