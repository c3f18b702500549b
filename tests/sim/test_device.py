"""The simulator as a device: the shared suite, and that the guard adds nothing to the step law."""

import numpy as np
import pytest

from levitangle.controller import Controller
from levitangle.controller.interlock import Cause, Mode
from levitangle.controller.mismatch import plant_lab
from levitangle.hardware import Supervisor
from levitangle.sim.bench import Fault, Rig, Setup
from levitangle.sim.device import SimulatedBench, SimulatedDevice, simulated_rig
from support.designs import designed
from support.device_suite import DeviceSuite, wait_periods


class TestSimulatedDevice(DeviceSuite):
    @pytest.fixture
    def rig(self):
        bench = SimulatedBench(seed=1)
        return Rig(SimulatedDevice(bench, clock=8e-9, latency=100e-9), bench)


@pytest.fixture
def rig():
    with simulated_rig(seed=2) as rig:
        rig.device.load(designed())
        rig.bench.load(Setup(designed().lab), designed())
        yield rig


def test_while_cooling_the_outputs_are_those_of_the_controller(rig):
    rig.device.cool()
    burst = rig.device.burst(30_000)
    replayed = Controller(designed(), cooling=True).run(burst.photocurrent)
    assert burst.output[-1000:].std() > 0.01
    assert np.abs(replayed - burst.output)[-1000:].max() <= 4 * designed().signals.output_step


def test_the_modulation_and_a_retuned_table_begin_at_phase_0(rig):
    device, step = rig.device, designed().sample_time / designed().drive.period
    device.wait = lambda seconds, wait=device.wait: wait(designed().sample_time)  # so that a command returns at once
    device.cool()
    while not device.status().ready:
        SimulatedDevice.wait(device, 1e-4)
    for change in (device.entangle, lambda: device.load(designed("paper-attractive", "regulator.effort=10"))):
        SimulatedDevice.wait(device, 50 * designed().sample_time)
        change()
        assert device.status().mode == Mode.ENTANGLING
        assert device.burst(1).phase[0] < 2.01 * step


def test_a_lost_reference_parks_the_modulation_at_the_next_sample(rig):
    Supervisor(rig.device).entangle()
    rig.bench.inject(Fault.LOST_REFERENCE)
    rig.device.wait(designed().sample_time)
    assert (rig.device.status().mode, rig.device.status().cause) == (Mode.COOLING, Cause.LOST_LOCK)


def test_cooling_with_a_reversed_sign_lets_go(rig):
    rig.bench.load(Setup(plant_lab(designed().lab, ["actuators.gain=-5 aN/V"])), designed())
    rig.device.cool()
    wait_periods(rig.device, 300)
    assert (rig.device.status().mode, rig.device.status().cause) == (Mode.IDLE, Cause.RUNAWAY)
    assert not rig.device.burst(10).output.any()


@pytest.mark.parametrize("ungated", [False, True])
def test_the_fall_back_keeps_the_particles_only_if_the_generator_obeys_the_enable_line(rig, ungated):
    rig.bench.load(Setup(designed().lab, ungated=ungated), designed())
    rig.device.cool()
    wait_periods(rig.device, 400)
    assert (rig.bench.peak() > 1e4) == ungated
