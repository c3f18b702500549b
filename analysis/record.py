"""The record of a run: only what a real device can give, never a simulated true state.

Raw samples come faster than a link carries them, and averaging them down would spoil a replay of the filter.
So a record holds the estimate's moments by phase, gathered without gaps, and contiguous bursts of raw samples.
All of one record is taken in one mode and under one set of tables. A live recording is a folder of them.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ..controller import tables as table_file
from ..controller.compiled import Array
from ..controller.errors import InputError
from ..controller.periodic import grid, interpolate, power_of_two
from ..controller.storage import (
    Entry,
    Format,
    PathLike,
    check_format,
    flatten,
    reading,
    replacing,
    stamp,
    stored,
    unflatten,
    write_entries,
)
from ..controller.tables import GainTables

FORMAT = Format("a run's record", 1, "record again with `levitangle run --out`")
BYTES_PER_SAMPLE = 20
BYTES_PER_SECOND, MOST_BURST_BYTES = 5e6, 256e6  # of bursts: as a board's link allows, and in one record
BURST_COLUMNS = ("photocurrent", "output", "phase")
_EVENT = np.dtype([("time", "<f8"), ("sample", "<i8"), ("kind", "S8"), ("text", "S992"), ("samples", "<i8")])
_UNSTEADY = {
    "idle": "while the loop was idle, and holds only events",
    "tripped": "after a trip",
    "inherited": "under cooling gains that an earlier program had loaded",
}


def moment_bins(tables: GainTables) -> int:
    """128 for each cycle of the faster drive: fewer would smear the turning ellipse."""
    return 128 * power_of_two(tables.drive.cycles)


@dataclass(frozen=True)
class Moments:
    """Sums over the samples of one block of time, by phase bin. In a `Record`, the first axis is the block."""

    first_sample: Any = stored("1", "the index of the block's first sample")
    phase: Array = stored("1", "the phase, in periods, for which the estimates in a bin stand; (bin)")
    count: Array = stored("1", "samples; (bin)")
    total: Array = stored("1", "the sum of the estimate of (X1, P1, X2, P2); (bin, 4)")
    products: Array = stored("1", "the sum of its outer product with itself; (bin, 4, 4)")
    innovation_power: Array = stored("V^2", "the sum of each squared innovation; (bin, 2)")

    @classmethod
    def of(cls, first_sample: int, sums: Array) -> Self:
        """From the sums of z z' in each bin, for z = (1, the phase off the bin's centre, estimate, innovations)."""
        power = np.einsum("kii->ki", sums)[:, 6:]
        return cls(first_sample, grid(len(sums)), sums[:, 0, 0], sums[:, 0, 2:6], sums[:, 2:6, 2:6], power)

    def inferred(self, conditional: Array) -> Array:
        """One block for `measurement.measure`: the estimate's sums, plus its error as the model's table predicts it."""
        sums = np.zeros((len(self.count), 6, 6))
        sums[:, 0, 0], sums[:, 0, 2:], sums[:, 2:, 0] = self.count, self.total, self.total
        sums[:, 2:, 2:] = self.products + self.count[:, None, None] * interpolate(conditional, self.phase)
        return sums


@dataclass(frozen=True)
class Burst:
    """Consecutive raw samples."""

    first_sample: int
    photocurrent: NDArray[np.floating] = stored("V", "the ADC's mean over each sample; (sample, 2)")
    output: NDArray[np.floating] = stored("V", "the output computed from it, as applied; (sample, 2)")
    phase: NDArray[np.floating] = stored("1", "the phase, in periods, at the sample's start; (sample)")


class Event(NamedTuple):
    """Something that happened during a live recording."""

    time: float  # s since 1970, on the host's clock
    sample: int  # at which it was seen; for a gap, the first one missing
    kind: str  # start, state, trip, tables, gap or end
    text: str
    samples: int = 0  # that a gap leaves out of the moments


@dataclass(frozen=True)
class Record:
    """A record in memory. `moments` is None if the run ended before its first block did."""

    tables: GainTables
    backend: str
    moments: Moments | None
    bursts: list[Burst]
    mode: str = "entangling"
    events: tuple[Event, ...] = ()


def rows_of(piece: Moments | Burst | Event) -> dict[str, Entry]:
    """The rows that `piece` adds to each dataset. The last dataset has one row for each piece."""
    if isinstance(piece, Event):
        row = np.array([(*piece[:2], piece.kind.encode(), piece.text.encode(), piece.samples)], _EVENT)
        return {"events": Entry(row, "", "changes of state and tables, trips, and gaps in the moments")}
    if isinstance(piece, Moments):
        return {
            name: Entry(np.asarray(value)[None], unit, f"for each block, {meaning}")
            for name, (value, unit, meaning) in flatten(piece, "moments/").items()
        }
    rows = {name: one._replace(value=one.value.astype(np.float32)) for name, one in flatten(piece, "bursts/").items()}
    index = np.array([[piece.first_sample, len(piece.phase)]], dtype=np.int64)
    return rows | {"bursts/index": Entry(index, "1", "each burst's first sample and its length; (burst, 2)")}


def write_header(file: Any, tables: GainTables, backend: str, mode: str) -> None:
    stamp(file, FORMAT)
    file.attrs.update(backend=backend, mode=mode, started=datetime.now(UTC).isoformat(timespec="seconds"))
    file["lab"] = tables.lab.text
    write_entries(file.create_group("tables"), table_file.FORMAT, table_file.entries(tables))


class RecordWriter:
    """Appends to an open record, so that memory stays flat however long the run."""

    def __init__(self, file: Any, tables: GainTables, backend: str, mode: str = "entangling") -> None:
        self._file, self._next_sample = file, -1
        self._datasets: dict[str, Any] = {}  # kept open, since closing one writes out its last chunk
        write_header(file, tables, backend, mode)

    def add_moments(self, block: Moments) -> None:
        for name, entry in rows_of(block).items():
            self._append(name, entry, 1)

    def add_burst(self, burst: Burst) -> None:
        """A burst that begins where the last one ended extends it."""
        rows = rows_of(burst)
        index, length = rows.pop("bursts/index"), len(burst.phase)
        for name, entry in rows.items():
            self._append(name, entry, 16384)
        if burst.first_sample == self._next_sample:
            self._file["bursts/index"][-1, 1] += length
        else:
            self._append("bursts/index", index, 256)
        self._next_sample = burst.first_sample + length

    def _append(self, name: str, entry: Entry, chunk: int) -> None:
        rows, unit, meaning = entry
        if name not in self._datasets:
            tail = rows.shape[1:]
            dataset = self._datasets[name] = self._file.create_dataset(
                name, (0, *tail), rows.dtype, maxshape=(None, *tail), chunks=(chunk, *tail), fletcher32=True
            )
            dataset.attrs.update(unit=unit, meaning=meaning)
        dataset = self._datasets[name]
        dataset.resize(len(dataset) + len(rows), axis=0)
        dataset[-len(rows) :] = rows


@contextmanager
def recording(path: PathLike, tables: GainTables, backend: str, mode: str = "entangling") -> Iterator[RecordWriter]:
    """Write a record, which takes its place at `path` when the block ends."""
    import h5py

    with replacing(path) as temporary, h5py.File(temporary, "w") as file:
        yield RecordWriter(file, tables, backend, mode)


def load_record(path: PathLike) -> Record:
    """Read a record whole, or as far as it has been written."""
    with reading(path, FORMAT) as file:
        check_format(file, FORMAT)
        blocks, burst_count, event_count = _filled(file)
        moments = None
        if blocks:
            moments = unflatten(Moments, {name: dataset[:blocks] for name, dataset in file["moments"].items()})
        bursts, start = [], 0
        for first, length in file["bursts/index"][:burst_count].tolist() if burst_count else []:
            bursts.append(Burst(first, *(file[f"bursts/{name}"][start : start + length] for name in BURST_COLUMNS)))
            start += length
        events = tuple(
            Event(time, sample, kind.decode(), text.decode(errors="replace"), samples)
            for time, sample, kind, text, samples in (file["events"][:event_count].tolist() if event_count else [])
        )
        backend, mode = str(file.attrs["backend"]), str(file.attrs.get("mode", "entangling"))
        return Record(table_file.read_tables(file["tables"]), backend, moments, bursts, mode, events)


def record_in(path: PathLike, note: Callable[[str], None] = print) -> Path:
    """The record that `path` stands for: itself, a run's `record.h5`, or one part of a live recording.

    That part is the latest with data that was entangling, or else cooling, and `note` is told of the choice.
    """
    path = Path(path)
    if not path.is_dir():
        return path
    parts = sorted(path.glob("[0-9]*-*.h5"), key=lambda part: (len(part.name.partition("-")[0]), part.name))
    if not parts or (path / "record.h5").exists():
        return path / "record.h5"
    for part in (part for mode in ("entangling", "cooling") for part in parts[::-1] if part.stem.endswith(mode)):
        with reading(part, FORMAT) as file:
            if _filled(file)[0] < min(2, len(parts)):  # one block gives no error bar
                continue
        if len(parts) > 1:
            note(f"{path} has {len(parts)} parts, and only {part.name} is used; name a file to use another")
        return part
    raise InputError(f"{path}: holds no cooling or entangling yet; record for longer")


def require_steady(record: Record) -> None:
    """Refuse a part of a live recording that its tables do not describe."""
    if record.mode in _UNSTEADY:
        raise InputError(f"the record was taken {_UNSTEADY[record.mode]}; give a cooling or an entangling one")


def _filled(file: Any) -> list[int]:
    """How many blocks, bursts and events there are. A record that is still growing has spare rows, and says."""
    if "filled" in file:
        return file["filled"][()].tolist()
    return [len(file[name]) if name in file else 0 for name in ("moments/count", "bursts/index", "events")]
