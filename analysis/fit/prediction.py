"""What one candidate plant predicts for a record: its own optimal filter, and the loop that the device closed on it."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...controller.compiled import Array
from ...controller.errors import NoSolutionError
from ...controller.lab.schema import Lab
from ...controller.law import Gains
from ...controller.mismatch import JointLoop
from ...controller.periodic import grid, interpolate, power_of_two
from ...controller.sampled import Walk, kalman_gain
from ...controller.sampling import Sampling
from ...controller.solvers.discrete import solve_riccati
from ..burst_filter import BurstFilter
from ..innovations import InnovationReport, check_innovations
from .experiment import Experiment

_NODES = np.polynomial.legendre.leggauss(24)


class _QuickSampling(Sampling):
    """Integrates at a quarter of its table's phases and fills in the rest, since a flow has few harmonics."""

    def _tabulate(self, points: int, samples: float) -> Array:
        drive, stray = self.model.drive, self.model.lab.stray
        highest = drive.cycles * max((term.harmonic for term in (*stray.forces, *stray.pickup)), default=1)
        few = max(points // 4, power_of_two(8 * max(1, highest)))
        if few >= points:
            return super()._tabulate(points, samples)
        return np.fft.irfft(np.fft.rfft(super()._tabulate(few, samples), axis=0), points, axis=0) * (points / few)


class Prediction:
    """Raises `NoSolutionError` for a plant that has no filter. What it shares with `like` is not computed again.

    `correlation` is that of the force noises on the two particles.

    Attributes:
        gains: the plant's own Kalman filter, with no regulator.
        error: the covariance of that filter's error, a table over the phase.
    """

    def __init__(
        self, experiment: Experiment, plant: Lab, like: "Prediction | None" = None, correlation: float = 0.0
    ) -> None:
        self.experiment, self.model, self._correlation = experiment, experiment.model(plant, correlation), correlation
        loop, omega0 = self.model.lab.loop, plant.omega0
        self.sampling = _QuickSampling(self.model, loop.sample_time * omega0, loop.delay * omega0)
        same = like is not None and like._correlation == correlation and _same_noise(like.model.lab, self.model.lab)
        self._like, self._twin = like, like if same else None
        if self._twin:
            self.error, self._blend = self._twin.error, self._twin._blend
        else:
            self.error, self._blend = _blended(experiment, self._solve, like._blend if like else None)
        phases = grid(len(experiment.visits))
        if self._twin and not self.model.drive.pushes and not self._twin.model.drive.pushes and self._averages:
            self.gains: Gains = _offset_by(self._twin.gains, self._mean_pickup(phases))
        else:
            self.gains = self._own_gains(phases)

    @property
    def _averages(self) -> bool:
        return self.model.lab.converters.sampling == "average"

    def _mean_pickup(self, phases: Array) -> Array:
        """Over each sample that starts at `phases`."""
        nodes, weights = _NODES
        times = phases + self.sampling.step * (nodes[:, None] + 1) / 2
        return np.tensordot(weights / 2, self.model.drive.pickup(times.ravel()).reshape(*times.shape, 2), 1)

    def _solve(self, walk: Walk) -> Array:
        n = len(self.model.states)
        f, _, _, v = self.sampling.sample(walk.phases)
        return walk.table(solve_riccati(f[:, :n], f[:, n:], v[:, :n, :n], v[:, n:, n:], v[:, :n, n:], "filter").X)

    def _own_gains(self, phases: Array) -> Gains:
        n, bins = len(self.model.states), len(phases)
        sample, orbit = self.sampling.sample(phases), interpolate(self.sampling.orbit, phases)
        kalman, innovation_covariance = kalman_gain(sample, interpolate(self.error, phases))
        inputs = sample.force * np.tile(self.model.force_per_volt, 2)
        offset = np.einsum("kij,kj->ki", sample.transition[:, n:], orbit) + sample.drive[:, n:]
        return replace(
            _offset_by(self.experiment.gains, offset),
            transition=sample.transition[:, :n],
            actuation=inputs[:, :n],
            observation=sample.transition[:, n:],
            feedthrough=inputs[:, n:],
            kalman=kalman,
            innovation_covariance=innovation_covariance,
            feedback=np.zeros((bins, 2, n)),
            taps=np.zeros((bins, self.sampling.whole + 1, 2, 2)),
        )

    @cached_property
    def filter(self) -> BurstFilter:
        return BurstFilter(self.gains)

    @cached_property
    def loop(self) -> "SteadyLoop":
        """Raises `NoSolutionError` if the device's gains cannot hold this plant."""
        return self._twin.loop if self._twin else SteadyLoop(self, self._like.loop if self._like else None)

    def innovations(self) -> InnovationReport:
        """The tests of this plant's own filter on the bursts."""
        return check_innovations(self.experiment.tables, self.experiment.pieces, self.gains)

    @property
    def innovation_power(self) -> Array:
        """The mean square of the device's innovations in V^2, a table over the phase."""
        missed = self.gains.offset - interpolate(self.experiment.gains.offset, grid(len(self.gains.offset)))
        return self.loop.innovation_variance + missed**2


def _blended(experiment: Experiment, table_on: Callable[[Walk], Array], blend: Array | None) -> tuple[Array, Array]:
    """A table at the true step, and what blending added to it. A nudged plant may pass its neighbour's `blend`."""
    near, far, weight = experiment.walks
    table = table_on(near)
    if blend is None:
        blend = weight * (interpolate(table_on(far), grid(near.steps)) - table) if weight else np.zeros_like(table)
    return table + blend, blend


def _offset_by(gains: Gains, offset: Array) -> Gains:
    return replace(gains, offset=offset, offset_slope=(np.roll(offset, -1, axis=0) - np.roll(offset, 1, axis=0)) / 2)


def _same_noise(one: Lab, other: Lab) -> bool:
    """Whether two plants differ only in known signals, which move no covariance."""
    detectors = one.detectors.model_copy(update={"offset": other.detectors.offset})
    return replace(one, detectors=detectors, stray=other.stray) == other


class SteadyLoop:
    """The joint steady state of a plant and of the device's estimate, while nothing clips.

    Attributes:
        true, estimated: the covariances of (X1, P1, X2, P2) and of the device's estimate of it; tables over the phase.
        innovation_variance: of the device's innovations, in V^2; likewise.
    """

    def __init__(self, prediction: Prediction, like: "SteadyLoop | None") -> None:
        self._experiment, self._error, device = prediction.experiment, prediction.error, prediction.experiment.gains
        n, m = self._n, self._m = len(prediction.model.states), device.transition.shape[1]
        self._loops: list[tuple[JointLoop, Array]] = []

        def joint_on(walk: Walk) -> Array:
            loop = JointLoop(prediction.sampling, self._experiment.walked_gains[walk], walk.phases)
            if loop.steady is None:
                raise NoSolutionError("the recorded gains would not hold this plant")
            self._loops.append((loop, loop.steady))
            return walk.table(loop.carry(loop.steady.copy())[:, : n + m, : n + m])

        self._joint, self._blend = _blended(self._experiment, joint_on, like._blend if like else None)
        self.true, self.estimated = self._joint[:, :4, :4], self._joint[:, n : n + 4, n : n + 4]

        own, phases = prediction.gains, grid(len(prediction.gains.offset))
        seen = np.concatenate([own.observation, -interpolate(device.observation, phases)], axis=2)
        excess = seen @ interpolate(self._joint, phases) @ seen.mT
        excess -= own.observation @ interpolate(self._error, phases) @ own.observation.mT
        self.innovation_variance = np.einsum("kii->ki", own.innovation_covariance + excess)

    @cached_property
    def starts(self) -> tuple[Array, Array]:
        """For each piece: the mean and covariance of the plant's own filter's estimate, given the device's."""
        n, experiment = self._n, self._experiment
        phases = np.array([piece.phase[experiment.lead] for piece in experiment.pieces], dtype=float)
        joint, (device, doubt) = interpolate(self._joint, phases), experiment.starts
        slope = np.linalg.solve(joint[:, n:, n:] + doubt + 1e-3 * np.eye(self._m), joint[:, n:, :n]).mT
        spread = joint[:, :n, :n] - slope @ joint[:, n:, :n] - interpolate(self._error, phases)
        return np.einsum("kij,kj->ki", slope, device), spread

    def lagged(self, starts: int, stride: int, most: int) -> tuple[Array, Array]:
        """Cov(estimate later, estimate now), from evenly spread phases and every `stride` samples until it has died.

        Returns the phases, (lag, start), and the covariances, (lag, start, 4, 4).
        """
        walk, own = self._experiment.walks[0], slice(self._n, self._n + 4)
        loop, covariance = self._loops[0]
        step, rows = loop.top, loop.top.shape[1]
        begins = np.unique(np.argsort(walk.phases)[np.arange(starts) * walk.steps // starts])
        covariance, columns = covariance.copy(), []
        for a, b in zip([0, *begins], begins, strict=False):
            loop.carry(covariance, slice(a, b))
            columns.append(covariance[:, own].copy())
        carried, kept = np.array(columns), []
        faint = 0.02 * np.abs(carried[:, own]).max()
        while len(kept) < most and np.abs(carried[:, : own.stop]).max() > faint:
            kept.append(carried[:, own].copy())
            for k in range((len(kept) - 1) * stride, len(kept) * stride):
                moved = step[(begins + k) % walk.steps] @ carried
                carried = np.concatenate([moved, carried[:, rows - 2 : -2]], axis=1)
        return walk.phases[(begins + stride * np.arange(len(kept))[:, None]) % walk.steps], np.array(kept)
