"""What a design promises: the steady periodic state of a closed loop."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from .compiled import Array
from .entanglement import Entanglement
from .solvers.fixed_point import PeriodicSolution
from .storage import nested, stored


@dataclass(frozen=True)
class Convergence:
    """The evidence for one periodic Riccati solution."""

    residual: float = stored("1", "relative mismatch after one period")
    error: float = stored("1", "estimated relative error of the time steps")
    multipliers: NDArray[np.complex128] = stored("1", "Floquet multipliers of the closed loop over `span`")
    span: float = stored("1/Omega0", "the time after which the solved problem repeats")

    @classmethod
    def of(cls, solution: PeriodicSolution, span: float) -> Self:
        return cls(solution.residual, solution.error, solution.multipliers, span)


@dataclass(frozen=True)
class Performance:
    """The state under feedback. `conditional` is what the filter knows; `unconditional` is the true state."""

    conditional: Entanglement
    unconditional: Entanglement
    force_rms: float = stored("Omega0", "rms of the commanded force u, over time and both particles")
    effort: float = stored("1", "the regulator's q Omega0")
    filter: Convergence = nested()
    regulator: Convergence = nested()

    @property
    def excess(self) -> Array:
        """The excess noise: the covariance of the estimate, by phase."""
        return self.unconditional.covariance - self.conditional.covariance

    def decay_time(self, states: tuple[str, ...]) -> float:
        """Of the slowest mechanical mode, in 1 / Omega0, and at least 20. A detector's own states may be slower."""
        skipped = sum(name.startswith(("drift", "resonance")) for name in states)
        loops = (self.filter, skipped), (self.regulator, 0)
        return max(20, *(loop.span / -math.log(min(abs(loop.multipliers[k]) + 1e-300, 1 - 1e-9)) for loop, k in loops))


@dataclass(frozen=True)
class IdealPerformance(Performance):
    """The continuous loop without delay, and its gains at the same phases as its covariances."""

    kalman_gain: Array = stored("sqrt(Omega0)", "Sigma_c C' W^-1, per unit of the photocurrents I; (phase, state, 2)")
    lqr_gain: Array = stored("Omega0", "K in u = -K x; (phase, 2, state)")
