"""The recorder: a folder of records, one for each stretch, written by a thread that the loop never waits for."""

import logging
import os
import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from queue import SimpleQueue
from typing import Any

from ...analysis.record import BYTES_PER_SAMPLE, Burst, Event, Moments, moment_bins
from ...controller.errors import LevitangleError
from ..gather import unbroken
from .growing import GrowingRecord, Piece
from .stretch import Stretch

_BACKLOG = 64  # pieces; beyond it data are dropped, and reported as a gap
_FIRST_BURST_BYTES, _BURST_BYTES_PER_SECOND = 20e6, 60e3  # kept in each part: enough for a fit, and then a trickle
_log = logging.getLogger(__name__)


class Recorder:
    """Records into `folder`, from the state that `start` describes. No method waits for the disk.

    Attributes:
        started: done once the first file is there.
        ended: done once every file is closed, after `close` or a failure.
        error: why the recording stopped by itself, if it did.
    """

    def __init__(self, folder: Path, backend: str, stretch: Stretch, start: Event) -> None:
        self.folder, self.error, self.active = folder, "", True
        self.started, self.ended = Future[None](), Future[None]()
        self._backend, self._stretch, self._sample = backend, stretch, start.sample
        self._queue: SimpleQueue[tuple[Stretch | None, Piece] | None] = SimpleQueue()
        self._finisher = ThreadPoolExecutor(1, "finisher")
        self._part: GrowingRecord | None = None
        self._parts, self._gaps, self._seconds, self._dropped = 0, 0, 0.0, False
        self._next_sample: int | None = None
        self._changed, self._allowance = False, 0.0  # the stretch, since the last block; bytes left for bursts
        threading.Thread(target=self._run, args=(start,), name="recorder", daemon=True).start()

    def add(self, stretch: Stretch, piece: Moments | Burst) -> None:
        if self._queue.qsize() >= _BACKLOG:
            self._dropped = True
        elif self.active:
            self._queue.put((stretch, piece))

    def note(self, event: Event) -> None:
        if self.active:
            self._queue.put((None, event))

    def close(self, end: Event) -> None:
        self.note(end)
        self.active = False
        self._queue.put(None)

    def report(self) -> dict[str, Any]:
        return {
            "active": self.active,
            "folder": str(self.folder),
            "file": self._part and str(self._part.path),
            "seconds": self._seconds,
            "gaps": self._gaps,
            "error": self.error,
        }

    def _run(self, start: Event) -> None:
        try:
            self._begin(self._stretch, moment_bins(self._stretch.tables), start)
            self.started.set_result(None)
            while (item := self._queue.get()) is not None:
                self._write(*item)
        except Exception as error:  # whatever it is, it must end only the recording
            reason = str(error)
            if isinstance(error, OSError) and error.errno:
                reason = f"{os.strerror(error.errno)}; free some space, and record again"
            self.error = f"the recording stopped, and the loop goes on: {reason}"
            self.active = False
            _log.error(self.error)
            if not self.started.done():
                self.started.set_exception(LevitangleError(self.error))
            with suppress(OSError):  # a full disk often has room for this, in a block that is already the file's
                if self._part is not None:
                    self._part.add(Event(time.time(), self._sample, "end", self.error))
        finally:
            try:
                self._retire(self._part)
                self._finisher.shutdown()
            finally:
                self.ended.set_result(None)

    def _write(self, stretch: Stretch | None, piece: Piece) -> None:
        assert self._part is not None
        if isinstance(piece, Event):
            self._append(piece)
            return
        bins, self._sample = len(piece.count) if isinstance(piece, Moments) else self._part.bins, piece.first_sample
        if stretch is not None and stretch is not self._stretch:
            self._begin(stretch, bins)
        elif bins != self._part.bins:
            self._begin(self._stretch, bins)
        if isinstance(piece, Moments):
            self._add_block(piece)
        elif self._allowance > 0:
            self._allowance -= len(piece.phase) * BYTES_PER_SAMPLE
            for whole in unbroken(piece):
                self._append(whole)

    def _add_block(self, block: Moments) -> None:
        samples, expected = round(block.count.sum()), self._next_sample
        if expected is not None and block.first_sample > expected:
            why = "the state or the tables changed" if self._changed else "the device missed samples"
            why, self._dropped = "the disk was too slow" if self._dropped else why, False
            self._append(Event(time.time(), expected, "gap", why, block.first_sample - expected))
            self._gaps += 1
        self._append(block)
        seconds = samples * self._stretch.tables.sample_time
        self._next_sample, self._changed = block.first_sample + samples, False
        self._seconds += seconds
        self._allowance += seconds * _BURST_BYTES_PER_SECOND

    def _append(self, piece: Piece) -> None:
        assert self._part is not None
        if not self._part.add(piece):
            self._begin(self._stretch, self._part.bins)
            self._part.add(piece)

    def _begin(self, stretch: Stretch, bins: int, start: Event | None = None) -> None:
        path, previous = self.folder / f"{self._parts + 1:04d}-{stretch.mode}.h5", self._part
        self._part = GrowingRecord(path, stretch.tables, self._backend, stretch.mode, bins)
        self._retire(previous)
        self._changed = self._changed or stretch is not self._stretch
        self._stretch, self._parts, self._allowance = stretch, self._parts + 1, _FIRST_BURST_BYTES
        self._part.add(start or Event(time.time(), self._sample, "start", stretch.mode))

    def _retire(self, part: GrowingRecord | None) -> None:
        """If the copy fails, as on a full disk or while Windows has a reader, the part is still whole as it is."""
        if part is not None:
            part.close()
            if not self.error:
                self._finisher.submit(part.finish)
