"""Riccati maps across intervals of phase, by sixth-order Magnus steps.

The method (Blanes, Casas and Ros) is exact for constant coefficients, however stiff, and keeps the
symplectic structure that makes X symmetric.
"""

import numpy as np
from numpy.typing import NDArray

from ..compiled import Array, kernel, subroutine
from .hamiltonian import TERMS, Hamiltonian
from .maps import INFORMATION, NOISE, TRANSITION, append, scratch
from .small import add_symmetrised, combine, copy, multiply, set_identity, solve, transpose

_GAUSS_OFFSET = 0.15**0.5
_TAYLOR = tuple(1 / float(np.prod(np.arange(1.0, k + 1))) for k in range(13))
_TAYLOR_NORM = 0.4  # up to this norm, 13 terms reach the rounding error


def integrate(hamiltonian: Hamiltonian, starts: Array, ends: Array, steps: int) -> Array:
    """The map of each interval, from `steps` equal steps. Phases outside [0, 1) wrap round."""
    n = len(hamiltonian.units)
    out = np.empty((len(starts), 3, n, n))
    work = np.empty((7, 2 * n, 2 * n)), np.empty((3, n, n)), scratch(n)
    _integrate(*hamiltonian[:4], starts, ends, steps, out, *work)
    return out


@kernel
def _integrate(
    constant: Array,
    varying: NDArray[np.int64],
    series: Array,
    edges: Array,
    starts: Array,
    ends: Array,
    steps: int,
    out: Array,
    wide: Array,
    step: Array,
    work: Array,
) -> None:
    for k in range(len(starts)):
        h = (ends[k] - starts[k]) / steps
        for j in range(steps):
            for node in range(3):
                phase = starts[k] + h * (j + 0.5 + (node - 1) * _GAUSS_OFFSET)
                _evaluate(constant, varying, series, edges, phase - np.floor(phase), wide[node])
            _exponent(h, wide)
            _exponential_map(wide, step if j else out[k], work)
            if j:
                append(out[k], step, work)


@subroutine
def _evaluate(
    constant: Array, varying: NDArray[np.int64], series: Array, edges: Array, phase: float, out: Array
) -> None:
    panel, beyond = 0, len(series)
    while beyond - panel > 1:
        middle = (panel + beyond) // 2
        if phase < edges[middle]:
            beyond = middle
        else:
            panel = middle
    x = 2 * (phase - edges[panel]) / (edges[panel + 1] - edges[panel]) - 1
    copy(constant, out)
    for entry in range(len(varying)):
        before, chebyshev, total = 1.0, x, series[panel, entry, 0]
        for term in range(1, TERMS):
            total += series[panel, entry, term] * chebyshev
            before, chebyshev = chebyshev, 2 * x * chebyshev - before
        out.flat[varying[entry]] = total


@subroutine
def _commute(a: Array, b: Array, out: Array, spare: Array) -> None:
    multiply(a, b, out)
    multiply(b, a, spare)
    combine(1.0, out, -1.0, spare, out)


@subroutine
def _exponent(h: float, wide: Array) -> None:
    """From the Hamiltonian at the three Gauss nodes, wide[:3], to the step's exponent, wide[0]."""
    mean, slope, curve, left, right, inner, spare = wide[0], wide[1], wide[2], wide[3], wide[4], wide[5], wide[6]
    for i in range(mean.size):
        early, middle, late = mean.flat[i], slope.flat[i], curve.flat[i]
        mean.flat[i] = h * middle
        slope.flat[i] = h * (15**0.5 / 3) * (late - early)
        curve.flat[i] = h * (10 / 3) * (late - 2 * middle + early)
    _commute(mean, slope, left, spare)
    combine(2.0, curve, 1.0, left, inner)
    _commute(mean, inner, right, spare)
    for i in range(mean.size):
        left.flat[i] -= 20 * mean.flat[i] + curve.flat[i]
        right.flat[i] = slope.flat[i] - right.flat[i] * (1 / 60)
    _commute(left, right, inner, spare)
    for i in range(mean.size):
        mean.flat[i] += curve.flat[i] * (1 / 12) + inner.flat[i] * (1 / 240)


@subroutine
def _exponential_map(wide: Array, out: Array, work: Array) -> None:
    """The map of exp(wide[0]). A large exponent is halved first, and the map doubled, never the matrix."""
    x, x2, x3, x4, total, product = wide[0], wide[1], wide[2], wide[3], wide[4], wide[5]
    norm = 0.0
    for i in range(len(x)):
        row = 0.0
        for j in range(len(x)):
            row += abs(x[i, j])
        norm = max(norm, row)
    halvings, shrink = 0, 1.0
    while norm * shrink > _TAYLOR_NORM and halvings < 200:
        halvings, shrink = halvings + 1, shrink / 2
    for i in range(x.size):
        x.flat[i] *= shrink

    multiply(x, x, x2)
    multiply(x2, x, x3)
    multiply(x2, x2, x4)
    for i in range(x.size):
        product.flat[i] = _TAYLOR[12] * x4.flat[i]
    for k in (8, 4, 0):  # Horner's rule in x^4
        c1, c2, c3 = _TAYLOR[k + 1], _TAYLOR[k + 2], _TAYLOR[k + 3]
        for i in range(x.size):
            total.flat[i] = product.flat[i] + c1 * x.flat[i] + c2 * x2.flat[i] + c3 * x3.flat[i]
        for i in range(len(x)):
            total[i, i] += _TAYLOR[k]
        if k:
            multiply(x4, total, product)

    _to_map(total, out, work)
    for _ in range(halvings):
        append(out, out, work)


@subroutine
def _to_map(m: Array, out: Array, work: Array) -> None:
    """From a symplectic matrix to its map: F = M11^-T, G = M11^-1 M12, Q = M21 M11^-1."""
    n = len(m) // 2
    m11, m12, m21, inverse = work[0], work[1], work[2], work[3]
    for i in range(n):
        for j in range(n):
            m11[i, j], m12[i, j], m21[i, j] = m[i, j], m[i, n + j], m[n + i, j]
            out[INFORMATION, i, j] = out[NOISE, i, j] = 0.0
    set_identity(inverse, 1.0)
    solve(m11, inverse)
    transpose(inverse, out[TRANSITION])
    multiply(inverse, m12, m11)
    add_symmetrised(out[INFORMATION], m11, out[INFORMATION])
    multiply(m21, inverse, m11)
    add_symmetrised(out[NOISE], m11, out[NOISE])
