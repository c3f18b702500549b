"""The regulator that maximises the unconditional E_N under a budget of force.

A fixed cost ignores that the squeezed ellipse turns. -E_N is concave in the covariance, so its tangent at the
present covariance, P(t) = -dE_N/dSigma, bounds it from above, and the periodic regulator of that cost can only
raise E_N at a given price of force. Repeating this climbs to a maximum, while the price is steered to the budget.
"""

import math

import numpy as np

from .closed_loop import ClosedLoop, Loop
from .compiled import Array
from .entanglement import log_negativity, negativity_cost
from .errors import InputError, NoSolutionError
from .periodic import grid, interpolate, power_of_two

_MOST_ROUNDS = 80
_SETTLED = 2e-6  # the gain of a round, in E_N
_CHEAPEST, _DEAREST = 1e-6, 1e6  # prices of force; beyond them nothing changes but the conditioning
_BUDGET_USED = 1 - 1e-4
_PEAK_SHARPNESS = 300.0  # of the soft maximum: phases within 1 / this of the peak E_N count


def maximise_negativity(loop: Loop, closed: ClosedLoop, budget: float, target: str) -> ClosedLoop:
    """Improve on `closed` for the "mean" or the "peak" of E_N, at an rms force of at most `budget` Omega0."""
    drive = loop.model.drive
    points = 1 if drive.static else power_of_two(max(64 * drive.fastest_cycles, 4 * drive.period))
    points *= 2 if target == "peak" and not drive.static else 1
    start, effort, value = closed, closed.effort, -math.inf
    for _ in range(_MOST_ROUNDS):
        previous = value
        value, cost = _tangent(interpolate(closed.covariance, grid(points)), target)
        if abs(value - previous) < _SETTLED:
            break
        closed = loop.close(cost, effort)
        # The force goes about as the price to the power -1/8; a shorter step than that keeps the rounds stable.
        effort = _within_reach(effort * min(8, max(1 / 8, (closed.force_rms / budget) ** 5)))
    closed = _spend(loop, closed, budget)
    if start.force_rms <= budget and _score(start, points, target) > _score(closed, points, target):
        return start
    return closed


def _score(closed: ClosedLoop, points: int, target: str) -> float:
    return _tangent(interpolate(closed.covariance, grid(points)), target)[0]


def _tangent(covariance: Array, target: str) -> tuple[float, Array]:
    """The objective, and minus its gradient by phase, smoothed so that it interpolates without going negative."""
    curve, cost = log_negativity(covariance), negativity_cost(covariance)
    value = float(curve.mean())
    if target == "peak":  # the soft maximum is convex in the covariance too, so the same argument holds
        weights = np.exp(_PEAK_SHARPNESS * (curve - curve.max()))
        value = float(curve.max() + np.log(weights.mean()) / _PEAK_SHARPNESS)
        cost = cost * (weights / weights.mean() + 1e-3)[:, None, None]
    return value, _blurred(cost)


def _blurred(table: Array) -> Array:
    """Four times the rows, blurred by a Gaussian of one row: a kink in E_N would make the cost jump."""
    rows = len(table)
    if rows == 1:
        return table
    spiked = np.zeros((4 * rows, *table.shape[1:]))
    spiked[::4] = 4 * table
    blur = np.exp(-2 * (np.pi * np.arange(2 * rows + 1) / rows) ** 2)
    return np.fft.irfft(np.fft.rfft(spiked, axis=0) * blur[:, None, None], axis=0)


def _within_reach(effort: float) -> float:
    return min(_DEAREST, max(_CHEAPEST, effort))


def _spend(loop: Loop, closed: ClosedLoop, budget: float) -> ClosedLoop:
    """Keep the cost, and find by secants the price at which the force is just under the budget."""
    aim, slope = math.log(budget * (1 + _BUDGET_USED) / 2), -1 / 8
    affordable = None
    for _ in range(30):
        if closed.force_rms <= budget:
            affordable = closed
            if closed.force_rms >= _BUDGET_USED * budget or closed.effort <= _CHEAPEST:
                return closed
        elif closed.effort >= _DEAREST:
            raise InputError(
                f"regulator.force_budget: {budget:.4g} Omega0 cannot hold this pair, which takes about "
                f"{closed.force_rms:.4g} Omega0 rms; raise it"
            )
        change = min(3.0, max(-3.0, (aim - math.log(closed.force_rms)) / slope))
        before, closed = closed, loop.close(closed.cost, _within_reach(closed.effort * math.exp(change)))
        slope = min(-1e-3, math.log(closed.force_rms / before.force_rms) / math.log(closed.effort / before.effort))
    if affordable is None:
        raise NoSolutionError("no price of force that meets regulator.force_budget; raise the budget")
    return affordable
