"""The search for the best drive frequency, EPR angle and waveform."""

import numpy as np
import pytest

from levitangle.analysis.sweeps import sweep
from levitangle.analysis.working_point import optimize
from levitangle.controller import InputError, load_lab
from levitangle.controller.ideal import IdealLoop
from levitangle.controller.model import Model
from levitangle.controller.periodic import grid


def coupling(lab):
    return Model(lab).drive.coupling(grid(20_001))


def comments(text):
    return {line[line.index("#") :] for line in text.splitlines() if "#" in line}


def test_frequency_and_angle_beat_a_grid_from_a_poor_start():
    lab = load_lab("paper-attractive", {"coupling.frequency": "45 kHz", "regulator.theta": "10 deg"})
    found = optimize(lab, band="40:90 kHz")
    rival = sweep(lab, ["coupling.frequency=2.66:2.74:9 Omega0", "regulator.theta=110:250:15 deg"]).unconditional.mean
    assert found.before < 0 < rival.max() <= found.after < rival.max() + 0.002
    assert IdealLoop(found.lab).performance().unconditional.mean == pytest.approx(found.after, abs=1e-6)
    assert set(found.changes) == {"coupling.frequency", "regulator.theta"}
    assert found.changes["coupling.frequency"].endswith(" kHz")
    assert comments(found.lab.text) == comments(lab.text)


def test_a_narrow_resonance_is_found():
    quiet = {"particles.backaction_rate": "2e-4 Omega0", "particles.thermal_rate": 0, "coupling.g1": "3e-4 Omega0"}
    found = optimize(load_lab("paper-attractive", quiet), state="conditional")
    assert found.lab.coupling.frequency / found.lab.omega0 == pytest.approx(2 * np.sqrt(1.8), abs=2e-4)


def test_the_band_binds_even_where_that_is_worse():
    found = optimize(load_lab("paper-attractive"), state="conditional", band="2.9:3.2 Omega0")
    assert found.changes == {"coupling.frequency": "2.9 Omega0"}
    assert found.after < found.before


def test_a_lab_at_its_best_stays_as_it_is():
    best = optimize(load_lab("paper-attractive"), state="conditional", target="peak").lab
    again = optimize(best, state="conditional", target="peak")
    assert (again.changes, again.lab.text) == ({}, best.text)


def test_three_harmonics_reach_the_largest_fundamental_that_the_depth_allows():
    """That of cos t - cos(3 t) / 6, whose peak is sqrt(3) / 2."""
    lab = load_lab("paper-attractive", {"coupling.phase": "40 deg"})
    found = optimize(lab, state="conditional", depth="0.04 Omega0", harmonics=3)
    assert 0.0399 < np.abs(coupling(found.lab) - 0.2).max() <= 0.04
    assert 2 * found.lab.coupling.g1 / lab.omega0 == pytest.approx(0.04 * 2 / np.sqrt(3), rel=2e-3)
    assert max(term.order for term in found.lab.coupling.harmonics) == 3


def test_a_waveform_keeps_the_range_of_distances_the_parked_level_and_the_comments():
    lab = load_lab("coulomb-pair")
    found = optimize(lab, state="conditional", harmonics=3)
    old, new = coupling(lab), coupling(found.lab)
    assert found.after > found.before + 0.03
    assert old.min() - 1e-7 <= new.min() < new.max() <= old.max() + 1e-7
    assert Model(found.lab).drive.interaction.parked == pytest.approx(Model(lab).drive.interaction.parked, rel=1e-6)
    assert all(comment in found.lab.text for comment in comments(lab.text))


def test_a_modulated_trap_keeps_a_common_period():
    pump = {"trap_modulation.amplitude": "0.1 Omega0", "trap_modulation.frequency": "1.37 Omega0"}
    found = optimize(load_lab("paper-attractive", pump), state="conditional", band="2.5:2.9 Omega0")
    drive = Model(found.lab).drive
    assert found.after > found.before
    assert (drive.trap_cycles, drive.cycles, drive.commensurate) == (1, 2, True)


def test_the_negativity_regulator_is_judged_by_its_own_result():
    found = optimize(load_lab("best-attractive"))
    loop = IdealLoop(found.lab).performance()
    assert found.before + 0.04 < found.after == pytest.approx(loop.unconditional.mean, abs=1e-4)
    assert list(found.changes) == ["coupling.frequency"]


@pytest.mark.parametrize(
    ("lab", "options", "message"),
    [
        ({}, {"band": "3:2 Omega0"}, "must rise"),
        ({}, {"band": "2.7 Omega0"}, "not a range"),
        ({}, {"band": "2:3"}, "no unit"),
        ({}, {"depth": "-1 kHz"}, "outside the range"),
        ({}, {"harmonics": 99}, "between 1 and 16"),
        ({"coupling.g1": 0}, {"shape": True}, "--depth: is needed"),
        ({"coupling.g1": 0}, {"state": "conditional"}, "no modulation"),
    ],
)
def test_refusals(lab, options, message):
    with pytest.raises(InputError, match=message):
        optimize(load_lab("paper-attractive", lab), **options)
