"""Tolerances, against closed-loop runs on each side of a boundary."""

from functools import cache

import pytest

from levitangle.analysis.tolerances import tolerances
from levitangle.controller.mismatch import plant_lab, steady_state
from levitangle.controller.model import Model
from levitangle.sim import ParticlesLostError, simulate
from support.designs import designed

SAMPLE_TIME = 11 / 273 / (2.74 * 29.4e3)  # about 500 ns, at which `steady_state` need not move the drive
LAB = "paper-attractive", f"loop.sample_time={SAMPLE_TIME} s", "loop.delay=700 ns", "actuators.limit=100 V"
SETTINGS = {
    "trap_frequency": lambda offset: f"particles.frequency={29.4 * (1 + offset)} kHz",
    "g0": lambda offset: f"coupling.g0={0.2 * (1 + offset)} Omega0",
    "g1": lambda offset: f"coupling.g1={0.03 * (1 + offset)} Omega0",
    "modulation_phase": lambda offset: f"coupling.phase={offset} rad",
    "delay": lambda offset: f"loop.delay={700e-9 + offset} s",
    "detector_gain": lambda offset: f"detectors.gain={50 * (1 + offset)} mV/nm",
    "actuator_gain": lambda offset: f"actuators.gain={5 * (1 + offset)} aN/V",
}


@cache
def found():
    return tolerances(designed(*LAB))


@pytest.mark.parametrize("name", SETTINGS)
def test_runs_agree_on_each_side_of_the_boundary_of_entanglement(name):
    tables, bound = designed(*LAB), found()[name].mean[0 if name == "g1" else 1]
    for share, sign in ((0.6, 1), (1.4, -1)):
        setting = [SETTINGS[name](share * bound)]
        exact = steady_state(Model(plant_lab(tables.lab, setting)), tables.periodic).unconditional.mean
        measured = simulate(tables, 1.0, seed=4, plant=setting).unconditional
        assert measured.mean == pytest.approx(exact, abs=4 * measured.mean_error)
        assert sign * measured.mean > 0
    at_bound = steady_state(Model(plant_lab(tables.lab, [SETTINGS[name](bound)])), tables.periodic)
    assert at_bound.unconditional.mean == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize(("name", "side"), [("g1", 1), ("modulation_phase", 1), ("actuator_gain", 0)])
def test_runs_agree_on_each_side_of_the_boundary_of_stability(name, side):
    tables, bound = designed(*LAB), found()[name].stable[side]
    assert simulate(tables, 0.1, plant=[SETTINGS[name](0.9 * bound)]).force_rms < 5
    with pytest.raises(ParticlesLostError):
        simulate(tables, 0.1, plant=[SETTINGS[name](1.1 * bound)])


def test_bounds_nest():
    for tolerance in found().values():
        for side, end in enumerate(tolerance.searched):
            sizes = [abs(bounds[side] or end) for bounds in (tolerance.mean, tolerance.peak, tolerance.stable)]
            assert sizes == sorted(sizes)


def test_the_plant_keeps_the_designs_drive_and_its_unit():
    lab = designed("paper-attractive", "coupling.frequency=resonance").lab
    plant = plant_lab(lab, ["particles.frequency=1.02 Omega0", "coupling.g0=0.25 Omega0"])
    assert (plant.omega0, plant.coupling.g0) == pytest.approx((1.02 * lab.omega0, 0.25 * lab.omega0))
    assert plant.coupling.g1 == lab.coupling.g1
    assert Model(plant).drive.period / plant.omega0 == pytest.approx(
        Model(lab).drive.period / lab.omega0, rel=1e-14, abs=0
    )
