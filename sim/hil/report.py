"""What an acceptance test found."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from ...controller.tables import GainTables
from ...hardware.wiring import Wiring
from ..run import Run


class Result(StrEnum):
    PASS = "pass"
    FAIL = "FAIL"
    SKIPPED = "skipped"


class Check(NamedTuple):
    name: str
    result: Result
    detail: str


@dataclass
class Report:
    """The checks in the order run, and the measurements behind them, as far as the test got.

    Attributes:
        amplitudes: for the hot start and each fault, pairs of seconds since it began and the largest |X| meanwhile.
        bound: the |X| at which a particle leaves the ADC's range, in zero-point lengths.
    """

    tables: GainTables
    backend: str
    bound: float
    checks: list[Check] = field(default_factory=list)
    wiring: Wiring | None = None
    run: Run | None = None
    amplitudes: dict[str, list[tuple[float, float]]] = field(default_factory=dict)

    @property
    def passed(self) -> bool:
        return bool(self.checks) and not self.reasons

    @property
    def reasons(self) -> list[str]:
        return [f"{check.name}: {check.detail}" for check in self.checks if check.result is Result.FAIL]
