"""A finished sweep, and its files."""

import csv
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path

import numpy as np

from ...controller import storage
from ...controller.compiled import Array
from ...controller.errors import InputError
from ...controller.storage import Entry, PathLike, stored
from .grid import Axis

FORMAT = storage.Format("a sweep", 1, "run `levitangle sweep` again")
SUFFIXES = (".h5", ".hdf5", ".csv")


@dataclass(frozen=True)
class Map:
    """E_N of one state at every point, with the first axis outermost."""

    mean: Array = stored("1", "E_N averaged over the phase; NaN where there is no solution")
    peak: Array = stored("1", "the largest E_N at any phase; NaN where there is no solution")


@dataclass(frozen=True)
class Sweep:
    """The ideal loop over a grid.

    Attributes:
        failures: why a point has no solution, by its indices along the axes.
        resumed: how many points came from a checkpoint.
    """

    axes: tuple[Axis, ...]
    conditional: Map
    unconditional: Map | None
    failures: dict[tuple[int, ...], str]
    force_rms: Array | None = stored("Omega0", "rms of the feedback force, over time and both particles")
    name: str = stored("", "the lab's name")
    lab: str = stored("", "the lab file, in which the axes replace their keys")
    resumed: int = field(default=0, compare=False)

    @property
    def maps(self) -> dict[str, Map]:
        """Those that were computed, by name."""
        both = {"conditional": self.conditional, "unconditional": self.unconditional}
        return {name: found for name, found in both.items() if found is not None}

    def save(self, path: PathLike) -> None:
        """Write HDF5 or CSV, as the suffix says."""
        check_suffix(path)
        with storage.replacing(path) as temporary:
            if temporary.suffix.lower() == ".csv":
                self._write_csv(temporary)
            else:
                self._write_hdf5(temporary)

    def _write_hdf5(self, path: Path) -> None:
        import h5py

        entries = storage.flatten(self)
        entries["keys"] = Entry("\n".join(axis.key for axis in self.axes), "", "the axes, outermost first; one a line")
        entries["units"] = Entry("\n".join(axis.unit for axis in self.axes), "", "the unit of each axis; one a line")
        for axis in self.axes:
            entries[f"axes/{axis.key}"] = Entry(axis.values, axis.unit or "1", "the values of this key")
        lines = {reason: line for line, reason in enumerate(dict.fromkeys(self.failures.values()), 1)}
        failure = np.zeros(self.conditional.mean.shape, np.int32)
        for indices, reason in self.failures.items():
            failure[indices] = lines[reason]
        entries["failure"] = Entry(failure, "1", "0 where solved, or else a line of `reasons`, counted from 1")
        entries["reasons"] = Entry("\n".join(lines), "", "why points have no solution; one a line")
        with h5py.File(path, "w") as file:
            storage.write_entries(file, FORMAT, entries)

    def _write_csv(self, path: Path) -> None:
        columns = {f"{name}.{part}": vars(found)[part] for name, found in self.maps.items() for part in vars(found)}
        if self.force_rms is not None:
            columns["force_rms (Omega0)"] = self.force_rms
        places = product(*(axis.values.tolist() for axis in self.axes))
        rows = np.stack([column.ravel() for column in columns.values()], axis=1)
        with path.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow([*(axis.label for axis in self.axes), *columns, "failure"])
            for indices, place, row in zip(np.ndindex(self.conditional.mean.shape), places, rows, strict=True):
                writer.writerow([*place, *row.tolist(), self.failures.get(indices, "")])


def check_suffix(path: PathLike) -> None:
    if Path(path).suffix.lower() not in SUFFIXES:
        raise InputError(f"{path}: a sweep is written as HDF5 or CSV; end the name in .h5 or .csv")


def load_sweep(path: PathLike) -> Sweep:
    """Read a sweep's HDF5 file."""
    with storage.reading(path, FORMAT) as file:
        values = storage.read_entries(file, FORMAT)
        named = zip(values["keys"].split("\n"), values["units"].split("\n"), strict=True)
        axes = tuple(Axis(key, values[f"axes/{key}"], unit) for key, unit in named)
        failure, reasons = values["failure"], values["reasons"].split("\n")
        failures = {tuple(at): reasons[failure[tuple(at)] - 1] for at in np.argwhere(failure).tolist()}
        return storage.unflatten(Sweep, values, axes=axes, failures=failures, resumed=0)
