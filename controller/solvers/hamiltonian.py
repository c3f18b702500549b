"""A periodic Riccati equation as data that compiled code can evaluate at any time.

Over the phase s in [0, 1), the equation dX/ds = A X + X A' + Q - X G X has the Hamiltonian
[[-A', G], [Q, A]]. Its varying entries are fitted by Chebyshev panels, halved where the fit is poor, which
also pins down jumps and kinks. The caller's functions are then never called again, however many steps it takes.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..compiled import Array, kernel
from ..errors import NoSolutionError

Coefficients: TypeAlias = Callable[[Array], tuple[Array, Array, Array]]
"""From phases to (A, G, Q), each constant or stacked along the phases. Rates are per unit of time."""

TERMS = 17
_MOST_PANELS = 1 << 14
_NODES = (1 - np.cos(np.pi * np.arange(TERMS) / (TERMS - 1))) / 2
_TO_SERIES = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * _NODES - 1, TERMS - 1))


class Hamiltonian(NamedTuple):
    """The balanced Hamiltonian per unit of phase. The caller's X is the balanced one times `units`."""

    constant: Array  # (2n, 2n), zero at the varying entries
    varying: NDArray[np.int64]  # their flat indices
    series: Array  # (panels, varying, TERMS)
    edges: Array  # of the panels, from 0 to 1
    units: Array  # (n, n): the outer product of the states' scales
    rate: float  # a bound on the norm
    refined: bool  # whether any panel was halved, so that steps should end on the edges


def fit(coefficients: Coefficients, period: float, panels: int, tolerance: float) -> Hamiltonian:
    """Fit `coefficients` to a relative `tolerance`, starting from equal panels."""
    starts, width = np.arange(panels) / panels, 1 / panels
    accepted: list[tuple[Array, Array]] = []
    peak = np.zeros(1)
    while True:
        values = _assemble(*coefficients((starts[:, None] + width * _NODES).ravel()), len(starts) * TERMS)
        n = values.shape[1] // 2
        peak = np.maximum(peak, np.abs(values).max(axis=0))
        series = _TO_SERIES @ values.reshape(len(starts), TERMS, -1)
        poor = np.empty(len(starts), dtype=np.bool_)
        # A very narrow panel matters in proportion to its width; that is what ends the search for a jump.
        _find_poor(series, peak, tolerance / min(1.0, 100 * width), poor)
        if not poor.any():
            accepted.append((starts, series))
            break
        accepted.append((starts[~poor], series[~poor]))
        width /= 2
        starts = np.concatenate([starts[poor], starts[poor] + width])
        if len(starts) > max(_MOST_PANELS, panels):
            raise NoSolutionError(
                "the coefficients are too rough to integrate; they must be piecewise smooth functions of time"
            )
    if len(accepted) > 1:
        starts, series = (np.concatenate(part) for part in zip(*accepted, strict=True))
        order = np.argsort(starts)
        starts, series = starts[order], series[order]

    peak *= period
    scales = np.ones(2 * n)
    rate = _balance(peak, scales)
    series *= (period * scales / scales[:, None]).ravel()
    constant, moves = np.empty((2 * n, 2 * n)), np.empty(4 * n * n, dtype=np.bool_)
    _split(series, constant, moves)
    varying = np.flatnonzero(moves)
    series = np.ascontiguousarray(series[:, :, varying].transpose(0, 2, 1))
    units = scales[n:, None] * scales[n:]
    return Hamiltonian(constant, varying, series, np.append(starts, 1.0), units, rate, len(accepted) > 1)


def _assemble(a: Array, g: Array, q: Array, count: int) -> Array:
    n = a.shape[-1]
    values = np.empty((count, 2 * n, 2 * n))
    values[:, :n, :n], values[:, :n, n:] = -a.mT, g
    values[:, n:, :n], values[:, n:, n:] = q, a
    return values


@kernel
def _find_poor(series: Array, peak: Array, tolerance: float, poor: NDArray[np.bool_]) -> None:
    """Mark the panels whose last terms matter: to their entry, and above the rounding of its n x n block."""
    n = len(peak) // 2
    for panel in range(len(poor)):
        poor[panel] = False
    for top in (0, n):
        for left in (0, n):
            rounding = 0.0
            for i in range(top, top + n):
                for j in range(left, left + n):
                    rounding = max(rounding, 1e-14 * peak[i, j])
            for panel in range(len(poor)):
                for i in range(top, top + n):
                    for j in range(left, left + n):
                        entry = 2 * n * i + j
                        tail = abs(series[panel, TERMS - 1, entry]) + abs(series[panel, TERMS - 2, entry])
                        if tail > tolerance * peak[i, j] + rounding:
                            poor[panel] = True


@kernel
def _split(series: Array, constant: Array, moves: NDArray[np.bool_]) -> None:
    """Tell the varying entries from those that are constant but for rounding."""
    for entry in range(len(moves)):
        level, change = series[0, 0, entry], 0.0
        for panel in range(len(series)):
            change = max(change, abs(series[panel, 0, entry] - level))
            for term in range(1, TERMS):
                change = max(change, abs(series[panel, term, entry]))
        moves[entry] = change > 4e-15 * abs(level)
        constant.flat[entry] = 0.0 if moves[entry] else level


@kernel
def _balance(peak: Array, scales: Array) -> float:
    """Scale each state by a power of two, and its costate by the inverse, to even out `peak`; return its norm.

    This makes the step size and the pivoting independent of the units of the states.
    """
    n = len(peak) // 2
    for _ in range(100):
        settled = True
        for i in range(n, 2 * n):
            row = column = 1.0 + peak[i, i]
            for j in range(2 * n):
                if j != i:
                    row += peak[i, j] * scales[j] / scales[i]
                    column += peak[j, i] * scales[i] / scales[j]
            factor = 2.0 ** np.trunc(0.25 * np.log2(row / column))
            if factor != 1.0:
                scales[i] *= factor
                scales[i - n] /= factor
                settled = False
        if settled:
            break
    norm = 0.0
    for i in range(2 * n):
        row = 0.0
        for j in range(2 * n):
            row += peak[i, j] * scales[j] / scales[i]
        norm = max(norm, row)
    return norm
