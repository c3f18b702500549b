"""The model as a sampled loop sees it, exactly.

Sample k is the mean detector voltage over [k h, (k + 1) h). The force computed from it acts from
(k + 1) h + delay, for h. With delay = (d + f) h, sample k therefore spends its first fraction f under force
k - d - 2, "ending", and the rest under force k - d - 1, "starting".

With converters.sampling = "instant", sample k is instead input 2 at (k + 1) h and input 1 a skew earlier. So a
sample always ends with its last conversion, and the delay counts from there. White noise that enters after the
detectors' filters fills the Nyquist band: each sample has the variance that averaging would leave.
"""

import math
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .compiled import Array
from .errors import InputError
from .model import Model
from .periodic import grid, interpolate, power_of_two, resolve
from .solvers.continuous import propagate

_SAME_INSTANT = 1e-5  # of a sample; the flow across a shorter span is mostly rounding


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
        lab, n = self.model.lab, len(self.model.states)
        instant = lab.converters.sampling == "instant"
        first = 1 - lab.converters.skew / lab.loop.sample_time
        first = next((cut for cut in (1.0, self.fraction, 0.0) if abs(cut - first) < _SAME_INSTANT), first)
        conversions = (first, 1.0) if instant else ()
        total = Flow(np.eye(n + 2, n), np.zeros((n + 2, 4)), np.zeros(n + 2), np.zeros((n + 2, n + 2)))
        for begin, end in pairwise(sorted({0.0, self.fraction, *conversions, 1.0})):
            part = self._flow(phases + begin * self.step, end - begin)
            if instant:
                part = self._converted(part, phases + end * self.step, np.equal(conversions, end))
            force = np.pad(part.force, ((0, 0), (0, 0), (2, 0) if begin < self.fraction else (0, 2)))
            total = _followed(total, part._replace(force=force))
        total.noise[:, n:, n:] += np.eye(2) * lab.input_step**2 / 12
        return total

    def _converted(self, flow: Flow, phases: Array, due: NDArray[np.bool_]) -> Flow:
        """`flow` without its running means. The inputs that are `due` are converted at its end, at `phases`."""
        model, n = self.model, len(self.model.states)
        reading = np.zeros((len(phases), n + 2, n + 2))
        reading[:, :n, :n], reading[:, n:, :n] = np.eye(n), model.matrices(phases)[1] * due[:, None]
        flow = _followed(flow, Flow(reading, np.zeros((n + 2, 2)), np.zeros(n + 2), np.zeros((n + 2, n + 2))))
        flow.transition[:, n:, n:] = np.eye(2)  # a conversion made earlier is kept
        flow.drive[:, n:] += model.drive.pickup(phases) * due
        flow.noise[:, n:, n:] += model.W * due / self.sample_time
        return flow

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
        return np.asarray(spsolve(system, flow.drive[:, :n].ravel())).reshape(points, n)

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


def _followed(first: Flow, then: Flow) -> Flow:
    """One flow after another, under the same forces."""
    carry = then.transition
    return Flow(
        carry @ first.transition,
        carry @ first.force + then.force,
        (carry @ first.drive[..., None])[..., 0] + then.drive,
        carry @ first.noise @ carry.mT + then.noise,
    )


def _by_entry(table: Array) -> Array:
    """`table`, with each row of its matrices on the same scale."""
    return table / (np.abs(table).max(axis=(0, 3), keepdims=True) + 1e-300)
