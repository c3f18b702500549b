"""The server's hands: everything that touches the device, on the one thread that owns it."""

import logging
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from itertools import count
from pathlib import Path
from typing import Protocol

from ...analysis.record import BYTES_PER_SAMPLE, BYTES_PER_SECOND, Burst, Event, Moments
from ...controller.errors import InputError, LevitangleError
from ...controller.interlock import Mode
from ...controller.tables import GainTables
from .. import supervisor as supervision
from ..device import Device, DeviceError, tag_of
from ..gather import burst_length
from .pace import Pace
from .protocol import Message
from .recorder import Recorder
from .stretch import Stretch
from .view import View

_BLOCK = 0.4  # s of wall time between readings of the moments, and at most between bursts
_LONGEST_BURST = 1 << 14  # samples; looking for the particles in one takes the supervisor some 20 ms
_log = logging.getLogger(__name__)


class Emulation(Protocol):
    """Emulated particles behind the device."""

    def restart(self, tables: GainTables) -> None:
        """Trap a new pair of the lab of `tables`. The device is idle."""

    def inject(self, fault: str, channel: int) -> None:
        """Channels count from 0."""


class Operator:
    """Other threads may read `snapshot`, `stretch` and `recorder`, which are replaced whole and never changed."""

    def __init__(self, device: Device, tables: GainTables, pace: Pace, emulation: Emulation | None) -> None:
        self.device, self.pace, self._emulation = device, pace, emulation
        self.supervisor = supervision.Supervisor(device, self._on_event)
        self.view, self.stretch = View(), Stretch("idle", tables)
        self.recorder: Recorder | None = None
        self.snapshot: Message = {}
        self._tables, self._cooling, self._inherited = tables, tables, False
        self._events: deque[Message] = deque(maxlen=12)
        self._awaited: Future[None] | None = None
        self._stretches, self._state, self._tag = 0, "", 0

    def take_over(self) -> None:
        """Load the tables, without letting go of any particles that the device holds, and without clearing a trip."""
        found = self.device.status()
        self._inherited = found.mode != Mode.IDLE and found.tag != tag_of(self._tables)
        if self._inherited:
            _log.warning("the loop is already running, and keeps its cooling gains until it is stopped")
        self.supervisor.load(self._tables)
        if self._emulation is not None and found.mode == Mode.IDLE:
            self._emulation.restart(self._tables)
        self.supervisor.wait(self._tables.sample_time)  # a simulated loop compiles now, and not under a command
        self.look()

    def step(self) -> None:
        """Let a little time pass, and read what is due."""
        self.pace.advance(self.supervisor, self._status.mode != Mode.IDLE)
        self.look()
        now, stretch, running = self.supervisor.now(), self.stretch, self._status.mode != Mode.IDLE
        if running and not self._counting and now >= self._settled:
            self.supervisor.moments()
            self._counting, self._block_due = True, time.monotonic() + _BLOCK
            self.look()
        elif self._counting and time.monotonic() >= self._block_due:
            self._read_block()
        elif (running and now >= self._burst_due) or time.monotonic() >= self._burst_overdue:
            samples = min(burst_length(self.supervisor, stretch.tables.sample_time), _LONGEST_BURST)
            self._burst_due = now + samples * BYTES_PER_SAMPLE / BYTES_PER_SECOND
            self._deliver(lambda: self.supervisor.burst(samples))
            self._burst_overdue = time.monotonic() + _BLOCK

    def look(self) -> None:
        """Take the next step to the goal, publish the status, and answer those who wait for the modulation."""
        failure = None
        try:
            self._status = self.supervisor.poll()
        except DeviceError:
            raise
        except LevitangleError as error:
            failure, self._status = error, self.supervisor.poll()
        status = self._status
        self.snapshot = {
            "state": status.state,
            "outputs": status.mode.name.lower(),
            "reasons": status.reasons,
            "ready": status.ready,
            "starting": self.supervisor.goal is not None,
            "sample": status.sample,
            "stretch": self._stretches,
            "steady": self.stretch.steady,
            "seen": time.monotonic(),
            "events": list(self._events),
        } | self._about
        if self.supervisor.goal is None:
            self.answer(failure)

    def answer(self, failure: BaseException | None) -> None:
        awaited, self._awaited = self._awaited, None
        if awaited is not None and failure is not None:
            awaited.set_exception(failure)
        elif awaited is not None:
            awaited.set_result(None)

    def request(self, mode: Mode, timeout: float | None = None) -> Future[None] | None:
        """For entangling, gives a future that is done when the modulation runs, or cannot."""
        if mode != Mode.ENTANGLING:
            self.answer(LevitangleError("the modulation was not started: a later command came first"))
        if mode != Mode.IDLE and self._status.state == "idle":
            if self._inherited or self._cooling is not self._tables:
                self.load(self._tables)  # only now can the cooling gains catch up
            elif self._emulation is not None:
                self._emulation.restart(self._tables)  # recoil would long have heated the last pair out of range
        try:
            self.supervisor.request(mode, timeout)
        except LevitangleError as error:
            self.answer(error)
            raise
        if mode == Mode.ENTANGLING:
            self._awaited = self._awaited or Future()
        return self._awaited

    def load(self, tables: GainTables) -> None:
        with self.supervisor.interrupts.held():
            idle = self.device.status().mode == Mode.IDLE
            self.device.load(tables)
            self._tables = tables
            if idle:
                self._cooling, self._inherited = tables, False
                if self._emulation is not None:
                    self._emulation.restart(tables)

    def inject(self, fault: str, channel: int) -> None:
        if self._emulation is None:
            raise InputError("faults can be injected only into emulated particles; serve with --virtual")
        self._emulation.inject(fault, channel)

    def record(self, data: Path, folder: Path | None) -> Future[None]:
        if self.recorder is not None and self.recorder.active:
            if folder not in (None, self.recorder.folder):
                raise InputError(f"{self.recorder.folder.name} is being recorded; stop that recording first")
            return self.recorder.started
        folder = folder or next(path for n in count(1) if not (path := data / f"recording-{n}").exists())
        try:
            folder.mkdir(parents=True)
        except OSError as error:
            raise InputError(f"{folder}: cannot be made ({error.strerror}); choose another name or folder") from None
        start = Event(time.time(), self._status.sample, "start", " ".join([self._state, *self._status.reasons]))
        self.recorder = Recorder(folder, self.device.name, self.stretch, start)
        return self.recorder.started

    def stop_recording(self, why: str = "") -> Future[None] | None:
        """With a reason, the device is not asked for its last block."""
        if self.recorder is not None and self.recorder.active:
            if self._counting and not why and time.monotonic() > self._block_due - _BLOCK / 2:
                self._read_block()
            self.recorder.close(Event(time.time(), self._status.sample, "end", why or "asked for"))
        return self.recorder and self.recorder.ended

    def _read_block(self) -> None:
        self._block_due = time.monotonic() + _BLOCK
        self._deliver(self.supervisor.moments)

    def _deliver(self, read: Callable[[], Moments | Burst]) -> None:
        """A piece counts only if the device is still in the same stretch afterwards."""
        stretch, piece = self.stretch, read()
        self.look()
        if stretch is self.stretch and not (isinstance(piece, Moments) and not piece.count.any()):
            self.view.add(stretch, piece)
            if self.recorder is not None and self._counting:
                self.recorder.add(stretch, piece)

    def _on_event(self, event: supervision.Event) -> None:
        status, tables = event.status, self._tables
        self._status = status
        mode = "inherited" if self._inherited and status.state == "cooling" else status.state
        self.stretch = Stretch(mode, tables if status.mode == Mode.ENTANGLING else self._cooling)
        self._stretches, self._counting = self._stretches + 1, False
        self._settled, self._burst_due, self._burst_overdue = event.time + self.stretch.settling, event.time, 0.0
        if status.tag != self._tag:
            self._about = _about(tables)
            self._note("tables", f"{tables.lab.name}, checksum {self._about['checksum']}")
        if status.tripped:
            self._note("trip", ". Also, ".join(status.reasons))
        elif status.state != self._state:
            self._note("state", status.state)
        self._state, self._tag = status.state, status.tag

    def _note(self, kind: str, text: str) -> None:
        event = Event(time.time(), self._status.sample, kind, text)
        self._events.append({"time": event.time, "kind": kind, "text": text})
        printable = "".join(filter(str.isprintable, text))
        _log.log(logging.WARNING if kind == "trip" else logging.INFO, "%s: %s", kind, printable)
        if self.recorder is not None:
            self.recorder.note(event)


def _about(tables: GainTables) -> Message:
    return {
        "lab": tables.lab.name,
        "checksum": tables.checksum,
        "drive_frequency_hz": tables.drive.cycles / tables.drive.period,
        "warnings": list(tables.warnings),
    }
