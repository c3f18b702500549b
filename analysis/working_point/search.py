"""Searches along the drive frequency and the EPR angle.

The labs in a search are changed in memory, so their `text` is stale.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np

from ...controller.drive import Drive
from ...controller.entanglement import Entanglement
from ...controller.errors import LevitangleError
from ...controller.ideal import IdealLoop
from ...controller.lab.schema import Lab, checked
from ...controller.particles import particle
from ...controller.regulator import regulate

State: TypeAlias = Literal["conditional", "unconditional"]
Target: TypeAlias = Literal["mean", "peak"]
Score: TypeAlias = Callable[[Lab], float]

UNSOLVED = -100.0  # the score of a lab without a solution: below any E_N, yet finite for the optimisers


@dataclass(frozen=True)
class Objective:
    """E_N of a lab's ideal loop, as a `Score`."""

    state: State = "unconditional"
    target: Target = "mean"
    tolerance: float = 1e-7

    def __call__(self, lab: Lab) -> float:
        try:
            with np.errstate(all="ignore"):
                loop = IdealLoop(checked(lab), self.tolerance)
                covariance = loop.filter.X if self.state == "conditional" else regulate(loop).covariance
                value = getattr(Entanglement.of(covariance, self.tolerance), self.target)
        except (LevitangleError, np.linalg.LinAlgError):
            return UNSOLVED
        return value if math.isfinite(value) else UNSOLVED


def changed(lab: Lab, section: str, **values: Any) -> Lab:
    """`lab` with keys of one section set, in SI."""
    return dataclasses.replace(lab, **{section: getattr(lab, section).model_copy(update=values)})


def drive_of(lab: Lab) -> Drive:
    return Drive(lab, (particle(lab, 0), particle(lab, 1)))


def at_frequency(lab: Lab, frequency: float) -> Lab:
    """`lab` driven at `frequency`, in units of Omega0."""
    return changed(lab, "coupling", frequency=float(frequency) * lab.omega0)


def resonances(lab: Lab) -> list[float]:
    """The drive frequencies at which a mode is squeezed, in Omega0; the main one first. None for an unstable pair."""
    drive = drive_of(lab)
    squares = drive.mode_frequencies_squared(drive.interaction.mean)
    if min(squares) < 1e-6:
        return []
    common, differential = map(math.sqrt, squares)
    by_coupling = [2 * differential / order for order in (1, 2, 3)] if drive.interaction.modulated else []
    by_trap = [2 * mode / drive.ratio for mode in (differential, common)] if drive.pumps else []
    return [*by_coupling, *by_trap, common + differential]


def climb(
    function: Callable[[float], float], trials: Iterable[float], precision: float, hills: int = 1
) -> tuple[float, float]:
    """The best x and its value: try each of `trials`, then refine the highest `hills` between their neighbours."""
    from scipy.optimize import minimize_scalar

    x = np.unique(np.round(list(trials), 12))
    y = np.array([function(trial) for trial in x.tolist()])
    around = np.pad(y, 1, constant_values=-np.inf)
    tops = np.flatnonzero((y >= around[:-2]) & (y >= around[2:]) & (y > UNSOLVED))
    found = [(float(y.max()), float(x[y.argmax()]))]
    for top in tops[np.argsort(-y[tops], kind="stable")][:hills]:
        bounds = x[max(0, top - 1)], x[min(len(x) - 1, top + 1)]
        refined: Any = minimize_scalar(
            lambda at: -function(at), bounds=bounds, method="bounded", options={"xatol": precision}
        )
        found.append((-float(refined.fun), float(refined.x)))
    value, best = max(found)
    return best, value


def best_frequency(lab: Lab, score: Score, band: tuple[float, float]) -> Lab:
    """`lab` at the best drive frequency within `band`, in Omega0, however narrow its resonances are."""
    low, high = band
    steps = np.geomspace(low, high, 8 + math.ceil(math.log(high / low) / 0.05))
    beside = np.outer(resonances(lab), [0.98, 0.998, 1, 1.002, 1.02]).ravel()
    trials = [trial for trial in (*steps, *beside, drive_of(lab).frequency) if low <= trial <= high]
    return at_frequency(lab, climb(lambda trial: score(at_frequency(lab, trial)), trials, 1e-5 * high, hills=3)[0])


def nearby_frequency(lab: Lab, score: Score, band: tuple[float, float]) -> Lab:
    """As `best_frequency`, but only near the present one, for a score that takes long."""
    trials = np.clip(drive_of(lab).frequency * np.array([0.9, 0.99, 1, 1.01, 1.1]), *band)
    return at_frequency(lab, climb(lambda trial: score(at_frequency(lab, trial)), trials, 1e-3 * trials[2])[0])


def best_angle(lab: Lab, score: Score) -> Lab:
    """`lab` at the best EPR angle."""
    trials = np.radians(np.arange(-105, 286, 15))  # a full turn, and a step beyond each end
    theta, _ = climb(lambda at: score(changed(lab, "regulator", theta=at)), trials, 1e-4, hills=2)
    return changed(lab, "regulator", theta=theta)
