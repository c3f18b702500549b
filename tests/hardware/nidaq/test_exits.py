"""Every way out leaves the drive parked, then the safe levels, then no task."""

import os
import signal
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import nidaqmx
import pytest

from levitangle.controller import load_lab
from levitangle.controller.interlock import Mode
from levitangle.hardware import DeviceError, Supervisor, open_nidaq
from levitangle.sim.virtual_card import virtual_cards
from levitangle.sim.virtual_card.memory import Call, Kind
from levitangle.sim.virtual_card.tasks import VirtualTask
from support.nidaq_rigs import LASER, UNEVEN_SAFE_LEVELS, assert_left_safe, entangling, loaded, opened
from support.signals import default_signals, raise_caught  # noqa: F401

SAFE, PARKED = (0.625, -1.25), 2.0
FATAL = [
    *((Call.WAIT, code) for code in (-209802, -209803, -201027, -200474, -200863, -200088, -88709)),
    *((Call.READ, code) for code in (-209800, -200714, -200279, -200284, -50152, -12345)),
    *((Call.WRITE, code) for code in (-209801, -200561, -209815, -50103)),
    (Call.COUNT, -200474),
]


@pytest.mark.parametrize(("overrides", "safe"), [((UNEVEN_SAFE_LEVELS,), SAFE), (LASER, (5.0, 5.0))])
def test_closing(overrides, safe):
    with entangling(*overrides) as (device, _, rack):
        device.close()
        assert device.status().state == "idle"
        assert_left_safe(rack, safe, PARKED)
    assert not rack.driver.tasks


@pytest.mark.parametrize(("call", "code"), FATAL)
def test_each_fatal_code(call, code):
    with entangling(UNEVEN_SAFE_LEVELS) as (device, _, rack):
        rack.fail(call, code)
        device.wait(0.01)
        status = device.status()
        assert (status.state, status.mode) == ("tripped", Mode.IDLE)
        assert f"error {code}" in status.fault
        assert_left_safe(rack, SAFE, PARKED)
        with pytest.raises(DeviceError, match=str(code)):
            device.cool()


def test_it_starts_again_after_a_fatal_code():
    with entangling() as (device, _, rack):
        rack.fail(Call.WAIT, -200714, times=1)
        device.wait(0.01)
        loaded(device)
        device.cool()
        assert device.status().state == "cooling"


def test_if_the_safe_levels_cannot_be_written_it_says_so_and_still_frees_the_card():
    with entangling() as (device, _, rack):
        rack.fail(Call.WRITE, -201003)
        rack.driver.refusals["DAQmxCreateAOVoltageChan"] = -201003
        device.wait(0.01)
        with pytest.raises(DeviceError, match="may still hold its last outputs; switch its amplifiers off"):
            device.close()
        assert not rack.cards[0].holders


def test_the_enable_line_is_lowered_even_if_its_task_has_failed():
    with entangling() as (device, _, rack):
        rack.cards[0].holders["Virtual1/port0/line0"].state.running = 0
        device.close()
        assert rack.pins()[4] == 0


@pytest.mark.usefixtures("default_signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_a_signal_in_the_middle_of_a_run(name):
    number, before = getattr(signal, name), signal.getsignal(getattr(signal, name))
    with pytest.raises(KeyboardInterrupt), entangling(UNEVEN_SAFE_LEVELS) as (_, _, rack):
        raise_caught(number)
    assert_left_safe(rack, SAFE, PARKED)
    assert signal.getsignal(number) == before


@pytest.mark.usefixtures("default_signals")
@pytest.mark.parametrize("kind", [Kind.INPUT, Kind.OUTPUT, Kind.WATCHDOG])
def test_a_signal_while_the_card_starts_waits_for_it_and_ends_at_the_safe_levels(kind, monkeypatch):
    def start(task, cards, start=VirtualTask.start):
        if task.kind == kind:
            raise_caught(signal.SIGTERM)
        start(task, cards)

    monkeypatch.setattr(VirtualTask, "start", start)
    with virtual_cards() as rack, pytest.raises(KeyboardInterrupt), opened() as device:
        loaded(device, UNEVEN_SAFE_LEVELS)
    assert rack.pins() == pytest.approx([*SAFE, PARKED, 0, 0], abs=2e-4)
    assert not rack.driver.tasks
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


@pytest.mark.usefixtures("default_signals")
def test_signals_stay_caught_while_the_card_runs_after_its_supervisor_has_gone():
    with virtual_cards(), closing(opened()) as device:
        with Supervisor(device):
            loaded(device)
        with pytest.raises(KeyboardInterrupt):
            raise_caught(signal.SIGTERM)
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


SCRIPT = """
import atexit, sys
from levitangle.sim.virtual_card import virtual_cards
from support.nidaq_rigs import UNEVEN_SAFE_LEVELS, loaded, opened

cards = virtual_cards()
rack = cards.__enter__()
atexit.register(lambda: print(rack.pins().round(3).tolist(), len(rack.driver.tasks)))
device = opened()
events = {"subprocess.Popen", "os.fork", "os.posix_spawn", "os.system"}
sys.addaudithook(lambda event, _: event in events and rack.driver.tasks and print("spawned with tasks open"))
loaded(device, UNEVEN_SAFE_LEVELS)
device.cool()
device.wait(0.01)
print(rack.pins()[0] != 0.625, flush=True)
device.wait(1e6)
"""


@pytest.mark.skipif(os.name == "nt", reason="Windows ends a process on SIGTERM without notice")
def test_sigterm_to_a_script_that_never_closes_its_device():
    tests = Path(__file__).parents[2]
    with subprocess.Popen([sys.executable, "-c", SCRIPT], cwd=tests, stdout=-1, stderr=-1, text=True) as process:
        try:
            assert process.stdout.readline() == "True\n"
            process.terminate()
            out, _ = process.communicate(timeout=60)
        finally:
            process.kill()
    assert out == "[0.625, -1.25, 2.0, 0.0, 0.0] 0\n"


def test_closing_twice_or_in_a_forked_child_clears_nobody_elses_task(monkeypatch):
    with entangling() as (device, _, _):
        with monkeypatch.context() as child:
            child.setattr(os, "getpid", lambda: -1)
            device.close()
        assert device.status().state == "entangling"
        device.close()
        with nidaqmx.Task("other") as other:  # which gets a handle that was the loop's
            device.close()
            assert other.name == "other"


@pytest.mark.parametrize(("line", "expired"), [(0.0, 1), (5.0, 0)])
def test_release_mends_what_a_killed_process_left(line, expired):
    with virtual_cards() as rack:
        card = rack.cards[0].state
        card.pins[:], card.expired = (3.0, 3.0, 2.5, 0.0, line), expired
        device = open_nidaq(load_lab("slow-trap", [UNEVEN_SAFE_LEVELS]), core=None)
        assert rack.pins()[0] == 3  # opening disturbs nothing
        device.release()
        steps = [[3, 3, 2.5, 0, 0], [3, 3, PARKED, 0, 0], [*SAFE, PARKED, 0, 0]]
        assert rack.trace()[:, 1:].tolist() == [pytest.approx(pins, abs=2e-4) for pins in steps]
        assert not (card.expired or card.armed)


def test_it_starts_on_a_card_that_an_expired_watchdog_has_locked():
    with virtual_cards() as rack, opened() as device:
        rack.cards[0].state.expired = 1
        loaded(device)
        assert device.status().state == "idle"
