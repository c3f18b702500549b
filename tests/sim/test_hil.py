"""The acceptance test passes a good set-up, and fails each bad one for the right reason."""

import pytest

from levitangle.controller.errors import InputError
from levitangle.controller.interlock import Limits, Mode
from levitangle.hardware import Supervisor
from levitangle.sim.bench import Fault, Rig
from levitangle.sim.hil import Miswiring, acceptance_test, setup_for
from levitangle.sim.hil.report import Result
from support.designs import designed
from support.simulated import SpiedDevice, loaded_rig

NAMED = {
    Miswiring.REVERSED_DETECTOR: "a reversed sign on detector 1",
    Miswiring.REVERSED_ACTUATOR: "a reversed sign on actuator 1",
    Miswiring.SWAPPED_INPUTS: "swapped cables",
    Miswiring.SWAPPED_OUTPUTS: "swapped cables",
    Miswiring.LONG_DELAY: "a wrong delay",
    Miswiring.UNGATED_GENERATOR: "ignores the enable line",
}


def outcome(preset, plant=(), miswirings=(), duration=None, **options):
    tables = designed(preset)
    rig = loaded_rig(tables, **options)
    return acceptance_test(rig, tables, setup_for(tables.lab, plant, miswirings), duration), rig.device


@pytest.mark.parametrize(("preset", "duration"), [("paper-attractive", 0.1), ("coulomb-pair", 0.05)])
def test_a_good_set_up_passes_every_check(preset, duration):
    report, device = outcome(preset, duration=duration)
    assert [check.result for check in report.checks] == [Result.PASS] * 9, report.reasons
    assert report.amplitudes["hot start"][0][1] > 500
    assert device.status().state == "idle"


@pytest.mark.parametrize("miswiring", Miswiring)
def test_a_miswiring_is_named_before_the_loop_is_ever_closed(miswiring):
    report, device = outcome("paper-attractive", miswirings=[miswiring])
    (reason,) = report.reasons
    assert NAMED[miswiring] in reason
    assert set(device.commands) == {Mode.IDLE}


def test_a_plant_with_another_covariance_fails():
    report, _ = outcome("slow-trap", ["particles.thermal_rate=0.02 Omega0"], duration=30)
    (reason,) = report.reasons
    assert reason.startswith("entangling: the true covariance is not the predicted one")


def test_a_device_without_interlocks_fails():
    class Unguarded(SpiedDevice):
        def _install(self, guard, tables):
            for name in ("over_range", "saturated", "noisy_1", "noisy_2", "hot"):
                guard.limits[:, Limits._fields.index(name)] = 1e300
            for name in ("dead_1", "dead_2"):
                guard.limits[:, Limits._fields.index(name)] = 0
            super()._install(guard, tables)

    report, _ = outcome("slow-trap", duration=10, kind=Unguarded)
    failed = {check.name for check in report.checks if "did not trip" in check.detail}
    assert failed == {"blocked detector", "kick", "clipping"}


def test_a_slow_link_and_a_kick_that_the_loop_absorbs_are_no_failures():
    class Distant(SpiedDevice):
        def _command(self, mode):
            super()._command(mode)
            self.wait(0.5 * (mode == Mode.COOLING))

    tables = designed("slow-trap", "detectors.gain=1.3 V/nm")
    report = acceptance_test(loaded_rig(tables, kind=Distant), tables, duration=5)
    assert report.reasons == []
    assert next(check.detail for check in report.checks if check.name == "kick").startswith("rode it out")


def test_a_fault_that_the_bench_cannot_make_is_shown_as_skipped():
    rig = loaded_rig(designed("slow-trap"))
    rig.bench.faults = frozenset(Fault) - {Fault.LOST_REFERENCE}
    report = acceptance_test(rig, designed("slow-trap"), duration=10)
    assert report.passed
    assert [check.name for check in report.checks if check.result is Result.SKIPPED] == ["lost reference"]


def test_it_never_touches_a_device_that_may_hold_particles():
    rig = loaded_rig(designed())
    with pytest.raises(InputError, match="emulated plant"):
        acceptance_test(Rig(rig.device, None), designed())
    Supervisor(rig.device).entangle()
    with pytest.raises(InputError, match="holding particles"):
        acceptance_test(rig, designed())
    assert rig.device.status().state == "entangling"
