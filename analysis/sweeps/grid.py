"""The points of a sweep: its axes as typed, and the lab at each point."""

import copy
import dataclasses
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ...controller.compiled import Array
from ...controller.errors import InputError
from ...controller.lab import document, quantities, schema
from ...controller.lab.schema import Lab

MOST_AXES = 3
MOST_POINTS = 1_000_000
_MOST_PROBES = 1000
_FORM = 'write KEY=START:STOP:COUNT UNIT, as in "coupling.g1=0:0.1:50 Omega0"'


@dataclass(frozen=True)
class Axis:
    """A dotted key of the lab file, and the values that it takes, in `unit`."""

    key: str
    values: Array
    unit: str

    @classmethod
    def parse(cls, text: str) -> Self:
        """From "KEY=START:STOP:COUNT UNIT". Both ends are included, and a plain number has no unit.

        With the word `log` at the end, the steps are equal ratios.

        >>> Axis.parse("coupling.g0=-0.1:0.2:4 Omega0").values.tolist()
        [-0.1, 0.0, 0.1, 0.2]
        """
        key, _, written = (part.strip() for part in text.partition("="))
        written, logarithmic = re.subn(r"\slog$", "", written)
        try:
            if written.count(":") != 2 or not re.fullmatch(r"[\w.]+", key):
                raise InputError("is not a range")
            (start, first), (stop, second), (count, unit) = map(quantities.split, written.split(":"))
            if first or second:
                raise InputError("the unit comes once, at the end")
            if count < 1 or not count.is_integer():
                raise InputError("COUNT must be a whole number from 1")
            if count == 1 and start != stop:
                raise InputError("one point cannot include both ends")
            if not math.isfinite(stop - start):
                raise InputError("the range is too wide")
            if logarithmic and min(start, stop) <= 0:
                raise InputError("a log range must lie above zero")
        except InputError as error:
            raise InputError(f"--vary {text[:80]!r}: {str(error).partition(';')[0]}; {_FORM}") from None
        _limit(count)
        return cls(key, (np.geomspace if logarithmic else _spaced)(start, stop, int(count)), unit)

    @property
    def label(self) -> str:
        return f"{self.key} ({self.unit})" if self.unit else self.key

    def written(self, index: int) -> str:
        """One value, as a lab file would give it."""
        return f"{float(self.values[index])!r} {self.unit}".rstrip()


def _spaced(start: float, stop: float, count: int) -> Array:
    """Even steps without their rounding noise, so that a zero on the way is exactly zero."""
    values = np.linspace(start, stop, count)
    decimals = 14 - math.ceil(math.log10(max(abs(start), abs(stop), 1e-280)))
    values[1:-1] = [round(value, decimals) + 0.0 for value in values[1:-1].tolist()]
    return values


def _limit(points: float) -> None:
    if points > MOST_POINTS:
        raise InputError(f"--vary: {points:,.10g} points are over the limit of {MOST_POINTS:,}; lower the counts")


class Grid:
    """The labs of a sweep, numbered with the first axis outermost. Each is what `--set` would give.

    Making it refuses a key, unit or range that is wrong everywhere.
    """

    def __init__(self, text: str, vary: Iterable[str]) -> None:
        ranges = [vary] if isinstance(vary, str) else list(vary)
        if not 1 <= len(ranges) <= MOST_AXES:
            raise InputError(f"--vary: give it 1 to {MOST_AXES} times, not {len(ranges)}; {_FORM}")
        self.axes = tuple(map(Axis.parse, ranges))
        self.shape = tuple(len(axis.values) for axis in self.axes)
        self.size = math.prod(self.shape)
        _limit(self.size)
        keys = [axis.key for axis in self.axes]
        for key in keys:
            if keys.count(key) > 1:
                raise InputError(f"{key}: is varied twice; give each key one --vary")
        self.data = document.parse(text)
        self._sections = {key.partition(".")[0] for key in keys}
        self._moves_omega0 = any(key.startswith("particles.frequency") for key in keys)
        self._valid = self._find_valid()

    def lab(self, point: int) -> Lab:
        """Raises `InputError` where the lab file refuses the point's values."""
        tables = self._tables(self.indices(point))
        if self._moves_omega0:
            return schema.validate(self.data | tables)
        changed = {name: schema.read_section(name, table, self._valid.omega0) for name, table in tables.items()}
        return schema.checked(dataclasses.replace(self._valid, **changed))

    def indices(self, point: int) -> tuple[int, ...]:
        """A point's place along each axis."""
        indices = ()
        for count in reversed(self.shape):
            point, index = divmod(point, count)
            indices = (index, *indices)
        return indices

    def _tables(self, indices: Sequence[int]) -> dict[str, Any]:
        """The sections that vary, as parsed TOML."""
        tables = {name: _copied(self.data[name]) for name in self._sections if name in self.data}
        for axis, index in zip(self.axes, indices, strict=True):
            document.assign(tables, axis.key, axis.written(index))
        return tables

    def _find_valid(self) -> Lab:
        """A point that the lab file accepts. Zeros prove nothing, since a zero needs no unit."""
        choices = [np.flatnonzero(axis.values) if axis.values.any() else np.zeros(1, int) for axis in self.axes]
        shape = [len(choice) for choice in choices]
        size = math.prod(shape)
        scattered = np.random.default_rng(0).choice(size, min(size, _MOST_PROBES), replace=False)
        refusals = []
        for probe in (size - 1, 0, *scattered):
            indices = [choice[k] for choice, k in zip(choices, np.unravel_index(probe, shape), strict=True)]
            tables = self._tables(indices)
            try:
                return schema.validate(self.data | tables)
            except InputError as error:
                cause = str(error).partition(";")[0]
                if re.search("has no unit|is not a unit of", cause) and self._varies(cause.partition(":")[0]):
                    raise InputError(f"{cause}; {_FORM}") from None
                refusals.append(error)
        raise refusals[0]

    def _varies(self, key: str) -> bool:
        return any(axis.key.startswith(key) for axis in self.axes)


def _copied(table: Any) -> Any:
    """A deep copy, quickly in the usual case of a flat table."""
    if not isinstance(table, dict):
        return copy.deepcopy(table)
    return {key: copy.deepcopy(item) if isinstance(item, list | dict) else item for key, item in table.items()}
