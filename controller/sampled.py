"""The loop as built: the optimal filter and regulator for discrete samples, held forces and a delay.

The period is no whole number of samples, so the Riccati recursions never repeat. They are solved for a sample
time within 1e-4 of the true one that does fit a whole number of periods, and whose steps visit the phases
evenly. Their solutions are smooth in the phase and barely depend on the sample time. The gains then come from
those solutions and the exact sample time.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .closed_loop import ClosedLoop
from .compiled import Array
from .entanglement import Entanglement
from .errors import InputError
from .law import Gains
from .model import Model
from .periodic import close_ratio, grid, interpolate, power_of_two
from .results import Convergence, Performance
from .sampling import Flow, Sampling
from .solvers.discrete import solve_lyapunov, solve_riccati

MOST_SAMPLES_PER_PERIOD = 200_000


class Walk(NamedTuple):
    """Steps of stride / steps of a period, which visit each of the phases k / steps once."""

    stride: int
    steps: int

    @classmethod
    def near(cls, model: Model, step: float, static: bool) -> "Walk":
        """The walk whose step is nearest to `step`, and fine enough to interpolate."""
        drive = model.drive
        if static:
            return cls(0, 1)
        if step * MOST_SAMPLES_PER_PERIOD < 1:
            raise InputError(
                f"loop.sample_time: gives {1 / step:.3g} samples in a modulation period, over the limit of "
                f"{MOST_SAMPLES_PER_PERIOD:,}; raise it"
            )
        least = max(256 * drive.fastest_cycles, 32 * drive.cycles * drive.interaction.highest_order, 16 * drive.period)
        return cls(*close_ratio(step, math.ceil(least), 6000, 1e-4))

    @property
    def phases(self) -> Array:
        """In the order visited."""
        return np.arange(self.steps) * self.stride % self.steps / self.steps

    def table(self, visited: Array) -> Array:
        """Values in the order visited, as a table over the phase."""
        return visited[np.argsort(self.phases)]


class _Hold(NamedTuple):
    """One held force, stacked along the phase at which it begins."""

    whole: Flow
    nodes: list[tuple[float, float, Array]]  # quadrature: phase offset, weight, and (x, u) -> (X1, P1, X2, P2)


class SampledLoop:
    """The sampled loop of `model`. Making it solves the filter alone."""

    def __init__(self, model: Model) -> None:
        self.model = model
        rooms = [model.lab.actuators.levels(k).room for k in (0, 1)]
        self.force_limit: Array | None = np.abs(model.force_per_volt) * rooms
        h, delay = (time * model.lab.omega0 for time in (model.lab.loop.sample_time, model.lab.loop.delay))
        self._exact = self._near = Sampling(model, h, delay)
        self._walk = Walk.near(model, self._exact.step, model.drive.static)
        if not model.drive.static:
            stretch = self._walk.stride / self._walk.steps / self._exact.step
            self._near = Sampling(model, h * stretch, delay * stretch)
        self._span = self._walk.steps * self._near.sample_time

        n, sample = len(model.states), self._near.sample(self._walk.phases)
        f, noise = sample.transition, sample.noise
        self._filter = solve_riccati(f[:, :n], f[:, n:], noise[:, :n, :n], noise[:, n:, n:], noise[:, :n, n:], "filter")
        self._error = self._walk.table(self._filter.X)  # of the estimate, at the start of a sample

    def close(self, cost: Array, effort: float) -> ClosedLoop:
        near, phases, hold = self._near, self._walk.phases, self._walk_hold
        m = self.model.controlled
        weight = _hold_cost(hold, phases, cost, effort)
        f, g = hold.whole.transition, hold.whole.force
        cost_to_go = solve_riccati(f, g, weight[:, :m, :m], weight[:, m:, m:], weight[:, :m, m:], "control")
        gain = _lqr_gain(hold.whole, weight, np.roll(cost_to_go.X, -1, axis=0))

        # The predicted state moves by feedback, by what each sample reveals, and by the DAC's rounding.
        rounding = (self.model.force_per_volt * self.model.lab.output_step) ** 2 / 12
        predicted = solve_lyapunov(f - g @ gain, self._revealed + (g * rounding) @ g.mT).X
        rest, unknown = self._to_boundary
        moved, pushed = (rest.transition - rest.force @ gain)[:, :4], rest.force[:, :4]
        true = moved @ predicted @ moved.mT + (pushed * rounding) @ pushed.mT + unknown
        table = interpolate(self._walk.table(true), grid(self._walk.steps) - (1 - near.fraction) * near.step)
        force_variance = self._walk.table(((gain @ predicted) * gain).sum(axis=2) + rounding)
        return ClosedLoop(effort, cost, cost_to_go, table, force_variance)

    def performance(self, closed: ClosedLoop, points: int) -> Performance:
        """The state at the boundaries between samples, as a table of `points` rows."""
        return Performance(
            conditional=Entanglement.of(interpolate(self._error[:, :4, :4], grid(points))),
            unconditional=Entanglement.of(interpolate(closed.covariance, grid(points))),
            force_rms=closed.force_rms,
            effort=closed.effort,
            filter=Convergence.of(self._filter, self._span),
            regulator=Convergence.of(closed.cost_to_go, self._span),
        )

    def gains(self, closed: ClosedLoop, bins: int) -> Gains:
        """The step law's table, in volts."""
        exact, phases, n = self._exact, grid(bins), len(self.model.states)
        per_volt, sample = self.model.force_per_volt, exact.sample(phases)
        kalman, innovation_covariance = kalman_gain(sample, interpolate(self._error, phases))
        acts = phases + (1 + exact.whole + exact.fraction) * exact.step
        feedback, taps = self._predictor(closed, acts)
        inputs = sample.force * np.tile(per_volt, 2)
        nudge = 1e-3 / bins
        return Gains(
            transition=sample.transition[:, :n],
            actuation=inputs[:, :n],
            observation=sample.transition[:, n:],
            feedthrough=inputs[:, n:],
            offset=self._mean_sample(phases),
            offset_slope=(self._mean_sample(phases + nudge) - self._mean_sample(phases - nudge)) / 2e-3,
            kalman=kalman,
            feedback=np.pad(feedback, ((0, 0), (0, 0), (0, n - self.model.controlled))) / per_volt[:, None],
            taps=taps * per_volt / per_volt[:, None],
            innovation_covariance=innovation_covariance,
            orbit=interpolate(exact.orbit[:, :4], phases),
            output_rms=np.sqrt(np.abs(interpolate(closed.force_variance, acts))) / np.abs(per_volt),
        )

    def _predictor(self, closed: ClosedLoop, acts: Array) -> tuple[Array, Array]:
        """The regulator's gain at the phases `acts`, carried back across the delay one force at a time."""
        exact, hold = self._exact, _hold(self._exact, acts)
        weight = _hold_cost(hold, acts, closed.cost, closed.effort)
        gain = _lqr_gain(hold.whole, weight, interpolate(self._walk.table(closed.cost_to_go.X), acts + exact.step))
        taps = []
        for samples in [1.0] * exact.whole + [exact.fraction]:
            acts = acts - samples * exact.step
            flow = exact.advance(acts, samples)
            taps.append(gain @ flow.force)
            gain = gain @ flow.transition
        return gain, np.stack(taps, axis=1)

    def _mean_sample(self, phases: Array) -> Array:
        sample = self._exact.sample(phases)
        orbit = interpolate(self._exact.orbit, phases)
        return np.einsum("kij,kj->ki", sample.transition[:, -2:], orbit) + sample.drive[:, -2:]

    @cached_property
    def _walk_hold(self) -> _Hold:
        return _hold(self._near, self._walk.phases)

    @cached_property
    def _revealed(self) -> Array:
        """By the phase at which a force begins: the covariance that the next sample adds to the prediction."""
        near, lead = self._near, self._near.whole + self._near.fraction
        starts = self._walk.phases - lead * near.step
        kalman, innovation = kalman_gain(near.sample(starts), interpolate(self._error, starts))
        carried = near.advance(starts + near.step, lead).transition @ kalman[:, : self.model.controlled]
        return carried @ innovation @ carried.mT

    @cached_property
    def _to_boundary(self) -> tuple[Flow, Array]:
        """From the start of a force to the next boundary between samples: the flow, and what the prediction misses."""
        near, m, lead = self._near, self.model.controlled, self._near.whole + self._near.fraction
        starts = self._walk.phases - lead * near.step
        blind = near.advance(starts, near.whole + 1)
        error = blind.transition @ interpolate(self._error[:, :m, :m], starts) @ blind.transition.mT + blind.noise
        return near.advance(self._walk.phases, 1 - near.fraction), error[:, :4, :4]


def default_bins(model: Model) -> int:
    """256 for each cycle of the faster drive, and more for a drive with high harmonics."""
    drive = model.drive
    return power_of_two(max(256 * drive.fastest_cycles, 64 * drive.cycles * drive.interaction.highest_order))


def kalman_gain(sample: Flow, error: Array) -> tuple[Array, Array]:
    """The gain and the innovation's covariance, from that of the estimate's error at the sample's start."""
    joint = sample.transition @ error @ sample.transition.mT + sample.noise
    innovation = joint[:, -2:, -2:]
    return np.asarray(np.linalg.solve(innovation, joint[:, -2:, :-2]), float).mT, innovation


def _hold(sampling: Sampling, phases: Array) -> _Hold:
    nodes, weights = np.polynomial.legendre.leggauss(3 + min(8, int(8 * sampling.sample_time)))
    parts = []
    for node, weight in zip((nodes + 1) / 2, weights / 2, strict=True):
        flow = sampling.advance(phases, node)
        parts.append((node * sampling.step, weight, np.concatenate([flow.transition, flow.force], axis=2)[:, :4]))
    return _Hold(sampling.advance(phases, 1.0), parts)


def _hold_cost(hold: _Hold, phases: Array, cost: Array, effort: float) -> Array:
    """The running cost, averaged over one held force, as a quadratic form in (x, u) at its start."""
    state_cost = cost[:, :4, :4]
    terms = [weight * path.mT @ (interpolate(state_cost, phases + at) @ path) for at, weight, path in hold.nodes]
    total = np.sum(terms, axis=0)
    total[:, -2:, -2:] += effort * (np.eye(2) + (interpolate(cost[:, 4:, 4:], phases) if cost.shape[1] > 4 else 0))
    return total


def _lqr_gain(flow: Flow, weight: Array, cost_to_go: Array) -> Array:
    reach = flow.force.mT @ cost_to_go
    price, pull = weight[:, -2:, -2:] + reach @ flow.force, weight[:, -2:, :-2] + reach @ flow.transition
    return np.asarray(np.linalg.solve(price, pull), float)
