"""Solving the points of a sweep."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from ...controller.compiled import Array
from ...controller.entanglement import Entanglement
from ...controller.errors import InputError, NoSolutionError
from ...controller.ideal import IdealLoop
from ...controller.lab.schema import Lab
from ...controller.regulator import regulate
from .grid import Grid

T = TypeVar("T")
R = TypeVar("R")

_TOLERANCE = 1e-6  # relative, on the covariance of a mildly squeezed state
_MILD_VARIANCE = 12.0
_FINEST = 1e-11


class Outcome(NamedTuple):
    """What is known at a point. The rest is NaN, and `failure` says why, unless it was not asked for."""

    conditional_mean: float = math.nan
    conditional_peak: float = math.nan
    unconditional_mean: float = math.nan
    unconditional_peak: float = math.nan
    force_rms: float = math.nan
    failure: str = ""


@dataclass(frozen=True)
class PointSolver:
    """From the numbers of points to their outcomes. It pickles, so any process can run it."""

    grid: Grid
    regulated: bool

    def __call__(self, points: Sequence[int]) -> list[Outcome]:
        return _solve_all([_attempt(self.grid.lab, point) for point in points], self.regulated)


def solve(lab: Lab, regulated: bool) -> Outcome:
    """E_N of the ideal loop, its mean to 1e-5 or better: conditional and, if `regulated`, unconditional."""
    return _solve_all([lab], regulated)[0]


def _solve_all(labs: list[Lab | str], regulated: bool) -> list[Outcome]:
    """A stage at a time, which keeps its code in the processor's cache and saves a fifth of the time."""
    with np.errstate(all="ignore"):
        loops = [_attempt(_filtered, lab) for lab in labs]
        return [_outcome(loop, regulated) for loop in loops]


def _outcome(loop: IdealLoop | str, regulated: bool) -> Outcome:
    conditional = _attempt(lambda loop: _summary(loop.filter.X), loop)
    if isinstance(conditional, str):
        return Outcome(failure=conditional)
    closed = _attempt(_closed, loop) if regulated else ""
    return Outcome(*conditional, failure=closed) if isinstance(closed, str) else Outcome(*conditional, *closed)


def _attempt(stage: Callable[[T], R], given: T | str) -> R | str:
    """The stage's result, or the reason why it, or an earlier one, has none."""
    if isinstance(given, str):
        return given
    try:
        return stage(given)
    except InputError as error:
        return f"refused: {error}"
    except NoSolutionError as error:
        return f"unsolved: {error}"
    except (np.linalg.LinAlgError, ArithmeticError):
        return "unsolved: the state is beyond double precision"


def _closed(loop: IdealLoop) -> tuple[float, float, float]:
    closed = regulate(loop)
    return *_summary(closed.covariance), closed.force_rms


def _filtered(lab: Lab) -> IdealLoop:
    """A wide state needs more digits: E_N rests on the smallest variance, which goes as one over the largest."""
    loop = IdealLoop(lab, _TOLERANCE)
    widest = float(loop.filter.X[:, :4, :4].max())
    return loop if widest < _MILD_VARIANCE else IdealLoop(lab, max(_FINEST, _TOLERANCE / widest**2))


def _summary(covariance: Array) -> tuple[float, float]:
    state = Entanglement.of(covariance, _TOLERANCE / 10)
    if not math.isfinite(state.mean + state.peak):
        raise FloatingPointError
    return state.mean, state.peak
