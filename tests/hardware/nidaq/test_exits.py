"""Every way out leaves the drive parked, then the safe levels, then no task."""

import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import nidaqmx
import pytest

from levitangle.controller import load_lab
from levitangle.controller.interlock import Mode
from levitangle.hardware.device import DeviceError
from levitangle.hardware.nidaq import NiDaq
from levitangle.sim.virtual_card import virtual_rack
from levitangle.sim.virtual_card.memory import Call
from support.nidaq_rigs import LASER, UNEVEN_SAFE_LEVELS, assert_left_safe, entangling, loaded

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
        rack.fail(Call.WAIT, -209803, times=1)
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


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_a_signal_in_the_middle_of_a_run(name):
    number, before = getattr(signal, name), signal.getsignal(getattr(signal, name))
    with pytest.raises(KeyboardInterrupt), entangling(UNEVEN_SAFE_LEVELS) as (device, _, rack):
        threading.Timer(0.02, signal.raise_signal, [number]).start()
        device.wait(600)
    assert_left_safe(rack, SAFE, PARKED)
    assert signal.getsignal(number) == before


SCRIPT = """
import atexit, sys
from levitangle.hardware.nidaq import NiDaq
from levitangle.sim.virtual_card import virtual_rack
from support.nidaq_rigs import UNEVEN_SAFE_LEVELS, loaded

opened = virtual_rack()
rack = opened.__enter__()
atexit.register(lambda: print(rack.pins().round(3).tolist(), len(rack.driver.tasks)))
device = NiDaq(core=None, clock=rack.clock)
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


def test_release_mends_what_a_killed_process_left():
    with virtual_rack() as rack:
        rack.cards[0].state.pins[:3], rack.cards[0].state.expired = (3.0, 3.0, 2.5), 1
        device = NiDaq(lab=load_lab("slow-trap", [UNEVEN_SAFE_LEVELS]), core=None, clock=rack.clock)
        assert rack.pins()[0] == 3  # opening disturbs nothing
        device.release()
        assert rack.trace()[:, 1:4].tolist() == [pytest.approx([*f, PARKED], abs=2e-4) for f in ((3, 3), SAFE)]
        with device:
            loaded(device)
            assert not rack.cards[0].state.expired
