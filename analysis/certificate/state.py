"""The true state's E_N from a fit, with everything that could move it.

    Sigma_u = Cov(estimate), as measured over the whole run + [Sigma_u - Cov(estimate)], of the fitted plant

The bracket is Sigma_c only for the plant that the filter was made for. For any other it also holds the filter's
extra error, and that error's correlation with the estimate, so it is computed from the closed loop.
"""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from ...controller.compiled import Array
from ...controller.entanglement import log_negativity
from ...controller.periodic import grid, interpolate, power_of_two
from ..fit.likelihood import NUDGE, Maximum, moment_slopes
from ..fit.moments import MomentStatistics

_DRAWS = 4000
_TINY = 1e-7  # a nudge of a statistic


@dataclass(frozen=True)
class Interval:
    """An estimate and its standard error. Each bound holds, on its own, with the stated confidence."""

    value: float
    error: float
    lower: float
    upper: float


@dataclass(frozen=True)
class Band:
    """An `Interval` at each phase, in periods. Each bound holds at all phases at once."""

    phase: Array
    value: Array
    error: Array
    lower: Array
    upper: Array


@dataclass(frozen=True)
class State:
    """E_N of the true, unconditional state.

    Attributes:
        covariance: at the phases of `by_phase`.
        peak: less `peak_bias`, which is what picking the highest of noisy values adds.
        budget: the parts of the mean's standard error, which add in quadrature.
        unseen: how much higher the true mean is than this estimate, for each width of the last parameter's prior.
    """

    covariance: Array
    by_phase: Band
    mean: Interval
    peak: Interval
    peak_bias: float
    budget: dict[str, float]
    unseen: float


def estimate_state(maximum: Maximum, statistics: MomentStatistics, scale: dict[str, float], confidence: float) -> State:
    """From the fit's first record. `scale` names standard errors that shift E_N alike at every phase."""
    local, predictions = maximum.local, maximum.local.predictions[0]
    points = 128 * min(4, power_of_two(predictions[0].model.drive.fastest_cycles))
    misfit, slopes = moment_slopes(statistics, predictions)
    states = np.array([interpolate(one.loop.true, grid(points)) for one in predictions])
    states += statistics.covariance_of(np.vstack([misfit, misfit - NUDGE * slopes]), points)
    curves = _with_mean(log_negativity(states))
    nudged = states[0] + statistics.covariance_of(_TINY * np.eye(len(misfit)), points)
    per_parameter = (curves[1:] - curves[0]).T / NUDGE
    per_statistic = (_with_mean(log_negativity(nudged)) - curves[0]).T / _TINY
    value = curves[0] + per_parameter @ maximum.step

    # The moments' noise acts directly, and through the fit. The bursts share some of their samples with them.
    pull = per_parameter @ local.covariance
    from_moments = slopes @ statistics.weight @ slopes.T
    through = per_statistic + pull @ slopes @ statistics.weight
    noise = statistics.noise * max(1.0, excess_scatter(statistics, through[-1]))
    shared = statistics.overlap * pull @ slopes @ through.T
    covariance = through @ (noise + statistics.floor) @ through.T + shared + shared.T
    covariance += pull @ (local.information - from_moments + np.eye(len(slopes))) @ pull.T
    direct = float(per_statistic[-1] @ noise @ per_statistic[-1])
    budget = {"statistics": direct**0.5, "parameters": max(0.0, covariance[-1, -1] - direct) ** 0.5} | scale
    covariance += sum(part**2 for part in scale.values())

    error, z = np.sqrt(np.diag(covariance)), NormalDist().inv_cdf(confidence)
    variances, shapes = np.linalg.eigh(covariance)
    draws = np.random.default_rng(0).standard_normal((_DRAWS, 16)) @ (shapes * np.abs(variances) ** 0.5)[:, -16:].T
    draws = np.vstack([draws, -draws])
    reach = max(z, _highest_quantile(draws / error, covariance[-1] / (error * error[-1]), confidence))
    tops = (value + draws).max(axis=1)
    bias, lower = float(tops.mean() - value.max()), value - reach * error
    return State(
        covariance=states[0] + np.tensordot(maximum.step, states[1:] - states[0], 1) / NUDGE,
        by_phase=Band(grid(points), value[:-1], error[:-1], lower[:-1], (value + reach * error)[:-1]),
        mean=Interval(*map(float, (value[-1], error[-1], value[-1] - z * error[-1], value[-1] + z * error[-1]))),
        peak=Interval(*map(float, (value.max() - bias, tops.std(), lower.max(), (value + z * error).max()))),
        peak_bias=bias,
        budget=budget,
        unseen=float(pull[-1, -1]),
    )


def excess_scatter(statistics: MomentStatistics, weights: Array) -> float:
    """The variance of a weighted sum of the statistics, from block to block, over what the model predicts."""
    parts = statistics.by_block @ weights
    return float(parts @ parts * len(parts) / max(1, len(parts) - 1) / (weights @ statistics.noise @ weights))


def _with_mean(curves: Array) -> Array:
    return np.concatenate([curves, curves.mean(axis=-1, keepdims=True)], axis=-1)


def _highest_quantile(draws: Array, loading: Array, confidence: float) -> float:
    """The quantile of each row's maximum. The last column is integrated exactly, so that far tails are right too."""
    from scipy import optimize, special

    if loading.min() < 0.05:
        return -NormalDist().inv_cdf((1 - confidence) / draws.shape[1])  # Bonferroni's bound
    rest = (draws - draws[:, -1:] * loading)[::8]

    def missed(reach: float) -> float:
        return float(special.ndtr(-((reach - rest) / loading).min(axis=1)).mean() - (1 - confidence))

    return float(np.asarray(optimize.brentq(missed, -1, 12, xtol=1e-3)))
