"""A record that any HDF5 reader can open at any moment, whatever becomes of its writer.

HDF5 does not survive a writer that dies while it changes a file's structure. So the structure is made once, with room
to spare, and the library never touches the file again. Rows go into their chunks by plain writes, and only then does
one small write to `filled` say that they are there. A full disk is an ordinary `OSError`, and nothing is locked.
"""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...analysis.record import Burst, Event, Moments, rows_of, write_header
from ...controller.storage import replacing
from ...controller.tables import GainTables

Piece = Moments | Burst | Event
_KINDS = (Moments, Burst, Event)  # in the order of `filled`
_BINS_IN_ALL, _SAMPLES, _ROWS = 1 << 18, 1 << 22, 1 << 13  # the room: for moments, bursts, and their index or events
_CHUNKS = 128  # of each dataset


class _Column(NamedTuple):
    dtype: np.dtype[Any]
    rows_per_chunk: int
    offsets: list[int]  # of each chunk in the file


class GrowingRecord:
    """Makes the file, for moments with this many `bins`. Until it is finished, most of its 140 MB are a hole."""

    def __init__(self, path: Path, tables: GainTables, backend: str, mode: str, bins: int) -> None:
        self.path, self.bins, self._filled = path, bins, np.zeros(len(_KINDS), "<i8")
        examples = (
            (Moments.of(0, np.zeros((bins, 8, 8))), max(_CHUNKS, _BINS_IN_ALL // bins)),
            (Burst(0, np.zeros((1, 2)), np.zeros((1, 2)), np.zeros(1)), _SAMPLES),
            (Event(0.0, 0, "", ""), _ROWS),
        )
        with _new_file(path) as file:
            write_header(file, tables, backend, mode)
            filled = file.create_dataset("filled", data=self._filled)
            filled.attrs.update(unit="1", meaning="how many blocks, bursts and events are written; the rest is spare")
            self._filled_at = filled.id.get_offset()
            self._columns = {
                name: _reserve(file, name, *entry, _ROWS if name == "bursts/index" else rows)
                for piece, rows in examples
                for name, entry in rows_of(piece).items()
            }
        self._used = dict.fromkeys(self._columns, 0)
        self._file = path.open("r+b", buffering=0)

    def add(self, piece: Piece) -> bool:
        """Append `piece`, whole or not at all. False if there is no room for it."""
        rows = {name: entry.value for name, entry in rows_of(piece).items()}
        if any(
            self._used[name] + len(new) > _CHUNKS * self._columns[name].rows_per_chunk for name, new in rows.items()
        ):
            return False
        for name, new in rows.items():
            self._place(self._columns[name], self._used[name], new)
        filled = self._filled + [isinstance(piece, kind) for kind in _KINDS]
        self._write(self._filled_at, filled.astype("<i8").tobytes())
        self._filled = filled
        for name, new in rows.items():
            self._used[name] += len(new)
        return True

    def close(self) -> None:
        self._file.close()

    def finish(self) -> None:
        """Replace the closed file with a copy that has checksums and no spare rows, as `run` writes."""
        import h5py

        with _new_file(self.path) as new, h5py.File(self.path, "r") as old:
            new.attrs.update(old.attrs)
            for name in ("lab", "tables"):
                old.copy(name, new)
            for name, used in self._used.items():
                if used:
                    _copy_rows(old[name], new, used)

    def _place(self, column: _Column, row: int, rows: NDArray[Any]) -> None:
        rows = np.ascontiguousarray(rows, column.dtype)
        while len(rows):
            chunk, within = divmod(row, column.rows_per_chunk)
            here, rows = rows[: column.rows_per_chunk - within], rows[column.rows_per_chunk - within :]
            self._write(column.offsets[chunk] + within * here[:1].nbytes, here.tobytes())
            row += len(here)

    def _write(self, offset: int, data: bytes) -> None:
        self._file.seek(offset)
        while data:
            data = data[self._file.write(data) :]


class _Uncomplaining(io.FileIO):
    """HDF5 can crash its process after a write has failed. So it is not told, and `failure` is raised afterwards."""

    failure: OSError | None = None

    def write(self, data: Any, /) -> int:
        left = memoryview(data).cast("B")
        try:
            while left:
                left = left[super().write(left) :]
        except OSError as error:
            self.failure = error
        return memoryview(data).nbytes

    def truncate(self, size: int | None = None, /) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return size or 0


@contextmanager
def _new_file(path: Path) -> Iterator[Any]:
    import h5py

    with replacing(path) as temporary, _Uncomplaining(temporary, "w+") as raw:
        try:
            with h5py.File(raw, "w") as file:
                yield file
        finally:
            if raw.failure is not None:
                raise raw.failure


def _reserve(file: Any, name: str, example: NDArray[Any], unit: str, meaning: str, rows: int) -> _Column:
    from h5py import h5d, h5p  # type: ignore[attr-defined]

    early = h5p.create(h5p.DATASET_CREATE)
    early.set_alloc_time(h5d.ALLOC_TIME_EARLY)
    chunk, tail = rows // _CHUNKS, example.shape[1:]
    dataset = file.create_dataset(
        name, (_CHUNKS * chunk, *tail), example.dtype, chunks=(chunk, *tail), dcpl=early, fill_time="never"
    )
    dataset.attrs.update(unit=unit, meaning=meaning)
    chunks: list[Any] = []
    dataset.id.chunk_iter(chunks.append)
    return _Column(example.dtype, chunk, [one.byte_offset for one in sorted(chunks, key=lambda one: one.chunk_offset)])


def _copy_rows(source: Any, file: Any, rows: int) -> None:
    """A chunk at a time, so that memory stays flat and other threads get their turn."""
    step, tail = min(rows, source.chunks[0]), source.shape[1:]
    target = file.create_dataset(source.name, (rows, *tail), source.dtype, chunks=(step, *tail), fletcher32=True)
    target.attrs.update(source.attrs)
    for begin in range(0, rows, step):
        end = min(rows, begin + step)
        target[begin:end] = source[begin:end]
