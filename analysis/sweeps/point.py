"""One point of a sweep."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...controller.compiled import Array
from ...controller.entanglement import Entanglement
from ...controller.errors import InputError, NoSolutionError
from ...controller.ideal import IdealLoop
from ...controller.lab.schema import Lab
from ...controller.regulator import regulate
from .grid import Grid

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
    """From the number of a point to its outcome. It pickles, so any process can run it."""

    grid: Grid
    regulated: bool

    def __call__(self, point: int) -> Outcome:
        try:
            lab = self.grid.lab(point)
        except InputError as error:
            return Outcome(failure=f"refused: {error}")
        return solve(lab, self.regulated)


def solve(lab: Lab, regulated: bool) -> Outcome:
    """E_N of the ideal loop, its mean to 1e-5 or better: conditional and, if `regulated`, unconditional."""
    found: list[float] = []
    try:
        with np.errstate(all="ignore"):
            loop = _filtered(lab)
            found += _summary(loop.filter.X)
            if regulated:
                closed = regulate(loop)
                found += *_summary(closed.covariance), closed.force_rms
    except InputError as error:
        failure = f"refused: {error}"
    except NoSolutionError as error:
        failure = f"unsolved: {error}"
    except (np.linalg.LinAlgError, ArithmeticError):
        failure = "unsolved: the state is beyond double precision"
    else:
        failure = ""
    return Outcome._make([*found, *[math.nan] * (5 - len(found)), failure])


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
