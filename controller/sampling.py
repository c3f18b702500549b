"""The model as a sampled loop sees it, exactly.

Sample k is the mean detector voltage over [k h, (k + 1) h). The force computed from it acts from
(k + 1) h + delay, for h. With delay = (d + f) h, sample k therefore spends its first fraction f under force
k - d - 2, "ending", and the rest under force k - d - 1, "starting".
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .compiled import Array
from .errors import InputError
from .model import Model
from .periodic import grid, interpolate, power_of_two, resolve
from .solvers.continuous import propagate


class Flow(NamedTuple):
    """x -> transition x + force u + drive + noise, across some span. Each is stacked along the starting phase."""

    transition: Array
    force: Array
    drive: Array
    noise: Array


def split_delay(delay: float, sample_time: float) -> tuple[int, float]:
    """The delay as whole samples and a fraction of one."""
    samples = round(delay / sample_time, 9)
    return math.floor(samples), samples % 1


class Sampling:
    """`model` under a sample time and a delay, both in units of 1 / Omega0."""

    def __init__(self, model: Model, sample_time: float, delay: float) -> None:
        self.model, self.sample_time, self.delay = model, sample_time, delay
        self.whole, self.fraction = split_delay(delay, sample_time)
        self.step = sample_time / model.drive.period  # of the phase
        self._tables: dict[float, Array] = {}

    def advance(self, phases: Array, samples: float) -> Flow:
        """The states that feedback can move, across a number of samples under one held force."""
        m = self.model.controlled
        transition, force, drive, noise = self._flow(phases, samples)
        return Flow(transition[:, :m, :m], force[:, :m], drive[:, :m], noise[:, :m, :m])

    def sample(self, phases: Array) -> Flow:
        """From the state at the start of a sample to the state at its end, with the sample as two more rows.

        The force has four columns: the starting force, then the ending one.
        """
        n = len(self.model.states)
        early = self._flow(phases, self.fraction)
        late = self._flow(phases + self.fraction * self.step, 1 - self.fraction)
        noise = late.transition @ early.noise @ late.transition.mT + late.noise
        noise[:, n:, n:] += np.eye(2) * self.model.lab.input_step**2 / 12
        return Flow(
            (late.transition @ early.transition)[:, :, :n],
            np.concatenate([late.force, late.transition @ early.force], axis=2),
            np.einsum("kij,kj->ki", late.transition, early.drive) + late.drive,
            noise,
        )

    @cached_property
    def orbit(self) -> Array:
        """The periodic motion that the stray forces cause without feedback, as a table of states."""
        drive, n = self.model.drive, len(self.model.states)
        if not drive.pushes:
            return np.zeros((1, n))
        orbit = resolve(self._shoot, lambda table: table, 64 * power_of_two(drive.fastest_cycles), 1e-8)
        if not np.abs(orbit).max() < 1e6:
            raise InputError(
                "stray.forces: drive the particles beyond a million zero-point lengths; check their unit, or move "
                "coupling.frequency and its harmonics off the pair's modes"
            )
        return orbit

    def _shoot(self, points: int) -> Array:
        """Solve x[k+1] = F[k] x[k] + f[k] round the period all at once, since the free motion may grow."""
        from scipy import sparse
        from scipy.sparse.linalg import spsolve

        n = len(self.model.states)
        flow = self._flow(grid(points), 1 / (points * self.step))
        blocks = sparse.bsr_array((flow.transition[:, :n, :n], np.arange(points), np.arange(points + 1)))
        following = sparse.kron(sparse.eye_array(points, k=1) + sparse.eye_array(points, k=1 - points), np.eye(n))
        # A trace of damping picks the orbit without free oscillation, where a mode fits the period exactly.
        system = sparse.csc_array(following * (1 + 1e-8 / points) - blocks)
        return np.reshape(spsolve(system, flow.drive[:, :n].ravel()), (points, n))

    def _flow(self, phases: Array, samples: float) -> Flow:
        """The flow of the states and the detectors' running means, interpolated from a table made on first use."""
        if samples not in self._tables:
            drive = self.model.drive
            points = 1 if drive.static else 32 * power_of_two(drive.fastest_cycles * drive.interaction.highest_order)
            self._tables[samples] = resolve(lambda points: self._tabulate(points, samples), _by_entry, points, 1e-9)
        table = interpolate(self._tables[samples], phases)
        rows = len(self.model.states) + 2
        return Flow(table[:, 0, :, :rows], table[:, 0, :, rows:-1], table[:, 0, :, -1], table[:, 1, :, :rows])

    def _tabulate(self, points: int, samples: float) -> Array:
        flows = propagate(self._augmented, self.model.drive.period, grid(points), samples * self.step)
        return np.stack(flows, axis=1)[:, :, : len(self.model.states) + 2]

    def _augmented(self, phases: Array) -> tuple[Array, Array, Array]:
        """The equation of (states, the detectors' integrals over h, held force, 1)."""
        model, h, n = self.model, self.sample_time, len(self.model.states)
        drift, noise = np.zeros((2, len(phases), n + 5, n + 5))
        drift[:, :n, :n], output, noise[:, :n, :n] = model.matrices(phases)
        drift[:, n : n + 2, :n], noise[:, n : n + 2, n : n + 2] = output / h, model.W / h**2
        drift[:, :n, n + 2 : n + 4] = model.B
        drift[:, :n, -1], drift[:, n : n + 2, -1] = model.force(phases), model.drive.pickup(phases) / h
        return drift, np.zeros((n + 5, n + 5)), noise


def _by_entry(table: Array) -> Array:
    """`table`, with each row of its matrices on the same scale."""
    return table / (np.abs(table).max(axis=(0, 3), keepdims=True) + 1e-300)
