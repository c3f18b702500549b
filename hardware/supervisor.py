"""The supervisor takes a device from idle through cooling to entangling, and brings it safely back.

The device's interlock keeps the particles from one microsecond to the next. The supervisor adds what needs a host:
waiting until they are cold, noticing a lost particle, saying why something failed, and
parking the modulation on every way out.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from types import TracebackType
from typing import NamedTuple, Self

from ..analysis.record import Burst, Moments
from ..controller.errors import InputError, LevitangleError
from ..controller.interlock import Mode, explain
from ..controller.tables import GainTables
from .device import Device, DeviceError, Probe, Status
from .interrupts import Interrupts
from .presence import Presence

COOLING_PERIODS = 10_000  # of the trap: how long `entangle` waits for cold particles, by default
_LONGEST_WAIT = 0.02  # s; an interrupt or a trip is seen at least this often
_POLL_PERIODS = 8
_LOST = (
    "detector {0} shows its shot noise but no particle; check that particle {0} is trapped, and if so measure the "
    "gains with `levitangle check-wiring`"
)


class TripError(LevitangleError):
    """The device tripped. `status` has the cause."""

    def __init__(self, status: Status) -> None:
        now = "the outputs are at their safe levels" if status.mode == Mode.IDLE else "the loop is cooling"
        super().__init__(f"tripped, and {now}: {'. Also, '.join(status.reasons)}")
        self.status = status


class Event(NamedTuple):
    """A change of state, or of the live tables, and when on the device's clock it was seen."""

    time: float
    status: Status


class Supervisor:
    """Use it in a `with` block: however that ends, the modulation is parked and the device goes on cooling.

    Making one does not disturb a device that already runs. `cool`, `entangle` and `stop` return once their state is
    reached, or raise. A server that must stay responsive calls `request`, and then `poll` at its own pace.

    Attributes:
        goal: the mode asked for and not yet reached, if any.
        interrupts: hold these round any direct call to the device, so that Ctrl-C cannot cut a transfer short.
    """

    def __init__(self, device: Device, on_event: Callable[[Event], None] | None = None) -> None:
        self.device, self._on_event = device, on_event
        self.goal: Mode | None = None
        self.interrupts = Interrupts()
        self._deadline, self._reported, self._fault = math.inf, None, ""
        self._presence: Presence | None = None

    def __enter__(self) -> Self:
        self.interrupts.catch()
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: TracebackType | None) -> None:
        try:
            with self.interrupts.held():
                self._park(error)
        finally:
            self.interrupts.restore()

    def load(self, tables: GainTables) -> None:
        """In any state: see `Device.load`."""
        with self.interrupts.held():
            self.device.load(tables)
            self._look()

    def request(self, mode: Mode, timeout: float | None = None) -> Status:
        """Set out for `mode`, without waiting for cold particles; `timeout` is how many seconds `poll` gives them.

        A trip must be cleared on purpose, by asking for cooling or idle, before entangling is allowed again.
        """
        if timeout is not None and not timeout > 0:
            raise InputError(f"timeout: must be a positive number of seconds, not {timeout!r}")
        self.goal = None
        with self.interrupts.held():
            if mode == Mode.IDLE:
                self.device.release()
                self._fault = ""
            elif mode == Mode.COOLING:
                self.device.cool()
                self._fault = ""
            else:
                timeout = timeout or COOLING_PERIODS * self._trap_period()
                status = self._look()
                if status.tripped:
                    raise TripError(status)
                if status.mode == Mode.IDLE:
                    self.device.cool()
                self.goal, self._deadline = mode, self.device.now() + timeout
            return self.poll()

    def poll(self) -> Status:
        """Read the status, and take the next step to the goal. If it cannot be reached, drop it and raise, once."""
        with self.interrupts.held():
            status, goal, self.goal = self._look(), self.goal, None
            if goal is not None and status.mode == Mode.COOLING and status.ready and not status.tripped:
                self.device.entangle()
                status = self._look()
            if goal is None or status.mode == goal:
                return status
            if status.tripped:
                raise TripError(status)
            if self.device.now() > self._deadline or status.mode == Mode.IDLE:
                raise LevitangleError(f"the modulation was not started: {_why_not_ready(status)}")
            self.goal = goal
            return status

    def cool(self) -> Status:
        """Park the modulation if it runs, and cool. Clears a trip."""
        return self.request(Mode.COOLING)

    def entangle(self, timeout: float | None = None) -> Status:
        """Cool until the particles are seen and cold, for at most `timeout` seconds, then start the modulation."""
        status = self.request(Mode.ENTANGLING, timeout)
        while self.goal is not None:
            self.wait(_POLL_PERIODS * self._trap_period())
            status = self.poll()
        return status

    def stop(self) -> Status:
        """Let go: the outputs take their safe levels, and the particles begin to heat."""
        return self.request(Mode.IDLE)

    def hold(self, seconds: float) -> Status:
        """Let `seconds` pass on the device's clock. Raises `TripError` as soon as a trip is seen."""
        end = self.now() + seconds
        while not (status := self.poll()).tripped:
            left = end - self.now()
            if left <= 1e-12:
                return status
            self.wait(min(left, _LONGEST_WAIT))
        raise TripError(status)

    def wait(self, seconds: float) -> None:
        """Let `seconds` pass on the device's clock, whatever its state."""
        pieces = math.ceil(seconds / _LONGEST_WAIT)
        for _ in range(pieces):
            with self.interrupts.held():
                self.device.wait(seconds / pieces)

    def now(self) -> float:
        with self.interrupts.held():
            return self.device.now()

    def moments(self) -> Moments:
        with self.interrupts.held():
            return self.device.moments()

    def burst(self, samples: int, probe: Probe | None = None) -> Burst:
        """As `Device.burst`. While entangling, bursts also show whether a particle was lost, which is a trip."""
        with self.interrupts.held():
            before, burst, tables = self._look(), self.device.burst(samples, probe), self.device.tables
            if tables is not None and before.mode == self._look().mode == Mode.ENTANGLING:
                self._presence = self._presence or Presence(tables)
                if lost := self._presence.lost(burst, self.device.during_burst):
                    self.device.park()
                    self._fault = _LOST.format(lost[0] + 1)
                    self._look()
            return burst

    def _park(self, error: BaseException | None) -> None:
        self.goal = None
        try:
            self.device.park()
            self._look()
        except DeviceError as failure:
            if not self.device.outlives_host:  # closing it takes the safe levels by whatever means are left
                if error is None:
                    raise
                return
            cause = error if isinstance(error, DeviceError) else failure
            raise DeviceError(
                f"{cause}. The modulation could not be parked: {self.device.name} goes on as it was, under its own "
                "interlocks, until you reconnect"
            ) from cause

    def _look(self) -> Status:
        status = self.device.status()
        if self._fault:
            status = replace(status, fault=status.fault or self._fault)
        seen = status.mode, status.cause, status.fault, status.tag
        if seen != self._reported:
            self._reported, self._presence = seen, None
            if self._on_event is not None:
                self._on_event(Event(self.device.now(), status))
        return status

    def _trap_period(self) -> float:
        if self.device.tables is None:
            raise InputError(f"{self.device.name} has no tables from this program; load them first")
        return 2 * math.pi / self.device.tables.omega0


def _why_not_ready(status: Status) -> str:
    if status.mode == Mode.IDLE:
        return "the loop was released meanwhile; cool again"
    warm = (
        "the particles did not get cold in time; check the gains' sizes and loop.delay with `levitangle check-wiring`"
    )
    return ". Also, ".join(explain(status.findings)) or warm
