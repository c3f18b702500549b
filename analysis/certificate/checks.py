"""Tests of the model on a record. A long record shows any model to be wrong, so each allows for what is harmless."""

import numpy as np

from ..fit.experiment import MOST_SATURATED
from ..fit.likelihood import Maximum
from ..fit.moments import MomentStatistics
from ..fit.parameters import Family
from ..fit.prediction import Prediction
from ..innovations import Check, chi_squared_tail
from ..record import Moments
from .state import excess_scatter

THRESHOLD = 0.01 / 7  # of each p-value; seven tests can fail by chance, and reject at most 1% of right models together
_POWER_TOLERANCE = 0.02  # of the innovations' power: as much as a gain that is 1% off
_UNEVEN_POWER = 0.005  # by phase and by block
_PARAMETER_TOLERANCE = 0.1  # of each prior's width
_SCATTER_TOLERANCE = 1.5
_MOST_CLIPPED = 1e-3


def noise_level(statistics: MomentStatistics, stated: Prediction) -> Check:
    """The floor is all that a record has to show that the detectors' gain is still the lab file's."""
    change = statistics.misfit(stated)[-2:]
    k = int(np.argmax(np.abs(change)))
    beyond = max(0.0, abs(change[k]) - _POWER_TOLERANCE) / statistics.noise[-1, -1] ** 0.5
    finding = f"detector {k + 1}'s innovations have {1 + change[k]:.4g} times the power that the lab file predicts"
    return Check("noise level", chi_squared_tail(beyond**2, 1), finding)


def input_range(clipped: float) -> Check:
    return Check("input range", float(clipped <= _MOST_CLIPPED), f"{clipped:.2%} of the readings are clipped")


def output_range(saturated: float) -> Check:
    return Check("output range", float(saturated <= MOST_SATURATED), f"{saturated:.2%} of the outputs are at a limit")


def parameters(family: Family, maximum: Maximum, stated_cost: float) -> Check:
    """The lab file against the best fit: it fails only if it is both unlikely, and off by more than a tolerance."""
    free = [one for one, moves in zip(family.parameters, maximum.local.free, strict=True) if moves]
    point, own = maximum.point[maximum.local.free], np.array([not one.flaw for one in free])
    spread = maximum.local.covariance[own][:, own] + _PARAMETER_TOLERANCE**2 * np.eye(own.sum())
    chance = max(
        chi_squared_tail(2 * (stated_cost - maximum.local.cost), len(free)),
        chi_squared_tail(float(point[own] @ np.linalg.solve(spread, point[own])), int(own.sum())),
    )
    worst = np.flatnonzero(own)[np.argmax(point[own] ** 2 / np.diag(spread))]
    one = free[worst]
    value = one.value(point[worst])
    size = f"{value / one.start:.3g} times its value" if one.start else f"{value:.2g} {one.unit}".strip() + " for 0"
    return Check("parameters", chance, f"the fit is furthest from the lab file in {one.name}, with {size}")


def shared_noise(maximum: Maximum, width: float) -> Check:
    """What the record alone says of the last parameter, the force noises' correlation, against its prior's `width`."""
    local = maximum.local
    learnt = max(1 - local.covariance[-1, -1], 1e-12)
    estimate = (local.point[-1] - local.covariance[-1] @ local.gradient) / learnt
    error = width * (1 / learnt - 1) ** 0.5
    size = f"at {estimate * width:+.2f} +- {error:.2f}" if error < 1 else "anywhere"
    finding = f"the record puts the correlation of the particles' force noises {size}"
    return Check("shared noise", chi_squared_tail(estimate**2 * learnt, 1), finding)


def power_by_phase(statistics: MomentStatistics, moments: Moments, fitted: Prediction) -> Check:
    groups = np.arange(len(statistics.counts)) * 16 // len(statistics.counts) == np.arange(16)[:, None]
    groups = groups[groups.any(axis=1)]
    power = moments.innovation_power.sum(axis=0)[statistics.filled] / statistics.power(fitted)
    chance, largest = _evenness(groups @ power, groups @ statistics.counts)
    return Check("power by phase", chance, f"the innovations' power varies with the phase by up to {largest:.2%}")


def steadiness(statistics: MomentStatistics, moments: Moments) -> Check:
    """Bursts may miss a kick or a drift, but the blocks of moments cannot."""
    counts, blocks = moments.count.sum(axis=1), len(moments.count)
    chance, largest = _evenness(moments.innovation_power.sum(axis=1)[counts > 0], counts[counts > 0])
    energy = np.zeros(len(statistics.observed))
    energy[[0, 4, 7, 9]] = 1  # the diagonal of the constant term
    scatter = excess_scatter(statistics, energy)
    other = chi_squared_tail((blocks - 1) * scatter / _SCATTER_TOLERANCE, blocks - 1)
    finding = f"the innovations' power varies in time by up to {largest:.2%}"
    if other < chance:
        finding = f"the estimate's energy scatters in time {scatter**0.5:.2g} times as much as predicted"
    return Check("steadiness", min(1.0, 2 * min(chance, other)), finding)


def _evenness(power: np.ndarray, counts: np.ndarray) -> tuple[float, float]:
    """The chance of sums of squares as uneven as these, and their largest relative departure from their mean."""
    departure = power / counts[:, None] / (power.sum(axis=0) / counts.sum()) - 1
    chi_squared = np.sum(departure**2 / (2 / counts[:, None] + _UNEVEN_POWER**2))
    return chi_squared_tail(chi_squared, departure.size - 2), float(np.abs(departure).max())
