"""The journal from which an interrupted sweep resumes.

Each line is a CRC-32 and a JSON list of finished points. The CRC starts from the sweep's fingerprint, so a line
that is torn, damaged or from another sweep fails it, and its points are simply solved again.
"""

import hashlib
import json
import zlib
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path

from ...controller.errors import InputError
from .point import Outcome, PointSolver

_VERSION = 1


class Checkpoint:
    """The journal of one sweep, beside its output `out`. Other sweeps to the same output have their own."""

    def __init__(self, out: Path, solver: PointSolver) -> None:
        axes = [(axis.key, axis.unit, axis.values.tolist()) for axis in solver.grid.axes]
        identity = _VERSION, metadata.version("levitangle"), solver.grid.data, axes, solver.regulated
        self._fingerprint = hashlib.sha256(json.dumps(identity, sort_keys=True, default=str).encode()).digest()
        self.path = out.with_name(f"{out.stem[:64]}.{self._fingerprint.hex()[:12]}.checkpoint")

    def open(self) -> Iterator[tuple[int, Outcome]]:
        """Make sure that the journal can be written, and give the points that it holds."""
        self._append(b"")
        with self.path.open("rb") as file:
            for line in file:
                check, _, content = line.strip().partition(b" ")
                if check == self._check(content):
                    yield from ((point, Outcome(*outcome)) for point, outcome in json.loads(content))

    def add(self, finished: list[tuple[int, Outcome]]) -> None:
        content = json.dumps(finished).encode()
        self._append(b"\n" + self._check(content) + b" " + content)  # the line break first ends any torn line

    def remove(self) -> None:
        self.path.unlink(missing_ok=True)

    def _check(self, content: bytes) -> bytes:
        return b"%08x" % zlib.crc32(content, zlib.crc32(self._fingerprint))

    def _append(self, content: bytes) -> None:
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self.path.open("ab") as file:
                file.write(content)
        except OSError as error:
            raise InputError(
                f"{self.path.parent}: cannot be written ({error.strerror}); choose another place, or free some space"
            ) from None
