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
    cost: Array  # as `Loop.close` takes it
    cost_to_go: PeriodicSolution
    covariance: Array  # of the true (X1, P1, X2, P2), a table over the phase
    force_variance: Array  # of u / Omega0, a table over the phase with a column for each particle

    @property
    def force_rms(self) -> float:
        return math.sqrt(max(0.0, self.force_variance.mean()))


class Loop(Protocol):
    """A plant under its Kalman filter, waiting for a regulator."""

    model: Model
    force_limit: Array | None  # the u / Omega0 at which each output clips, if the loop has outputs

    def close(self, cost: Array, effort: float) -> ClosedLoop:
        """Minimise the mean of x' cost x + effort u' u, with `cost` a table over the phase, on (X1, P1, X2, P2).

        For a loop with a `force_limit`, `cost` may have two more rows and columns: a surcharge on u, in efforts.
        """
        ...
