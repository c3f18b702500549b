"""The record of a run: only what a real device can give, never a simulated true state.

Raw samples come faster than a link carries them, and averaging them down would spoil a replay of the filter.
So a record holds the estimate's moments by phase, gathered without gaps, and contiguous bursts of raw samples.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ..controller import tables as table_file
from ..controller.compiled import Array
from ..controller.periodic import grid, power_of_two
from ..controller.storage import (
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


@dataclass(frozen=True)
class Burst:
    """Consecutive raw samples."""

    first_sample: int
    photocurrent: NDArray[np.floating] = stored("V", "the ADC's mean over each sample; (sample, 2)")
    output: NDArray[np.floating] = stored("V", "the output computed from it, as applied; (sample, 2)")
    phase: NDArray[np.floating] = stored("1", "the phase, in periods, at the sample's start; (sample)")


@dataclass(frozen=True)
class Record:
    """A record in memory. `moments` is None if the run ended before its first block did."""

    tables: GainTables
    backend: str
    moments: Moments | None
    bursts: list[Burst]


class RecordWriter:
    """Appends to an open record, so that memory stays flat however long the run."""

    def __init__(self, file: Any, tables: GainTables, backend: str) -> None:
        self._file, self._next_sample = file, -1
        self._datasets: dict[str, Any] = {}  # kept open, since closing one writes out its last chunk
        stamp(file, FORMAT)
        file.attrs.update(backend=backend, started=datetime.now(UTC).isoformat(timespec="seconds"))
        file["lab"] = tables.lab.text
        write_entries(file.create_group("tables"), table_file.FORMAT, table_file.entries(tables))

    def add_moments(self, block: Moments) -> None:
        for name, (value, unit, meaning) in flatten(block, "moments/").items():
            self._append(name, np.asarray(value)[None], 1, unit, f"for each block, {meaning}")

    def add_burst(self, burst: Burst) -> None:
        """A burst that begins where the last one ended extends it."""
        for name, (value, unit, meaning) in flatten(burst, "bursts/").items():
            self._append(name, value.astype(np.float32), 16384, unit, meaning)
        length = len(burst.phase)
        if burst.first_sample == self._next_sample:
            self._file["bursts/index"][-1, 1] += length
        else:
            row = np.array([[burst.first_sample, length]], dtype=np.int64)
            self._append("bursts/index", row, 256, "1", "each burst's first sample and its length; (burst, 2)")
        self._next_sample = burst.first_sample + length

    def _append(self, name: str, rows: NDArray[Any], chunk: int, unit: str, meaning: str) -> None:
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
def recording(path: PathLike, tables: GainTables, backend: str) -> Iterator[RecordWriter]:
    """Write a record, which takes its place at `path` when the block ends."""
    import h5py

    with replacing(path) as temporary, h5py.File(temporary, "w") as file:
        yield RecordWriter(file, tables, backend)


def load_record(path: PathLike) -> Record:
    """Read a record whole."""
    with reading(path, FORMAT) as file:
        check_format(file, FORMAT)
        moments = None
        if "moments" in file:
            moments = unflatten(Moments, {name: dataset[()] for name, dataset in file["moments"].items()})
        bursts, start = [], 0
        for first, length in file["bursts/index"][()].tolist() if "bursts" in file else []:
            columns = (file[f"bursts/{name}"][start : start + length] for name in ("photocurrent", "output", "phase"))
            bursts.append(Burst(first, *columns))
            start += length
        return Record(table_file.read_tables(file["tables"]), str(file.attrs["backend"]), moments, bursts)
