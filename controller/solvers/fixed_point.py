"""The stabilising periodic solution of a Riccati recursion, or the reason that there is none."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..compiled import Array
from ..errors import NoSolutionError
from . import maps

Form: TypeAlias = Literal["control", "filter", "lyapunov"]
Sweep: TypeAlias = Callable[[Array, Array], None]
"""Carries path[0] through one period, as `maps.sweep(..., path, total, ...)` does."""

# Rounding alone moves a Riccati multiplier on the unit circle by about the root of the machine precision.
_MARGIN: dict[Form, float] = {"control": 1e-7, "filter": 1e-7, "lyapunov": 1e-12}
_ROUNDS = 12


@dataclass(frozen=True)
class PeriodicSolution:
    """A periodic solution, with the evidence for it.

    Attributes:
        X: the solution; the first axis is time.
        residual: relative mismatch after the equation carries X once round the period.
        error: estimated relative error of the time steps; 0 for a discrete equation.
    """

    X: Array
    residual: float
    error: float
    _monodromy: Array = field(repr=False)

    @property
    def multipliers(self) -> NDArray[np.complex128]:
        """Floquet multipliers of the closed loop (of A, for a Lyapunov equation), largest first.

        Any below about 1e-16 of the largest are lost in rounding.
        """
        values = np.linalg.eigvals(self._monodromy).astype(np.complex128)
        return values[np.argsort(-np.abs(values), kind="stable")]


@dataclass(frozen=True)
class Orbit:
    """A closed path, with its first point repeated at the end."""

    path: Array
    scale: Array
    residual: float
    monodromy: Array


def find_orbit(
    sweep: Sweep, steps: int, n: int, form: Form, guess: Array | None, size: float, pace: float = 1.0
) -> Orbit | None:
    """The stabilising orbit, or None. `size` is the rough magnitude of the solution, and `pace` bounds how far the
    system moves in a period: if that is little, so is a stable multiplier's distance from the unit circle.

    A start from zero keeps exact zeros, but misses an unstable mode that the weight does not see.
    A positive start finds the stabilising solution whenever there is one.
    """
    work = maps.scratch(n)
    for restart in range(1 if form == "lyapunov" else 2):
        orbit = _close(
            sweep, steps, size * np.eye(n) if restart else np.zeros((n, n)) if guess is None else guess, work
        )
        if orbit is not None and maps.contracts(orbit.monodromy, max(1e-12, _MARGIN[form] * min(1.0, pace)), work):
            return orbit
    return None


def _close(sweep: Sweep, steps: int, start: Array, work: Array) -> Orbit | None:
    """Sweep and correct in turn. Each correction is exact but for rounding, which the next one removes."""
    n = len(start)
    path, total, scale = np.empty((steps + 1, n, n)), np.empty((3, n, n)), np.empty(n)
    path[0] = start
    previous = np.inf
    for attempt in range(_ROUNDS):
        sweep(path, total)
        maps.measure(path, scale)
        residual = maps.distance(path[:1], path[-1:], scale)
        if attempt and (residual < 1e-13 or previous / 4 < residual < 1e-8):
            return Orbit(path, scale, residual, total[maps.TRANSITION])
        if not maps.close_path(path, total, work):
            return None
        previous = residual
    return None


def explain(form: Form, solvable_with_full_weight: Callable[[], bool]) -> NoSolutionError:
    """Why there is no solution. The callback says whether a positive definite weight would give one."""
    if form == "lyapunov":
        return NoSolutionError(
            "no steady solution: A has a Floquet multiplier on or outside the unit circle; add damping or feedback"
        )
    weight, acts, port, reaches, quality = (
        ("cost Q", "weigh", "input B", "reach", "stabilisable")
        if form == "control"
        else ("noise Q", "drive", "output C", "see", "detectable")
    )
    if solvable_with_full_weight():
        return NoSolutionError(
            f"no stabilising solution: the {weight} does not {acts} a mode on the stability boundary, "
            f"or is too far from positive semidefinite; make Q {acts} every undamped mode"
        )
    return NoSolutionError(
        f"no stabilising solution: the system is not {quality}, since the {port} does not {reaches} "
        f"an unstable or undamped mode (or too weakly for double precision); make it {reaches} that mode"
    )
