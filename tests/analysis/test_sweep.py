"""Sweeps from Python: their numbers, failures, files and checkpoints."""

import csv
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from levitangle.analysis.sweeps import load_sweep, sweep
from levitangle.analysis.sweeps.grid import Axis, Grid
from levitangle.controller import InputError, load_lab
from levitangle.controller.ideal import IdealLoop
from support.plain_riccati import conditional_mean

LAB = "paper-attractive"
G1, FREQUENCY = "coupling.g1=0:0.1:3 Omega0", "coupling.frequency=1.32:2.7:2 Omega0"
WITH_FAILURES = ["coupling.g0=-0.3:0.2:2 Omega0", "detectors.efficiency=0:1:3"]
RESONANT = {"coupling.frequency": "resonance"}


def test_a_map_agrees_with_plain_integration():
    found = sweep(LAB, [G1, FREQUENCY], only="conditional")
    expected = [[conditional_mean(0.2, g1, frequency) for frequency in (1.32, 2.7)] for g1 in (0.05, 0.1)]
    assert found.conditional.mean[1:] == pytest.approx(np.array(expected), abs=2e-6)
    assert found.unconditional is None


@pytest.mark.parametrize(
    ("lab", "vary"),
    [
        (LAB, ["regulator.theta=90:180:2 deg", "detectors.efficiency.2=30:60:2 %", "coupling.g0=5:7:2 kHz"]),
        (LAB, ["particles.frequency=20:40:2 kHz", "coupling.g0=5:7:2 kHz"]),
        (LAB, ["trap_modulation.amplitude=0:0.1:2 Omega0"]),
        ("coulomb-pair", ["coupling.distance=4:3:2 um", "detectors.resonances.1.frequency=35:40:2 kHz"]),
        ("paper-repulsive", ["particles.backaction_rate=0.001:0.002:2 Omega0", "coupling.g1=0.1:0.1:1 Omega0"]),
    ],
)
def test_each_point_is_what_set_gives(lab, vary):
    found = sweep(lab, vary)
    for indices in np.ndindex(found.force_rms.shape):
        settings = {axis.key: axis.written(k) for axis, k in zip(found.axes, indices, strict=True)}
        expected = IdealLoop(load_lab(lab, settings), 1e-11).performance()
        for name, values in found.maps.items():
            state = getattr(expected, name)
            assert (values.mean[indices], values.peak[indices]) == pytest.approx((state.mean, state.peak), abs=1e-5)
        assert found.force_rms[indices] == pytest.approx(expected.force_rms, rel=1e-5)


@given(st.floats(-1e6, 1e6), st.floats(-1e6, 1e6), st.integers(2, 50))
def test_an_axis_is_even_and_holds_both_ends(start, stop, count):
    values = Axis.parse(f"a.b={start}:{stop}:{count} kHz").values
    assert (values[0], values[-1]) == (start, stop)
    assert values == pytest.approx(np.linspace(start, stop, count), abs=1e-13 * max(abs(start), abs(stop), 1e-270))


def test_a_point_leaves_no_trace_on_the_next():
    grid = Grid(load_lab("coulomb-pair").text, ["particles.charge.1=40:60:3 e"])
    first = grid.lab(0)
    assert grid.lab(2) != first == grid.lab(0)


def test_failures_are_marked_with_their_reasons():
    found = sweep(LAB, WITH_FAILURES, overrides=RESONANT)
    assert np.isnan(found.unconditional.mean).tolist() == [[True] * 3, [True, False, False]]
    assert set(found.failures) == {(0, 0), (0, 1), (0, 2), (1, 0)}
    assert "no resonance" in found.failures[0, 1]
    assert "detectors.efficiency" in found.failures[1, 0]


def test_the_conditional_state_outlives_a_regulator_that_fails():
    found = sweep("best-attractive", ["regulator.force_budget=0.001:1:2 Omega0"])
    assert list(found.failures) == [(0,)]
    assert found.conditional.mean[0] == found.conditional.mean[1] > found.unconditional.mean[1] > 0.2


def test_hdf5_keeps_everything(tmp_path):
    found = sweep(LAB, WITH_FAILURES, overrides=RESONANT, out=tmp_path / "map.h5")
    assert [path.name for path in tmp_path.iterdir()] == ["map.h5"]
    loaded = load_sweep(tmp_path / "map.h5")
    assert (loaded.failures, loaded.lab) == (found.failures, found.lab)
    assert [axis.label for axis in loaded.axes] == ["coupling.g0 (Omega0)", "detectors.efficiency"]
    np.testing.assert_array_equal(loaded.unconditional.peak, found.unconditional.peak)
    with h5py.File(tmp_path / "map.h5", "r+") as file:
        file.attrs["version"] = 2
    with pytest.raises(InputError, match="upgrade"):
        load_sweep(tmp_path / "map.h5")


def test_a_file_of_version_1_loads():
    loaded = load_sweep(Path(__file__).parents[1] / "data" / "sweep-v1.h5")
    assert loaded.axes[0].values.tolist() == [0, 0.5]
    assert loaded.conditional.mean[1] == pytest.approx(0.223095, abs=1e-6)
    assert list(loaded.failures) == [(0,)]


def test_csv_has_a_row_for_each_point(tmp_path):
    found = sweep(LAB, WITH_FAILURES, overrides=RESONANT, out=tmp_path / "map.csv")
    with (tmp_path / "map.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["detectors.efficiency"]) for row in rows] == [0, 0.5, 1] * 2
    np.testing.assert_array_equal([float(row["unconditional.mean"]) for row in rows], found.unconditional.mean.ravel())
    assert [row["failure"][:8] for row in rows] == ["refused:"] * 4 + [""] * 2


class TestResuming:
    VARY = ("detectors.efficiency=0:1:40",)

    @pytest.fixture
    def out(self, tmp_path):
        """The output of a sweep that was interrupted after its second portion or so."""

        def interrupt(done):
            if done > 1.5 / 40:
                raise KeyboardInterrupt

        with pytest.raises(KeyboardInterrupt):
            sweep(LAB, self.VARY, out=tmp_path / "map.h5", progress=interrupt)
        assert not (tmp_path / "map.h5").exists()
        return tmp_path / "map.h5"

    @pytest.mark.parametrize(("cut", "kept"), [(0, 2), (7, 1)])
    def test_it_gives_the_same_result_even_after_a_torn_write(self, out, cut, kept):
        (journal,) = out.parent.iterdir()
        journal.write_bytes(journal.read_bytes()[: -cut or None])
        resumed, whole = sweep(LAB, self.VARY, out=out), sweep(LAB, self.VARY)
        assert (resumed.resumed, resumed.failures) == (kept, whole.failures)
        np.testing.assert_array_equal(resumed.unconditional.mean, whole.unconditional.mean)
        assert not journal.exists()

    @pytest.mark.parametrize(
        "other",
        [
            {"overrides": ["coupling.g0=0.21 Omega0"]},
            {"only": "conditional"},
            {"vary": ["detectors.efficiency=1:0:40"]},
        ],
    )
    def test_another_sweep_neither_uses_nor_destroys_the_checkpoint(self, out, other):
        assert sweep(LAB, **{"vary": self.VARY, "out": out} | other).resumed == 0
        assert sweep(LAB, self.VARY, out=out).resumed == 2
