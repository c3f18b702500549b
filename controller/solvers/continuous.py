"""Periodic Riccati and Lyapunov differential equations, with the step size under error control."""

import math

import numpy as np
from numpy.typing import NDArray

from ..compiled import Array
from ..errors import NoSolutionError
from . import maps
from .fixed_point import Form, Orbit, PeriodicSolution, explain, find_orbit
from .hamiltonian import Coefficients, Hamiltonian, fit
from .magnus import integrate

_MOST_SEGMENTS = 4096  # of the first grid, unless more points are asked for
_MOST_STEPS = 1 << 22
_WORST_ERROR = 1e-6  # accepted, and reported, where rounding keeps the tolerance out of reach
_GAIN_PER_HALVING = 10  # assumed in the error estimate; the method gains 64 once it converges


def solve(
    coefficients: Coefficients, period: float, points: int, form: Form, rtol: float, panels: int = 4
) -> PeriodicSolution:
    """The stabilising periodic X at the phases k / points. The coefficients are first sampled on `panels` panels.

    In the filter and Lyapunov forms dX/dt = A X + X A' + Q - X G X; in the control form
    -dX/dt = A' X + X A + Q - X G X, which is the filter form of A' with time reversed.
    """

    def forward(phases: Array) -> tuple[Array, Array, Array]:
        if form != "control":
            return coefficients(phases)
        a, g, q = coefficients(1 - phases)
        return a.mT, g, q

    hamiltonian = fit(forward, period, max(panels, points // 32), rtol / 10)
    knots, wanted = _grid(hamiltonian, points)
    found = _refine(hamiltonian, knots, form, rtol)
    if found is None:
        raise explain(form, lambda: _refine(_fully_weighted(hamiltonian), knots, form, 1e-3) is not None)
    orbit, error = found
    x = orbit.path[wanted[:0:-1] if form == "control" else wanted[:-1]] * hamiltonian.units
    return PeriodicSolution(x, orbit.residual, error, orbit.monodromy)


def propagate(coefficients: Coefficients, period: float, starts: Array, span: float) -> tuple[Array, Array]:
    """Transition matrices and gathered noise of dx = A x dt + noise(Q), from each start over `span`.

    Both are phases. G must be zero.
    """
    hamiltonian = fit(coefficients, period, 4, 1e-13)
    steps = max(1, math.ceil(span * len(hamiltonian.series)))
    coarse = integrate(hamiltonian, starts, starts + span, steps)
    while steps * len(starts) <= _MOST_STEPS:
        steps *= 2
        fine = integrate(hamiltonian, starts, starts + span, steps)
        if (np.abs(fine - coarse).max(axis=(0, 2, 3)) <= 1e-10 * np.abs(fine).max(axis=(0, 2, 3))).all():
            scales = np.sqrt(np.diag(hamiltonian.units))
            return fine[:, maps.TRANSITION] * (scales[:, None] / scales), fine[:, maps.NOISE] * hamiltonian.units
        coarse = fine
    raise NoSolutionError("the model is too stiff to integrate over one sample; remove its fastest bandwidth")


def _grid(hamiltonian: Hamiltonian, points: int) -> tuple[Array, NDArray[np.intp]]:
    """The ends of the segments, and the indices among them of k / points for k from 0 to points."""
    least = min(max(16, hamiltonian.rate / 2, 2 * len(hamiltonian.series)), _MOST_SEGMENTS)
    stride = math.ceil(least / points)
    stride += stride * points % 2
    knots = np.arange(points * stride + 1) / (points * stride)
    if not hamiltonian.refined:
        return knots, np.arange(0, len(knots), stride)
    merged = np.union1d(knots, hamiltonian.edges)
    return merged, np.searchsorted(merged, knots[::stride])


def _refine(hamiltonian: Hamiltonian, knots: Array, form: Form, rtol: float) -> tuple[Orbit, float] | None:
    """Halve the steps until the solution stops changing. None if there is no solution."""
    # The first comparison is with every other knot, which costs half a pass rather than two.
    stride = 1 if hamiltonian.refined else 2
    coarse = _orbit(hamiltonian, knots[::stride], 1, form, None)
    steps, previous = 2 // stride, math.inf
    while steps * len(knots) <= 2 * _MOST_STEPS:
        fine = _orbit(hamiltonian, knots, steps, form, coarse)
        if fine is not None and coarse is not None:
            common = np.ascontiguousarray(fine.path[::stride])
            error = maps.distance(common, coarse.path, fine.scale) / _GAIN_PER_HALVING
            resolved = steps * len(knots) > hamiltonian.rate
            if error <= rtol or (resolved and previous / 2 < error < _WORST_ERROR):
                return fine, error
            previous = error
        elif fine is coarse and (not hamiltonian.varying.size or steps * len(knots) > 2 * hamiltonian.rate):
            return None  # twice no solution, at steps too short to be the cause
        coarse, stride, steps = fine, 1, 2 * steps
    raise NoSolutionError(
        f"no convergence within {_MOST_STEPS:,} steps a period: the problem is too stiff, or too close to having "
        "no stabilising solution; raise R or shorten the period"
    )


def _orbit(hamiltonian: Hamiltonian, knots: Array, steps: int, form: Form, near: Orbit | None) -> Orbit | None:
    n = len(hamiltonian.units)
    starts, ends = np.ascontiguousarray(knots[:-1]), np.ascontiguousarray(knots[1:])
    if hamiltonian.varying.size:
        segments = integrate(hamiltonian, starts, ends, steps)
    else:  # equal segments of a constant problem
        segments = np.repeat(integrate(hamiltonian, starts[:1], ends[:1], steps), len(starts), axis=0)
    work = maps.scratch(n)

    def sweep(path: Array, total: Array) -> None:
        maps.sweep(segments, path, total, work)

    orbit = find_orbit(sweep, len(segments), n, form, None if near is None else near.path[0], 1.0, hamiltonian.rate)
    if orbit is not None and form != "lyapunov" and _escapes(orbit.path, segments, work):
        return None
    return orbit


def _escapes(path: Array, segments: Array, work: Array) -> bool:
    """Whether X passes through infinity between knots, as it can under an indefinite Q. Maps step across that."""
    suspect = np.empty(len(segments), dtype=np.bool_)
    if not maps.may_escape(path, segments, suspect, work):
        return False
    x = path[:-1][suspect]
    try:  # a positive semidefinite X cannot escape
        np.linalg.cholesky(x + 1e-9 * np.abs(x).max() * np.eye(x.shape[1]))
    except np.linalg.LinAlgError:
        return bool(np.linalg.eigvals(x @ segments[suspect, maps.INFORMATION]).real.min() < -1)
    return False


def _fully_weighted(hamiltonian: Hamiltonian) -> Hamiltonian:
    """The same problem, with Q replaced by the identity."""
    n = len(hamiltonian.units)
    constant = hamiltonian.constant.copy()
    constant[n:, :n] = np.eye(n)
    row, column = np.divmod(hamiltonian.varying, 2 * n)
    kept = (row < n) | (column >= n)
    series = np.ascontiguousarray(hamiltonian.series[:, kept])
    return hamiltonian._replace(constant=constant, varying=hamiltonian.varying[kept], series=series)
