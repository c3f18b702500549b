"""The wiring check, on hot particles of the separately discretised plant."""

import numpy as np
import pytest

from levitangle.controller.errors import InputError
from levitangle.controller.interlock import Mode
from levitangle.hardware import Supervisor
from levitangle.hardware.wiring import check_wiring, loop_opened
from support.designs import designed
from support.simulated import loaded_rig


def checked(plant=(), miswirings=(), tables=None, amplitude=300, seed=0):
    device, bench = loaded_rig(tables or designed(), plant, miswirings, amplitude=amplitude, seed=seed)
    wiring = check_wiring(Supervisor(device))
    assert device.commands == []
    return wiring, bench.peak()


@pytest.mark.parametrize("preset", ["paper-attractive", "paper-repulsive", "slow-trap", "laser-feedback"])
def test_right_wiring_passes_and_is_measured(preset):
    tables = designed(preset)
    wiring, peak = checked(tables=tables)
    assert (wiring.problems, wiring.warnings) == ((), ())
    assert abs(wiring.delay - tables.delay) < 4 * wiring.delay_error < 0.05 / tables.omega0
    assert wiring.gains == pytest.approx([1, 1], abs=0.1)
    modes = np.sqrt(sorted([1, 1 + 4 * tables.drive.parked_coupling])) * tables.omega0 / (2 * np.pi)
    assert wiring.modes == pytest.approx(modes, rel=2e-3)
    assert peak < 750


@pytest.mark.parametrize(
    ("plant", "miswirings", "named"),
    [
        ((), ["reversed-detector"], "a reversed sign on detector 1;"),
        (["actuators.gain.2=-5 aN/V"], (), "a reversed sign on actuator 2;"),
        (["detectors.gain=-50 mV/nm"], (), "a reversed sign on detector 1 and a reversed sign on detector 2"),
        ((), ["reversed-detector", "reversed-actuator"], "sign on detector 1 and a reversed sign on actuator 1"),
        ((), ["swapped-outputs"], "swapped cables on the inputs (or, which looks the same, swapped cables on the out"),
        (["detectors.crosstalk=[[0,1],[1,0]]"], (), "swapped cables"),
        (["loop.delay=640 ns"], (), "a wrong delay"),
        (["loop.external_delay=1 us"], (), "a wrong delay: the loop takes 1."),
        (["loop.delay=11.3 us"], (), "a wrong delay: the loop takes 11."),  # half a turn of the probe, like a sign
        (["actuators.gain.2=10 aN/V"], (), "a wrong gain: channel 2"),
        (["actuators.gain.1=1 zN/V"], (), "no response to output 1"),
        (["coupling.g0=-0.15 Omega0"], (), "fits no wiring"),
    ],
)
def test_each_mistake_is_named_and_no_other(plant, miswirings, named):
    (problem,) = checked(plant, miswirings)[0].problems
    assert named in problem


@pytest.mark.parametrize(
    "overrides",
    [
        ('detectors.resonances=[{frequency="36 kHz", linewidth="100 Hz", rms="5 mV"}]',),
        ("coupling.g0=0 Omega0", "coupling.frequency=2 Omega0"),
    ],
)
def test_a_stray_line_and_equal_modes_raise_no_alarm(overrides):
    wiring, _ = checked(tables=designed("paper-attractive", "loop.sample_time=256 ns", *overrides))
    assert (wiring.problems, wiring.warnings) == ((), ())
    assert wiring.gains == pytest.approx([1, 1], abs=0.1)


def test_shot_noise_is_not_taken_for_the_modulations_sidebands():
    quiet = "particles.backaction_rate=0.005 Omega0", "particles.thermal_rate=0.0002 Omega0"
    assert (
        checked(tables=designed("paper-attractive", "loop.sample_time=256 ns", *quiet), amplitude=0)[0].problems == ()
    )


def test_a_laser_that_stiffens_its_trap_much_is_probed_gently_and_for_longer():
    tables = designed("laser-feedback", "loop.sample_time=512 ns", "actuators.power_slope=50 %/V")
    wiring, peak = checked(tables=tables, amplitude=0)
    assert wiring.problems == ()
    assert peak < 150


def test_a_probe_too_faint_to_see_is_not_called_a_missing_cable(monkeypatch):
    monkeypatch.setattr("levitangle.hardware.wiring._MOST_ROUNDS", 4)
    tables = designed("laser-feedback", "loop.sample_time=512 ns", "actuators.power_slope=50 %/V")
    (problem,) = checked(tables=tables, amplitude=0)[0].problems
    assert "too faint" in problem


def test_unlike_particles_tell_which_cables_are_swapped():
    (problem,) = checked(miswirings=["swapped-outputs"], tables=designed("coulomb-pair"))[0].problems
    assert problem.startswith("swapped cables on the outputs;")


def test_two_mistakes_are_both_named():
    sign, delay = checked(miswirings=["reversed-actuator", "long-delay"])[0].problems
    assert "actuator 1" in sign
    assert "wrong delay" in delay


@pytest.mark.parametrize("frequency", ["2.74 Omega0", "3.1 Omega0"])
def test_a_generator_that_ignores_the_enable_line_is_seen_in_the_data(frequency):
    tables = designed("paper-attractive", f"coupling.frequency={frequency}")
    (problem,) = checked(miswirings=["ungated-generator"], tables=tables, amplitude=0)[0].problems
    assert "the enable line" in problem


def test_a_detuned_trap_is_a_warning_and_no_mistake_of_wiring():
    wiring, _ = checked(["particles.frequency=30.5 kHz"])
    assert wiring.passed
    assert wiring.modes[0] == pytest.approx(30.5e3, rel=2e-3)
    assert "the modes are at" in wiring.warnings[0]


def test_the_delays_error_bar_is_honest():
    results = [checked(tables=designed("slow-trap"), seed=seed)[0] for seed in range(16)]
    pulls = [(wiring.delay - designed("slow-trap").delay) / wiring.delay_error for wiring in results]
    assert all(wiring.passed for wiring in results)
    assert 0.4 < np.sqrt(np.mean(np.square(pulls))) < 1.7  # 1 +- 4 / sqrt(2 * 16)


def test_a_running_loop_is_opened_for_the_check_and_cools_again():
    supervisor = Supervisor(loaded_rig(designed()).device)
    supervisor.entangle()
    with pytest.raises(InputError, match="loop open"):
        check_wiring(supervisor)
    with pytest.raises(InputError, match="other tables"), loop_opened(supervisor, designed("paper-repulsive")):
        pass
    with pytest.raises(ZeroDivisionError), loop_opened(supervisor, designed()):
        assert supervisor.poll().mode == Mode.IDLE
        raise ZeroDivisionError
    assert supervisor.poll().state == "cooling"
