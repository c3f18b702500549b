"""A stretch of time in which neither the state nor the tables change. Data of two stretches are never mixed."""

from dataclasses import dataclass

from ...controller.law import Gains
from ...controller.results import Performance
from ...controller.tables import GainTables

_SETTLING = 10  # times the loop's slowest decay time
_HOT_START = 4  # times as long, since cooling may begin far from the steady state


@dataclass(frozen=True, eq=False)
class Stretch:
    """Two stretches are never equal, even under the same tables.

    Attributes:
        mode: idle, cooling, entangling, tripped, or inherited: cooling under the gains of an earlier program.
        tables: those whose gains run. A retuning leaves the cooling gains alone, so these may not be the latest.
    """

    mode: str
    tables: GainTables

    @property
    def steady(self) -> bool:
        """Whether the tables describe what the particles do."""
        return self.mode in ("cooling", "entangling")

    @property
    def gains(self) -> Gains:
        return self.tables.periodic if self.mode == "entangling" else self.tables.cooling

    @property
    def expected(self) -> Performance:
        return self.tables.predicted if self.mode == "entangling" else self.tables.cooled

    @property
    def memory(self) -> float:
        """The decay time of the loop's slowest mechanical mode, in seconds."""
        return self.expected.decay_time(self.tables.states) / self.tables.omega0

    @property
    def settling(self) -> float:
        """Seconds from its start until the data count. After a trip it is the transient that matters."""
        return {"entangling": 1, "cooling": _HOT_START}.get(self.mode, 0) * _SETTLING * self.memory
