"""A finished design, and its file."""

from dataclasses import dataclass, field
from typing import Any

from .compiled import Array
from .lab.load import parse_lab
from .lab.schema import Lab
from .law import Gains, Signals
from .results import IdealPerformance, Performance
from .storage import (
    Entry,
    Format,
    PathLike,
    checksum,
    flatten,
    nested,
    read_entries,
    reading,
    replacing,
    stored,
    unflatten,
    write_entries,
)

FORMAT = Format("gain tables", 1, "make it again with `levitangle design`")


@dataclass(frozen=True)
class Waveforms:
    """What the drives must do for the gains to hold. Row b of n is for phase b / n."""

    period: float = stored("s", "the common period of the drives")
    cycles: int = stored("1", "cycles of the faster drive in one period")
    coupling: Array = stored("Omega0", "g(t)")
    trap_power: Array = stored("1", "p(t), relative to the unmodulated trap")
    distance: Array | None = stored("m", "the R(t) that gives g(t)")
    parked_coupling: float = stored("Omega0", "g while the modulation is off")
    parked_distance: float | None = stored("m", "R while the modulation is off")


@dataclass(frozen=True)
class GainTables:
    """Everything that a back end needs to run a lab, and what to expect when it does.

    Attributes:
        periodic: the gains that entangle, valid only while the modulation runs.
        cooling: static gains, valid only while it is parked.
        ideal: the paper's continuous loop without delay.
        predicted: the sampled loop under `periodic`.
        cooled: the sampled loop under `cooling`.
    """

    lab: Lab = field(metadata={"nested": False})
    omega0: float = stored("rad/s", "particle 1's angular trap frequency")
    sample_time: float = stored("s", "the time between samples, h")
    delay: float = stored("s", "from the end of a sample to the start of its force")
    states: tuple[str, ...] = stored("", "the states' names, one a line")
    warnings: tuple[str, ...] = stored("", "what the design warned of, one a line")
    signals: Signals = nested()
    drive: Waveforms = nested()
    periodic: Gains = nested()
    cooling: Gains = nested()
    ideal: IdealPerformance = nested()
    predicted: Performance = nested()
    cooled: Performance = nested()

    def __repr__(self) -> str:
        return f"<GainTables of {self.lab.name}: predicted mean E_N {self.predicted.unconditional.mean:+.4f}>"

    @property
    def checksum(self) -> str:
        """SHA-256 of the contents, as the file holds it."""
        return checksum({name: entry.value for name, entry in entries(self).items()})

    def save(self, path: PathLike) -> None:
        """Write one HDF5 file, atomically."""
        import h5py

        with replacing(path) as temporary, h5py.File(temporary, "w") as file:
            write_entries(file, FORMAT, entries(self))


def load_tables(path: PathLike) -> GainTables:
    """Read what `GainTables.save` wrote, and verify its checksum."""
    with reading(path, FORMAT) as file:
        return read_tables(file)


def entries(tables: GainTables) -> dict[str, Entry]:
    """All that a file of `tables` holds, by name."""
    return flatten(tables) | {
        "lab/name": Entry(tables.lab.name, "", "the lab file's name"),
        "lab/text": Entry(tables.lab.text, "", "the lab file, with any overrides written in"),
    }


def read_tables(group: Any) -> GainTables:
    """Tables from an open HDF5 file or group."""
    values = read_entries(group, FORMAT)
    return unflatten(GainTables, values, lab=parse_lab(values["lab/text"], values["lab/name"]))
