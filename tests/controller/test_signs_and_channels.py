"""Mistakes that the controller and the simulated plant would share, and that a closed loop therefore cannot show."""

import csv

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat

from levitangle.controller import Controller, load_lab
from levitangle.controller.export import export_csv, export_mat, export_npz
from levitangle.controller.interlock import limits_for
from levitangle.controller.model import Model
from levitangle.controller.tables import entries
from levitangle.sim.discretise import discretise
from support.designs import designed

UNEVEN = (
    "actuators.limit=[0.5 V, 0.25 V]",
    "detectors.gain=[50 mV/nm, 20 mV/nm]",
    "detectors.offset=[30 mV, -10 mV]",
    'stray.pickup=[{harmonic = 1, amplitude = ["2 mV", "5 mV"], phase = ["0 deg", "90 deg"]}]',
    "trap_modulation.amplitude=0.05 Omega0",
    "trap_modulation.phase=40 deg",
)


@pytest.fixture
def uneven():
    return designed("paper-attractive", *UNEVEN)


def parked(*overrides):
    return Model(load_lab("paper-attractive", overrides), parked=True)


@pytest.mark.parametrize("bandwidth", ["none", "[60 kHz, 200 kHz]"])
def test_a_steady_voltage_holds_each_particle_where_hookes_law_says(bandwidth):
    model = parked("coupling.g0=0", "actuators.gain=[5 aN/V, -2 aN/V]", f"actuators.bandwidth={bandwidth}")
    rest = -np.linalg.solve(model.matrices(np.zeros(1))[0][0], model.B * model.force_per_volt)
    spring = 1.115e-18 * (2 * np.pi * 29.4e3) ** 2
    assert_allclose(rest[[0, 2]] * model.particles[0].zero_point, np.diag([5e-18, -2e-18]) / spring, atol=1e-20)


def test_a_row_of_the_crosstalk_is_what_one_input_sees():
    model = parked("detectors.crosstalk=[[1, 0.2], [-0.1, 1]]", "detectors.gain=[50 mV/nm, 20 mV/nm]")
    volts_per_nm = model.matrices(np.zeros(1))[1][0][:, [0, 2]] / (1e9 * model.particles[0].zero_point)
    assert_allclose(volts_per_nm, [[0.05, 0.2 * 0.02], [-0.1 * 0.05, 0.02]])


@pytest.mark.parametrize(
    ("rate", "heating"), [("backaction_rate", "recoil_heating"), ("thermal_rate", "thermal_heating")]
)
def test_a_heating_rate_is_in_phonons(rate, heating):
    def phonons_per_second(phonons):
        model = parked(f"particles.{rate}=none", f"particles.{heating}={phonons} 1/s")
        return model.matrices(np.zeros(1))[2][0, 1, 1] / 2 * model.lab.omega0  # n + 1/2 = (X^2 + P^2) / 2

    assert phonons_per_second(9000) - phonons_per_second(1000) == pytest.approx(8000)


@pytest.mark.parametrize("sampling", ["average", "instant"])
def test_the_plants_electronic_noise_fills_the_band_up_to_half_the_sample_rate(sampling):
    def variance(density):
        keys = f"converters.sampling={sampling}", "detectors.bandwidth=1 MHz", f"detectors.electronic_noise={density}"
        return np.diag(discretise(parked(*keys), np.zeros(1)).noise[0])[-2:]

    added = variance("[3 uV/sqrt(Hz), 1 uV/sqrt(Hz)]") - variance(0)
    assert_allclose(added, np.square([3e-6, 1e-6]) / (2 * 64e-9))


def test_each_input_has_its_own_offset_and_pickup(uneven):
    bins = len(uneven.periodic.offset)
    angle = 2 * np.pi * (np.arange(bins) / bins + uneven.sample_time / 2 / uneven.drive.period)
    expected = np.column_stack([0.03 + 0.002 * np.cos(angle), -0.01 - 0.005 * np.sin(angle)])
    assert_allclose(uneven.periodic.offset, expected, atol=1e-6)


def test_each_output_clips_at_its_own_limit(uneven):
    outputs = Controller(uneven).run(np.random.default_rng(0).normal(0, 1, (3000, 2)))
    assert (outputs.min(axis=0).tolist(), outputs.max(axis=0).tolist()) == ([-0.5, -0.25], [0.5, 0.25])


def test_each_input_is_judged_by_its_own_noise(uneven):
    limits = limits_for(uneven)
    assert limits.dead_1 / limits.dead_2 == pytest.approx((50 / 20) ** 2, rel=0.01)
    assert limits.noisy_1 / limits.noisy_2 == pytest.approx((50 / 20) ** 2, rel=0.01)


def test_the_tabled_drives_have_the_lab_files_phases(uneven):
    angle = 2 * np.pi * np.arange(len(uneven.drive.coupling)) / len(uneven.drive.coupling)
    assert_allclose(uneven.drive.coupling, 0.2 + 0.06 * np.cos(angle))
    assert_allclose(uneven.drive.trap_power, (1 + 0.05 * np.cos(angle + np.radians(40))) ** 2)


def test_every_exported_table_is_the_designs_at_its_own_phase(uneven, tmp_path):
    mat = loadmat(export_mat(uneven, tmp_path / "t.mat")[0], simplify_cells=True)
    with np.load(export_npz(uneven, tmp_path / "t.npz")[0]) as npz:
        for name, entry in entries(uneven).items():
            assert_array_equal(npz[name.replace("/", "_")], entry.value)
    for name, table in vars(uneven.periodic).items():
        assert_array_equal(mat["periodic"][name], table)
    rows = list(csv.DictReader(export_csv(uneven, tmp_path / "t.csv")[0].read_text().splitlines()))
    assert [float(row["phase (periods)"]) * len(rows) for row in rows] == list(range(len(rows)))
    assert [float(row["feedback_2_3 (V)"]) for row in rows] == list(uneven.periodic.feedback[:, 1, 2])
