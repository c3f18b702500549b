"""The supervisor, on the simulated device."""

import signal
import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from levitangle.analysis.record import Burst
from levitangle.controller.errors import InputError, LevitangleError
from levitangle.controller.interlock import Mode
from levitangle.hardware import DeviceError, Supervisor, TripError
from levitangle.hardware.device import tag_of
from levitangle.hardware.gather import unbroken
from levitangle.hardware.interrupts import Interrupts
from levitangle.sim.bench import Fault
from levitangle.sim.device import simulated_rig
from support.designs import designed
from support.signals import default_signals  # noqa: F401
from support.simulated import SpiedDevice, loaded_rig

PERIOD = 1 / 29.4e3


def test_the_modulation_starts_only_once_the_true_motion_is_cold():
    device, bench = loaded_rig(designed(), amplitude=300)
    supervisor, peaks = Supervisor(device), []
    supervisor.request(Mode.ENTANGLING)
    while supervisor.goal is not None:
        supervisor.wait(PERIOD)
        peaks.append(bench.peak())
        supervisor.poll()
    assert supervisor.poll().state == "entangling"
    assert peaks[0] > 250
    assert max(peaks[-5:]) < 6


def test_events_follow_the_states_and_the_tables():
    events, retuned = [], designed("paper-attractive", "regulator.effort=10")
    with Supervisor(loaded_rig(designed()).device, events.append) as supervisor:
        supervisor.entangle()
        supervisor.load(retuned)
    assert [event.status.state for event in events] == ["idle", "cooling", "entangling", "entangling", "cooling"]
    assert [event.status.tag for event in events[2:4]] == [tag_of(designed()), tag_of(retuned)]
    assert sorted(event.time for event in events) == [event.time for event in events]


def _fail():
    raise ZeroDivisionError


@pytest.mark.parametrize(
    ("way_out", "raised"),
    [
        (_fail, ZeroDivisionError),
        (lambda: signal.raise_signal(signal.SIGINT), KeyboardInterrupt),
        (lambda: signal.raise_signal(signal.SIGTERM), KeyboardInterrupt),
    ],
)
@pytest.mark.usefixtures("default_signals")
def test_every_way_out_parks_the_modulation_and_goes_on_cooling(way_out, raised):
    device, bench = loaded_rig(designed())
    with pytest.raises(raised), Supervisor(device) as supervisor:
        supervisor.entangle()
        way_out()
    assert device.status().state == "cooling"
    device.wait(200 * PERIOD)
    assert bench.peak() < 8
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


@pytest.mark.usefixtures("default_signals")
def test_interrupts_cut_short_neither_a_transfer_nor_the_parking():
    class Interrupted(SpiedDevice):
        armed, finished = False, 0

        def status(self):
            if self.armed:
                signal.raise_signal(signal.SIGINT)
                self.finished += 1
            return super().status()

    device = loaded_rig(designed(), kind=Interrupted).device
    with pytest.raises(KeyboardInterrupt), Supervisor(device) as supervisor:
        supervisor.entangle()
        device.armed = True
        supervisor.hold(1.0)
    device.armed = False
    assert device.finished >= 2
    assert device.status().state == "cooling"
    assert device.now() < 0.1


@pytest.mark.usefixtures("default_signals")
def test_an_inner_hold_defers_what_an_outer_catch_raises():
    outer, inner, finished = Interrupts(), Interrupts(), False
    outer.catch()
    inner.catch()
    with pytest.raises(KeyboardInterrupt), inner.held():
        signal.raise_signal(signal.SIGTERM)
        finished = True
    outer.restore()
    inner.restore()
    assert finished


def test_it_parks_from_another_thread_too():
    device = loaded_rig(designed()).device

    def session():
        with Supervisor(device) as supervisor:
            supervisor.entangle()

    thread = threading.Thread(target=session)
    thread.start()
    thread.join()
    assert device.commands[-2:] == [Mode.ENTANGLING, Mode.COOLING]


def test_a_dead_link_says_that_the_modulation_was_not_parked():
    def dead():
        raise DeviceError("the link is down")

    device = loaded_rig(designed()).device
    with pytest.raises(DeviceError, match=r"link is down.*could not be parked"), Supervisor(device) as supervisor:
        supervisor.entangle()
        device.status = dead
        supervisor.hold(1.0)


def test_a_second_supervisor_does_not_disturb_a_running_loop():
    device = loaded_rig(designed()).device
    Supervisor(device).entangle()
    device.tables, device.commands = None, []
    second = Supervisor(device)
    second.load(designed())
    assert second.entangle().state == "entangling"
    assert device.commands == []


def test_a_trip_says_what_to_check_and_needs_clearing():
    device, bench = loaded_rig(designed())
    with Supervisor(device) as supervisor:
        supervisor.entangle()
        bench.inject(Fault.BLOCKED_DETECTOR, 0)
        with pytest.raises(TripError, match=r"the loop is cooling: detector 1 .* check its beam"):
            supervisor.hold(1.0)
        assert device.now() < 0.05
        bench.clear()
        with pytest.raises(TripError):
            supervisor.entangle()
    assert device.status().state == "tripped"
    supervisor.cool()
    assert supervisor.entangle().state == "entangling"


@pytest.mark.parametrize(
    ("fault", "reason"), [(Fault.BLOCKED_DETECTOR, "detector 2"), (Fault.LOST_REFERENCE, "sync cable")]
)
def test_it_says_why_the_modulation_was_not_started(fault, reason):
    device, bench = loaded_rig(designed())
    bench.inject(fault, 1)
    supervisor = Supervisor(device)
    with pytest.raises(LevitangleError, match=f"not started.*{reason}"):
        supervisor.entangle(timeout=100 * PERIOD)
    assert (supervisor.poll().state, supervisor.goal) == ("cooling", None)


def test_stop_cancels_a_request_to_entangle():
    supervisor = Supervisor(loaded_rig(designed(), amplitude=300).device)
    supervisor.request(Mode.ENTANGLING)
    supervisor.stop()
    assert supervisor.hold(100 * PERIOD).state == "idle"


def test_bad_requests_are_refused():
    with simulated_rig() as (device, _), Supervisor(device) as supervisor:
        for call in (supervisor.entangle, supervisor.cool, lambda: supervisor.load("gains.h5")):
            with pytest.raises(InputError):
                call()
        supervisor.load(designed())
        for call in (lambda: supervisor.entangle(float("nan")), lambda: supervisor.burst(10**9)):
            with pytest.raises(InputError):
                call()
        assert supervisor.poll().state == "idle"


@pytest.mark.parametrize(
    ("preset", "plant"),
    [("paper-attractive", ()), ("paper-attractive", ("particles.frequency=30 kHz",)), ("slow-trap", ())],
)
def test_a_lost_particle_is_found_although_its_shot_noise_stays(preset, plant):
    device, bench = loaded_rig(designed(preset), plant)
    supervisor, radians = Supervisor(device), 4096 * device.tables.sample_time * device.tables.omega0
    supervisor.entangle()
    for _ in range(round(8000 / radians)):
        supervisor.burst(4096)
    assert supervisor.poll().state == "entangling"
    bench.inject(Fault.LOST_PARTICLE, 1)
    with pytest.raises(TripError, match="particle 2 is trapped"):
        for _ in range(round(20_000 / radians)):
            supervisor.burst(4096)
            supervisor.hold(0)
    assert device.status().state == "cooling"


STEPS = ["cool", "entangle", "retune", "restore", "kick", "block", "unplug", "clear", "wait"]


@given(st.lists(st.sampled_from(STEPS), min_size=3, max_size=12), st.integers(0, 1000))
def test_no_order_of_commands_and_faults_loses_the_particles(steps, seed):
    device, bench = loaded_rig(designed(), seed=seed)
    supervisor = Supervisor(device)
    supervisor.entangle()
    actions = {
        "cool": device.cool,
        "entangle": device.entangle,
        "retune": lambda: device.load(designed("paper-attractive", "regulator.effort=10")),
        "restore": lambda: device.load(designed()),
        "kick": lambda: bench.kick(np.array([0, 60.0, 0, 0])),
        "block": lambda: bench.inject(Fault.BLOCKED_DETECTOR, seed % 2),
        "unplug": lambda: bench.inject(Fault.LOST_REFERENCE),
        "clear": bench.clear,
        "wait": lambda: device.wait(30 * PERIOD),
    }
    for step in steps:
        actions[step]()
        device.wait(3 * PERIOD)
    device.wait(60 * PERIOD)
    assert device.status().mode != Mode.IDLE
    assert bench.peak() < 25 + 100 * steps.count("kick")


def test_a_burst_is_split_at_missed_samples():
    volts = np.arange(16.0).reshape(8, 2)
    volts[[0, 3, 4]] = np.nan
    pieces = list(unbroken(Burst(100, volts, volts, np.arange(8.0))))
    assert [(piece.first_sample, piece.phase.tolist()) for piece in pieces] == [(101, [1, 2]), (105, [5, 6, 7])]
