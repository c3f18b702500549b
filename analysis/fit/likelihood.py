"""The likelihood of records under a family of plants, and its maximum by Fisher scoring.

Parameters are counted in widths of their broad Gaussian priors, from the lab file's values. The prior only keeps what
the data leave open from wandering. Time and memory grow as the number of samples, or less.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...controller.compiled import Array
from ...controller.errors import LevitangleError
from ..burst_filter import Samples
from .experiment import Experiment
from .moments import MomentStatistics
from .parameters import Family
from .prediction import Prediction
from .residuals import Residuals

Mask = NDArray[np.bool_]
NUDGE = 1e-4  # for derivatives
_UNKNOWN = 1e7  # the variance of a start that nothing is known of, over the filter's own
_INFORMATIVE_SAMPLES = 400_000  # of each record; they give the standard errors to a few percent of themselves
_IMPOSSIBLE = (LevitangleError, np.linalg.LinAlgError, OverflowError)


class Evidence:
    """One record's part in the likelihood.

    With `steady`, the loop is taken to be in its linear steady state. That fixes the bursts' starts, and lets the
    moments speak unless they are `mute`. It needs a `reference` plant near the true one, which the recorded gains hold.
    """

    def __init__(self, reference: Prediction, steady: bool, mute: bool = False) -> None:
        self.experiment: Experiment = reference.experiment
        self._steady, moments = steady, None if mute else self.experiment.moments
        self._unknown = _UNKNOWN * np.diag(np.diag(reference.error.mean(axis=0)))
        self.statistics = MomentStatistics(moments, reference) if steady and moments is not None else None

    def bursts(self, predictions: Sequence[Prediction]) -> tuple[float, Array, Array]:
        """-ln(likelihood) under the first prediction, its gradient towards the nudged others, and the information.

        The first two are exact, and take every sample. The information is a mean, and some of the pieces give it.
        """
        experiment, base, nudged = self.experiment, predictions[0].filter, len(predictions) > 1
        means, spreads = (np.array(part) for part in zip(*map(self._starts, predictions), strict=True))
        cost, by_rows, by_starts = 0.0, np.zeros(base.rows.shape), np.zeros(len(predictions))
        products, counted = np.zeros((len(predictions) - 1,) * 2), 0
        informative = set(experiment.spread(_INFORMATIVE_SAMPLES) if nudged else ())
        for k, piece in enumerate(experiment.pieces):
            samples = Samples.of(piece, experiment.tables.signals.bias, experiment.lead)
            own = Residuals(base, samples, means[0, k], spreads[0, k])
            cost += own.cost
            if nudged:
                rows, by_mean, by_spread = own.slopes()
                by_rows += rows
                by_starts += (means[:, k] - means[0, k]) @ by_mean
                by_starts += np.tensordot(spreads[:, k] - spreads[0, k], by_spread)
            if k in informative:
                changes = np.empty((len(products), len(own.white)))
                for j, change in enumerate(changes, 1):
                    other = Residuals(predictions[j].filter, samples, means[j, k], spreads[j, k])
                    np.subtract(other.white, own.white, out=change)
                products, counted = products + changes @ changes.T, counted + len(samples.phase)

        visits = experiment.visits
        scales = np.log([np.einsum("kii->ki", one.filter.whitening) for one in predictions])
        changes = np.array([np.vdot(one.filter.rows - base.rows, by_rows) for one in predictions]) + by_starts
        # Linear in the table, as the line above is. The two nearly cancel, and a curvature would grow with the record.
        changes -= np.expm1(scales - scales[0]).sum(axis=2) @ visits
        # The whitened innovations' own derivatives hold only half of what their variance tells.
        slopes = ((scales[1:] - scales[0]) * np.sqrt(visits)[:, None]).reshape(len(products), 2 * len(visits))
        information = products * experiment.samples / max(1, counted) + slopes @ slopes.T
        return cost - scales[0].sum(axis=1) @ visits, changes[1:] / NUDGE, information / NUDGE**2

    def _starts(self, prediction: Prediction) -> tuple[Array, Array]:
        if self._steady:
            return prediction.loop.starts
        count, n = len(self.experiment.pieces), len(self._unknown)
        return np.zeros((count, n)), np.broadcast_to(self._unknown, (count, n, n))


@dataclass(frozen=True)
class Local:
    """-ln(posterior) near `point`, to second order in the free parameters.

    Attributes:
        information: of the data alone.
        predictions: for each record, at `point` and then with each free parameter nudged.
    """

    point: Array
    free: Mask
    cost: float
    gradient: Array
    information: Array
    predictions: list[list[Prediction]]

    @property
    def covariance(self) -> Array:
        return np.asarray(np.linalg.inv(self.information + np.eye(len(self.information))), dtype=float)


@dataclass(frozen=True)
class Maximum:
    """The last expansion, and the small `step` from it to the maximum, in the free parameters."""

    local: Local
    step: Array
    converged: bool

    @property
    def point(self) -> Array:
        return _moved(self.local, self.step)

    @property
    def errors(self) -> Array:
        """One standard error of every parameter; zero for those held."""
        errors = np.zeros(len(self.local.point))
        errors[self.local.free] = np.sqrt(np.diag(self.local.covariance))
        return errors

    def covariance_of(self, function: Callable[[Array], ArrayLike]) -> Array:
        """Of the numbers that `function` makes of a point, to first order."""
        points = self.point + NUDGE * np.eye(len(self.local.free))[self.local.free]
        slopes = (
            np.array([function(point) for point in points], float) - np.array(function(self.point), float)
        ) / NUDGE
        return slopes.T @ self.local.covariance @ slopes


class Likelihood:
    """Of all the records together. `progress` is told how far each climb has got."""

    def __init__(
        self, family: Family, evidence: Sequence[Evidence], progress: Callable[[float], None] | None = None
    ) -> None:
        self.family, self.evidence, self._progress = family, evidence, progress

    def cost(self, point: Array) -> float:
        """-ln(posterior), but for a constant. It is infinite for a plant that cannot have made the records."""
        try:
            with np.errstate(all="ignore"):
                cost = self.expand(point, np.zeros(len(point), dtype=bool)).cost
        except _IMPOSSIBLE:
            return math.inf
        return cost if math.isfinite(cost) else math.inf

    def expand(self, point: Array, free: Mask) -> Local:
        points = point, *(point + NUDGE * np.eye(len(point))[free])
        (plant, correlation), *nudged = [(self.family.lab(at), self.family.correlation(at)) for at in points]
        count, cost, predictions = len(nudged), float(point @ point) / 2, []
        gradient, information = point[free].copy(), np.zeros((count, count))
        for one in self.evidence:
            base = Prediction(one.experiment, plant, None, correlation)
            predictions.append([base, *(Prediction(one.experiment, other, base, shared) for other, shared in nudged)])
            own_cost, own_gradient, own_information = one.bursts(predictions[-1])
            cost, gradient, information = cost + own_cost, gradient + own_gradient, information + own_information
            if one.statistics is not None:
                misfit, slopes = moment_slopes(one.statistics, predictions[-1])
                cost += misfit @ one.statistics.weight @ misfit / 2
                gradient -= slopes @ one.statistics.weight @ misfit
                information += slopes @ one.statistics.weight @ slopes.T
        return Local(point, free, float(cost), gradient, information, predictions)

    def maximise(self, point: Array, free: Mask, rounds: int, tolerance: float = 1.0) -> Maximum:
        """Climb until under `tolerance` of chi-squared is left to gain."""
        for left in reversed(range(rounds)):
            local = self.expand(point, free)
            if self._progress is not None:
                self._progress(1 - 0.6 ** (rounds - left))
            step = self._step(local, 0.0)
            if -local.gradient @ step < tolerance:
                return Maximum(local, step, True)
            for damping, reach in ((0, 1), (0, 0.4), (1e-3, 0.3), (3e-2, 0.1), (1, 0.1), (30, 0.03)) if left else ():
                trial = self._step(local, damping)
                trial *= min(1.0 if damping or reach == 1 else reach, reach / np.abs(trial).max())
                point = np.clip(_moved(local, trial), *self.family.bounds)
                if self.cost(point) < local.cost:
                    break
            else:  # within rounding of the top, or stuck
                return Maximum(local, 0 * step, bool(-local.gradient @ step < 9 * tolerance))
        raise ValueError("rounds must be 1 or more")

    def _step(self, local: Local, damping: float) -> Array:
        low, high = (bound[local.free] for bound in self.family.bounds)
        at, step = local.point[local.free], np.zeros(len(local.gradient))
        moves = ~(((at <= low) & (local.gradient > 0)) | ((at >= high) & (local.gradient < 0)))
        curvature = local.information + np.diag(1 + damping * np.diag(local.information))
        step[moves] = -np.linalg.solve(curvature[moves][:, moves], local.gradient[moves])
        return step


def moment_slopes(statistics: MomentStatistics, predictions: Sequence[Prediction]) -> tuple[Array, Array]:
    """The moments' misfit under the first prediction, and the predicted statistics' derivatives; (free, statistic)."""
    misfits = np.array([statistics.misfit(one) for one in predictions])
    return misfits[0], (misfits[0] - misfits[1:]) / NUDGE


def _moved(local: Local, step: Array) -> Array:
    point = local.point.copy()
    point[local.free] += step
    return point
