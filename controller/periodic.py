"""Smooth periodic functions, held as tables: row k of n is the value at phase k / n of the period."""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from .compiled import Array, kernel
from .errors import NoSolutionError

T = TypeVar("T")
_STENCIL = 12
_BINOMIALS = tuple(
    float((-1) ** k * math.comb(_STENCIL - 1, k)) / math.factorial(_STENCIL - 1) for k in range(_STENCIL)
)
_DIFFERENCE = tuple(float((-1) ** k * math.comb(_STENCIL, k)) for k in range(_STENCIL + 1))
_MIDPOINT_ERROR = math.prod(k + 0.5 for k in range(_STENCIL // 2)) ** 2 / math.factorial(_STENCIL)
_MOST_POINTS = 1 << 19


def grid(points: int) -> Array:
    """The phases of a table's rows."""
    return np.arange(points) / points


def power_of_two(at_least: float) -> int:
    return 1 << max(0, math.ceil(math.log2(at_least)))


def interpolate(table: Array, phases: Array) -> Array:
    """The tabulated function at any phases, from the twelve nearest rows."""
    rows = np.array(table, dtype=float, order="C").reshape(len(table), -1)
    out = np.zeros((len(phases), rows.shape[1]))
    _interpolate(rows, np.array(phases, dtype=float), out)
    return out.reshape(len(phases), *table.shape[1:])


@kernel
def _interpolate(rows: Array, phases: Array, out: Array) -> None:
    for k in range(len(phases)):
        position = phases[k] * len(rows)
        first = int(np.floor(position)) - (_STENCIL // 2 - 1)
        x = position - first
        nodal = -1.0
        for j in range(_STENCIL):
            nodal *= x - j
        row = first % len(rows)
        for j in range(_STENCIL):
            weight = 1.0 if x == j else nodal * _BINOMIALS[j] / (x - j)
            for column in range(rows.shape[1]):
                out[k, column] += weight * rows[row, column]
            row = row + 1 if row + 1 < len(rows) else 0


def roughness(table: Array) -> float:
    """An estimate of the error of `interpolate`, relative to the table's largest entry."""
    return _roughness(np.array(table, dtype=float, order="C").reshape(len(table), -1))


@kernel
def _roughness(rows: Array) -> float:
    worst, peak = 0.0, 1e-300
    for k in range(len(rows)):
        for column in range(rows.shape[1]):
            difference, row = 0.0, k
            for j in range(_STENCIL + 1):
                difference += _DIFFERENCE[j] * rows[row, column]
                row = row + 1 if row + 1 < len(rows) else 0
            worst, peak = max(worst, abs(difference)), max(peak, abs(rows[k, column]))
    return _MIDPOINT_ERROR * worst / peak


def resolve(compute: Callable[[int], T], table_of: Callable[[T], Array], points: int, tolerance: float) -> T:
    """`compute(points)`, with the points doubled until its table interpolates to a relative `tolerance`."""
    while points <= _MOST_POINTS:
        result = compute(points)
        if roughness(table_of(result)) <= tolerance:
            return result
        points *= 2
    raise NoSolutionError("the solution varies too sharply over the period to tabulate; reduce the modulation")


def close_ratio(x: float, least: int, most: int, tolerance: float) -> tuple[int, int]:
    """Coprime p > 0 and n with p / n near x: the smallest n from `least` that is within a relative `tolerance`,
    or else the nearest up to `most` (or up to 1 / x, if that is more).

    Steps of p / n visit each of the phases k / n once, so a problem that never repeats becomes a periodic one.
    """
    n = np.arange(least, max(most, 2 * least, math.ceil(1 / x)) + 1)
    p = np.maximum(1, np.rint(x * n).astype(np.int64))
    error = np.where(np.gcd(p, n) == 1, np.abs(p / (x * n) - 1), np.inf)
    best = np.argmax(error <= tolerance) if error.min() <= tolerance else np.argmin(error)
    return int(p[best]), int(n[best])
