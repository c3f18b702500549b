"""Each safeguard by itself. Most faults set off several, so a test of the trip alone would not miss any one."""

from dataclasses import replace

import pytest

from levitangle.controller import InputError
from levitangle.controller.interlock import Cause, Mode, limits_for
from levitangle.gateware.core.quantiser import quantise
from levitangle.gateware.core.wiring import Wiring
from levitangle.hardware import Supervisor, TripError
from support.designs import designed
from support.simulated import loaded_rig

PERIOD = 1 / 29.4e3


@pytest.mark.parametrize(
    ("amplitude", "estimate", "found", "not_found"),
    [
        (0, 0, Cause(0), ~Cause(0)),
        (30, 30, Cause.HOT, Cause.OVER_RANGE | Cause.OVERFLOW),
        (150, 150, Cause.SATURATION, Cause.OVER_RANGE | Cause.OVERFLOW),
        (3000, 0, Cause.OVER_RANGE, Cause.OVERFLOW),
        (0, 1e10, Cause.OVERFLOW, Cause.OVER_RANGE),
    ],
)
def test_a_software_loop_makes_each_finding(amplitude, estimate, found, not_found):
    device = loaded_rig(designed(), amplitude=amplitude).device
    device.cool()
    device._loaded().estimate[:] = estimate, 0, 0, estimate
    device.wait(1.1 * PERIOD)
    assert device.status().findings & (found | not_found) == found


def test_the_loop_itself_refuses_to_modulate_hot_particles():
    """The host looks first, but they may warm up before phase 0 comes."""
    device = loaded_rig(designed(), amplitude=300).device
    device.cool()
    device._command(Mode.ENTANGLING)
    assert device.status().state == "cooling"


def test_asking_to_entangle_does_not_restart_cooling_that_heats():
    device = loaded_rig(designed(), ["actuators.gain=-5 aN/V"]).device
    device.cool()
    device.wait(300 * PERIOD)
    with pytest.raises(TripError, match="safe levels"):
        Supervisor(device).request(Mode.ENTANGLING)
    assert device.commands == [Mode.COOLING]


@pytest.mark.parametrize("what", ["sample_time", "delay", "states", "parked coupling"])
def test_a_retuning_keeps_what_the_running_loop_rests_on(what):
    tables = designed()
    changed = {
        "sample_time": {"sample_time": 72e-9},
        "delay": {"delay": 328e-9},
        "states": {"states": (*tables.states, "drift1")},
        "parked coupling": {"drive": replace(tables.drive, parked_coupling=0.15)},
    }
    device = loaded_rig(tables).device
    device.cool()
    with pytest.raises(InputError, match=f"{what} cannot change while the loop runs"):
        device.load(replace(tables, **changed[what]))


def test_the_gateware_gets_the_same_limits_in_its_own_units():
    steps = 1 / 8192, 2 / 8192
    limits, settings = limits_for(designed()), quantise(designed(), wiring=Wiring(steps, steps)).settings
    for k, step in enumerate(steps, 1):
        for name in (f"dead_{k}", f"noisy_{k}"):  # a reading counts sixteenths of a code
            assert settings[f"limit_{name}"] * (step / 16) ** 2 == pytest.approx(getattr(limits, name), rel=1e-3)
    assert settings["limit_hot"] / settings["limit_cold"] == pytest.approx(limits.hot / limits.cold, rel=1e-3)
