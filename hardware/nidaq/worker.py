"""The thread that owns a card. Kernels do not see Ctrl-C, so they never run on the main thread."""

import atexit
import ctypes
import os
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Protocol

from ..device import DeviceError
from ..interrupts import Interrupts
from .tasks import Tasks

_PATIENCE = 10.0  # seconds for a loop to end; each of its calls gives up well before
_START_PATIENCE = 120.0  # and to begin, which may include compiling
_NORMAL_CLASS, _REAL_TIME_CLASS, _TIME_CRITICAL = 0x20, 0x100, 15  # Windows' priorities
_REAL_TIME_BUDGET = Path("/proc/sys/kernel/sched_rt_runtime_us")


class Clock(Protocol):
    def now(self) -> float: ...

    def sleep(self, seconds: float) -> None: ...


class WallClock:
    def now(self) -> float:
        return time.perf_counter()

    def sleep(self, seconds: float) -> None:
        time.sleep(seconds)


class Worker:
    """Opens `tasks`, runs `loop` until it returns or `port.stop` ends it, and closes them, whatever happens.

    From `start` to `stop`, a signal that would end the process raises `KeyboardInterrupt` instead.

    Attributes:
        failure: what ended the loop, if anything did.
        notes: what the system refused of real-time priority and of `core`, which None does not ask for.
    """

    def __init__(self, tasks: Tasks, loop: Callable[[], None], clock: Clock, core: int | None, forces: int = 0) -> None:
        self.failure: BaseException | None = None
        self.notes: list[str] = []
        self._tasks, self._clock, self._process = tasks, clock, os.getpid()
        self._opened, self._unsafe, self._interrupts = threading.Event(), None, Interrupts()
        self._thread = threading.Thread(target=self._run, args=(loop, core, forces), name="nidaq", daemon=True)

    def start(self) -> None:
        """Returns once the clock runs."""
        with self._interrupts.held():
            self._interrupts.catch()
            atexit.register(self.stop)
            self._thread.start()
            self._opened.wait(_START_PATIENCE)

    @property
    def running(self) -> bool:
        return self.failure is None and self._thread.is_alive()

    def stop(self) -> None:
        """Returns once the outputs rest and the tasks are cleared. Safe to repeat; a forked child does nothing."""
        if os.getpid() != self._process:
            return
        with self._interrupts.held():
            try:
                self._end()
            finally:
                self._interrupts.restore()

    def _end(self) -> None:
        self._tasks.port.stop = 1
        deadline = time.monotonic() + _PATIENCE
        while self._thread.is_alive():
            if time.monotonic() > deadline:
                raise DeviceError("NI's driver hangs, and the card holds its last outputs; switch its amplifiers off")
            self._clock.sleep(self._tasks.port.timeout / 100)
            self._thread.join(1e-3)
        atexit.unregister(self.stop)
        unsafe, self._unsafe = self._unsafe, None
        if unsafe is not None:
            raise unsafe

    def _run(self, loop: Callable[[], None], core: int | None, forces: int) -> None:
        try:
            self._tasks.open()  # first, or threads that the driver starts would inherit the core, and starve there
            self.notes = [] if core is None else claim_core(core)
            self._opened.set()
            loop()
        except BaseException as error:
            self.failure = error
        try:
            self._tasks.close(forces)
        except DeviceError as error:
            self.failure = self._unsafe = error
        finally:
            self._opened.set()
            if core is not None and sys.platform == "win32":  # there the class is the whole process's
                ctypes.windll.kernel32.SetPriorityClass(ctypes.c_void_p(-1), _NORMAL_CLASS)


def claim_core(core: int) -> list[str]:
    """Ask for real-time priority on one core, for this thread. Cores count from 0, or back from -1.

    Returns a line for each thing that was refused. The loop polls, so it never takes the last free core.
    """
    cores = sorted(os.sched_getaffinity(0)) if sys.platform == "linux" else list(range(os.cpu_count() or 1))
    if len(cores) < 1 + max(1, -core):
        return ["the loop shares a core at normal priority, since this PC has none to spare; expect missed edges"]
    core = cores[core] if core < 0 else core
    if sys.platform == "win32":
        system = ctypes.windll.kernel32
        this_thread, this_process = ctypes.c_void_p(-2), ctypes.c_void_p(-1)
        pinned = system.SetThreadAffinityMask(this_thread, ctypes.c_size_t(1 << core))
        system.SetPriorityClass(this_process, _REAL_TIME_CLASS)  # without the right, it gets the class below
        raised = system.SetThreadPriority(this_thread, _TIME_CRITICAL)
        raised, fix = raised and system.GetPriorityClass(this_process) == _REAL_TIME_CLASS, "run as administrator"
    elif sys.platform == "linux":
        pinned = _granted(lambda: os.sched_setaffinity(0, {core}))
        raised = not _throttled() and _granted(lambda: os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(80)))
        fix = "allow rtprio 80 in /etc/security/limits.conf, and run sysctl kernel.sched_rt_runtime_us=-1"
    else:
        pinned, raised, fix = False, False, "use Linux or Windows"
    refusals = (
        (pinned, f"the loop could not be pinned to core {core}; choose another with --core"),
        (raised, f"the loop runs without real-time priority, and may miss edges; {fix}"),
    )
    return [line for granted, line in refusals if not granted]


def _throttled() -> bool:
    """By default Linux stops a real-time thread that polls for 50 ms in every second, which is worse than none."""
    try:
        return _REAL_TIME_BUDGET.read_text(encoding="ascii").strip() != "-1"
    except OSError:
        return False


def _granted(request: Callable[[], None]) -> bool:
    try:
        request()
    except (OSError, OverflowError):
        return False
    return True
