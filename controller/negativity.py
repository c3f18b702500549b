"""The regulator that maximises the unconditional E_N under a budget of force.

A fixed cost ignores that the squeezed ellipse turns. -E_N is concave in the covariance, so its tangent at any
covariance, P(t) = -dE_N/dSigma, bounds it from above, and the periodic regulator of that cost can only raise E_N
from there at a given price of force. Repeating this climbs to a maximum, while the price is steered to the budget.

Left alone, it may spend most of its force in a short part of the period. Outputs would clip there, and the
modulated pair does not forgive that. So the price rises at the phases where the force comes near the limit.
"""

import math

import numpy as np

from .closed_loop import ClosedLoop, Loop
from .compiled import Array
from .entanglement import log_negativity, negativity_cost
from .errors import InputError, NoSolutionError
from .periodic import grid, interpolate

_MOST_ROUNDS = 40
_SETTLED = 1e-5  # the gain of a round, in E_N
_MOMENTUM = 0.6
_CHEAPEST, _DEAREST = 1e-4, 1e6  # prices of force; beyond them little changes but the stiffness
_HEADROOM = 3.3  # standard deviations of the force that fit within the limit, at every phase
_LEAST_CEILING = 1.5  # times the budget; a limit below this is too low for any shaping to help
_ENERGY_SHARE = 3e-4  # E_N is blind to the stretched quadrature; this reins it in, for under 0.001 of E_N
_BUDGET_USED = 1 - 1e-4
_PEAK_SHARPNESS = 100.0  # of the soft maximum: phases within about 1 / this of the peak E_N count


def maximise_negativity(loop: Loop, start: ClosedLoop, budget: float, target: str) -> ClosedLoop:
    """Improve on `start` for the "mean" or the "peak" of E_N, at an rms force of at most `budget` Omega0."""
    drive = loop.model.drive
    phases = grid(1 if drive.static else 256 * min(drive.fastest_cycles, 64))
    cheapest = min(_CHEAPEST, start.effort / 4)
    closed, effort, best = start, start.effort, -math.inf
    before = interpolate(start.covariance, phases)
    ceiling = np.inf if loop.force_limit is None else np.maximum(loop.force_limit / _HEADROOM, _LEAST_CEILING * budget)
    price = np.ones((len(phases), 2))  # of each force at each phase, in efforts
    for _ in range(_MOST_ROUNDS):
        covariance = interpolate(closed.covariance, phases)
        # Force is worth its price, so this is E_N at the budget, to first order.
        worth = _score(covariance, target)[0] + 2 * closed.effort * (budget**2 - closed.force_rms**2)
        crowding = interpolate(closed.force_variance, phases) / ceiling**2
        if abs(worth - best) < _SETTLED and crowding.max() < 1.04:
            break
        # While the rounds gain, take the tangent a little further along their path; that halves their number.
        ahead = covariance + _MOMENTUM * (covariance - before)
        if worth < best or np.linalg.eigvalsh(ahead - covariance / 2).min() <= 0:
            ahead = covariance
        before, best = covariance, worth
        cost = _score(ahead, target)[1][:, None, None] * negativity_cost(ahead) + _ENERGY_SHARE * np.eye(4)
        price = np.maximum(1, price * np.clip(crowding, 1 / 4, 4) ** 0.6)
        if price.max() > 1:
            cost = np.pad(cost, ((0, 0), (0, 2), (0, 2)))
            cost[:, 4, 4], cost[:, 5, 5] = price.T - 1
        closed = loop.close(_blurred(cost), effort)
        # The force goes about as the price to the power -1/8; a shorter step than that keeps the rounds stable.
        effort = min(_DEAREST, max(cheapest, effort * min(8, max(1 / 8, (closed.force_rms / budget) ** 4))))
    affordable = [_spend(loop, closed, budget, cheapest), *([start] if start.force_rms <= budget else [])]
    return max(affordable, key=lambda closed: _score(interpolate(closed.covariance, phases), target)[0])


def _score(covariance: Array, target: str) -> tuple[float, Array]:
    """The objective, and the weight of each phase in its gradient."""
    curve = log_negativity(covariance)
    if target == "mean":
        return float(curve.mean()), np.ones(len(curve))
    # The soft maximum is convex in the covariance too, so the same argument holds.
    weights = np.exp(_PEAK_SHARPNESS * (curve - curve.max()))
    return float(curve.max() + np.log(weights.mean()) / _PEAK_SHARPNESS), weights / weights.mean() + 1e-3


def _blurred(table: Array) -> Array:
    """Four times the rows, blurred by a Gaussian of one row: a kink in E_N would make the cost jump."""
    rows = len(table)
    if rows == 1:
        return table
    spiked = np.zeros((4 * rows, *table.shape[1:]))
    spiked[::4] = 4 * table
    blur = np.exp(-2 * (np.pi * np.arange(2 * rows + 1) / rows) ** 2)
    return np.fft.irfft(np.fft.rfft(spiked, axis=0) * blur[:, None, None], axis=0)


def _spend(loop: Loop, closed: ClosedLoop, budget: float, cheapest: float) -> ClosedLoop:
    """Keep the cost, and find by secants the price at which the force is just under the budget."""
    aim, slope = math.log(budget * (1 + _BUDGET_USED) / 2), -1 / 8
    affordable = None
    for _ in range(30):
        if closed.force_rms <= budget:
            affordable = closed
            if closed.force_rms >= _BUDGET_USED * budget or closed.effort <= cheapest:
                return closed
        elif closed.effort >= _DEAREST:
            raise InputError(
                f"regulator.force_budget: {budget:.4g} Omega0 cannot hold this pair, which takes about "
                f"{closed.force_rms:.4g} Omega0 rms; raise it"
            )
        change = min(3.0, max(-3.0, (aim - math.log(closed.force_rms)) / slope))
        effort = min(_DEAREST, max(cheapest, closed.effort * math.exp(change)))
        before, closed = closed, loop.close(closed.cost, effort)
        slope = min(-1e-3, math.log(closed.force_rms / before.force_rms) / math.log(closed.effort / before.effort))
    if affordable is None:
        raise NoSolutionError("no price of force that meets regulator.force_budget; raise the budget")
    return affordable
