"""What the ideal and the sampled loop have in common: a regulator of any quadratic cost can close them."""

import math
from dataclasses import dataclass
from typing import Protocol

from .compiled import Array
from .model import Model
from .solvers.fixed_point import PeriodicSolution


@dataclass(frozen=True)
class ClosedLoop:
    """A loop closed by the regulator of one cost."""

    effort: float
    cost: Array  # P / Omega0 on (X1, P1, X2, P2), a table over the phase
    cost_to_go: PeriodicSolution
    covariance: Array  # of the true (X1, P1, X2, P2), a table over the phase
    force_variance: Array  # of u / Omega0, a table over the phase with a column for each particle

    @property
    def force_rms(self) -> float:
        return math.sqrt(max(0.0, self.force_variance.mean()))


class Loop(Protocol):
    """A plant under its Kalman filter, waiting for a regulator."""

    model: Model

    def close(self, cost: Array, effort: float) -> ClosedLoop:
        """Minimise the mean of x' cost x + effort u' u."""
        ...
