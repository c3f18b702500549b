"""The host's side of a `Guard`: all of a `Device` but its clock, its timing and the loop that takes the samples."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from ..analysis.record import Burst, Moments
from ..controller.errors import InputError
from ..controller.interlock import Cause, Mode
from ..controller.tables import GainTables
from . import guarded
from .device import Device, DeviceError, Probe, Status, tag_of
from .guarded import Guard, Request

_PATIENCE = 2.0  # seconds beyond the time that a request should take
_GLANCE = 0.01  # seconds between the calls of `during_burst`


class GuardedDevice(Device):
    """A device whose loop calls `guarded_step` on `_guard`, from `_install` on, at least whenever the host waits."""

    longest_burst = 1 << 15
    _guard: Guard | None = None

    @abstractmethod
    def _install(self, guard: Guard, tables: GainTables) -> None:
        """Run this new, idle guard from now on, in place of any other."""

    def _fault(self, code: int) -> str:
        """What happened and what to check, for a code that the loop gave to `guarded.trip`."""
        return f"fault {code} of {self.name}"

    def status(self) -> Status:
        if self._guard is None:
            return Status(Mode.IDLE, 0)
        control = self._guard.control.tolist()
        return Status(
            mode=Mode(control[guarded.MODE]),
            sample=control[guarded.SAMPLE],
            cause=Cause(control[guarded.CAUSE]),
            findings=Cause(control[guarded.FINDINGS]),
            ready=bool(control[guarded.READY]),
            tag=self._tags[control[guarded.BANK]],
            fault=self._fault(control[guarded.FAULT]) if control[guarded.FAULT] else "",
        )

    def moments(self) -> Moments:
        guard = self._loaded()
        first, side = (int(guard.control[entry]) for entry in (guarded.SWAPPED_AT, guarded.SIDE))
        self._request(Request.SWAP_MOMENTS)
        sums = guard.moments[side].copy()
        guard.moments[side] = 0.0
        return Moments.of(first, sums)

    def _load(self, tables: GainTables, running: bool) -> None:
        if not running:
            guard = guarded.build_guard(tables, self.longest_burst, self.status().sample)
            self._install(guard, tables)
            self._tags, self._sample_time, self._period = [tag_of(tables), 0], tables.sample_time, tables.drive.period
            self._guard = guard
            return
        guard = self._loaded()
        if len(tables.periodic.offset) > guarded.most_bins(guard):
            raise InputError("loop.table_bins cannot grow so far while the loop runs; stop it, then load these tables")
        self._until(lambda: not (guard.control[guarded.REQUEST] or guard.control[guarded.SWAPPING]), self._period)
        spare = 1 - int(guard.control[guarded.BANK])
        guarded.fill_bank(guard, spare, tables)
        self._tags[spare] = tag_of(tables)
        self._request(Request.SWAP_TABLES)
        self._until(lambda: not guard.control[guarded.SWAPPING], self._period)
        self._period = tables.drive.period

    def _command(self, mode: Mode) -> None:
        if (guard := self._guard) is not None:
            self._request(Request(mode + 1))
            self._until(lambda: not guard.control[guarded.STARTING], self._period)

    def _burst(self, samples: int, probe: Probe | None) -> Burst:
        guard = self._loaded()
        control, duration = guard.control, samples * self._sample_time
        self._until(lambda: not (control[guarded.REQUEST] or control[guarded.BURST_LEFT]), duration, self.during_burst)
        guard.volts[guarded.PROBE : guarded.PROBE + 2], control[guarded.HALF_PERIOD] = probe or (0.0, 0)
        control[guarded.BURST_LENGTH] = samples
        self._request(Request.CAPTURE)
        self._until(lambda: not control[guarded.BURST_LEFT], duration, self.during_burst)
        rows = np.array(guard.capture[:samples])
        return Burst(int(control[guarded.BURST_START]), rows[:, :2], rows[:, 2:4], rows[:, 4])

    def _loaded(self) -> Guard:
        if self._guard is None:
            raise InputError(f"{self.name} has no tables; load them first")
        return self._guard

    def _request(self, request: Request) -> None:
        control = self._loaded().control
        self._until(lambda: not control[guarded.REQUEST], self._sample_time)  # one that an interrupt left behind
        control[guarded.REQUEST] = request
        self._until(lambda: not control[guarded.REQUEST], self._sample_time)

    def _until(self, done: Callable[[], bool], expected: float, between: Callable[[], None] | None = None) -> None:
        deadline, pause = self.now() + 2 * expected + _PATIENCE, expected
        while not done():
            if self.now() > deadline:
                raise DeviceError(f"{self.name} has stopped taking samples; check its clock, and open it again")
            if between is not None:
                between()
            self.wait(pause if between is None else min(pause, _GLANCE))
            pause = max(expected / 8, self._sample_time)
