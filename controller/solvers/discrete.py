"""Periodic Riccati and Lyapunov recursions. Neither A nor R is ever inverted, so both may be singular."""

import numpy as np

from ..compiled import Array, kernel
from . import maps
from .fixed_point import Form, Orbit, PeriodicSolution, explain, find_orbit
from .maps import INFORMATION, TRANSITION, start_from
from .small import add_symmetrised, combine, copy, multiply, solve, transpose


def solve_riccati(a: Array, b: Array, q: Array, r: Array, s: Array, form: Form) -> PeriodicSolution:
    """The stabilising periodic X. Every argument is stacked along the steps.

    Control form:  X[k] = A' X[k+1] A + Q - (A' X[k+1] B + S) (R + B' X[k+1] B)^-1 (...)'.
    Filter form, with the output matrix C as `b`:  X[k+1] = A X[k] A' + Q - (A X[k] C' + S) (R + C X[k] C')^-1 (...)'.
    """
    if form == "control":
        a, b, q, r, s = a.mT[::-1], b.mT[::-1], q[::-1], r[::-1], s[::-1]
    a, c, q, r, s = (np.array(matrix, dtype=float, order="C") for matrix in (a, b, q, r, s))
    orbit = _orbit(a, c, q, r, s, form)
    if orbit is None:
        full = np.zeros_like(q) + _size(c, q, r) * np.eye(a.shape[1])
        raise explain(form, lambda: _orbit(a, c, full, r, np.zeros_like(s), form) is not None)
    x = orbit.path[:0:-1].copy() if form == "control" else orbit.path[:-1]
    return PeriodicSolution(x, orbit.residual, 0.0, orbit.monodromy)


def solve_lyapunov(a: Array, q: Array) -> PeriodicSolution:
    """The periodic X of X[k+1] = A X[k] A' + Q, for stable A."""
    steps, n, _ = a.shape
    nothing = np.zeros((steps, 0, n))
    return solve_riccati(a, nothing, q, np.zeros((steps, 0, 0)), nothing.mT, "lyapunov")


def _size(c: Array, q: Array, r: Array) -> float:
    """A rough magnitude of X."""
    reach = np.abs(c).max(initial=0.0) ** 2
    return float(np.abs(q).max() + (np.abs(r).max() / reach if reach else 0.0)) or 1.0


def _orbit(a: Array, c: Array, q: Array, r: Array, s: Array, form: Form) -> Orbit | None:
    steps, m, n = c.shape
    work = maps.scratch(n), np.empty((3, m, n)), np.empty((3, n, m)), np.empty((2, m, m))

    def sweep(path: Array, total: Array) -> None:
        _sweep(a, c, q, r, s, path, total, *work)

    return find_orbit(sweep, steps, n, form, None, _size(c, q, r))


@kernel
def _sweep(
    a: Array,
    c: Array,
    q: Array,
    r: Array,
    s: Array,
    path: Array,
    total: Array,
    square: Array,
    wide: Array,
    tall: Array,
    small: Array,
) -> None:
    """`maps.sweep` for the filter form. It works from R + C X C', which stays well conditioned as R -> 0."""
    closed, one, two, three = square[0], square[1], square[2], square[3]
    gain_t, seen, weighted = wide[0], wide[1], wide[2]
    gain, turned, cross = tall[0], tall[1], tall[2]
    innovation, spare = small[0], small[1]
    start_from(path[0], total)
    for k in range(len(a)):
        x = path[k]
        transpose(c[k], turned)
        multiply(x, turned, cross)
        multiply(c[k], cross, spare)
        add_symmetrised(r[k], spare, innovation)

        # The gain L = (A X C' + S) (R + C X C')^-1, and the closed loop A - L C.
        multiply(a[k], cross, gain)
        combine(1.0, gain, 1.0, s[k], gain)
        transpose(gain, gain_t)
        copy(innovation, spare)
        solve(spare, gain_t)
        transpose(gain_t, gain)
        multiply(gain, c[k], closed)
        combine(1.0, a[k], -1.0, closed, closed)

        # Joseph's form, in which an error of L is of second order.
        multiply(closed, x, one)
        transpose(closed, two)
        multiply(one, two, three)
        multiply(gain, r[k], cross)
        combine(1.0, cross, -2.0, s[k], cross)
        multiply(cross, gain_t, one)
        combine(1.0, three, 1.0, one, one)
        add_symmetrised(q[k], one, path[k + 1])

        multiply(c[k], total[TRANSITION], seen)
        copy(seen, weighted)
        solve(innovation, weighted)
        transpose(seen, turned)
        multiply(turned, weighted, one)
        add_symmetrised(total[INFORMATION], one, total[INFORMATION])
        multiply(closed, total[TRANSITION], one)
        copy(one, total[TRANSITION])
    copy(path[len(a)], total[maps.NOISE])
