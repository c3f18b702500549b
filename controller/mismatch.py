"""The exact steady state of one plant under the gains made for another, while nothing clips."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from .compiled import Array, kernel, subroutine
from .entanglement import Entanglement
from .errors import InputError
from .lab.document import Overrides, settings
from .lab.load import parse_lab
from .lab.schema import Lab
from .law import Gains
from .model import Model
from .sampled import Walk
from .sampling import Sampling
from .solvers.small import copy, set_identity, transpose

MOST_DELAY_SAMPLES = 256
_DESIGN_ONLY = ("regulator", "loop.sample_time", "loop.table_bins", "loop.external_delay")


@dataclass(frozen=True)
class Outcome:
    """`growth` is the largest Floquet exponent, in Omega0. Unless it is negative, the rest is None."""

    growth: float
    unconditional: Entanglement | None = None
    force_rms: float | None = None


def plant_lab(lab: Lab, overrides: Overrides) -> Lab:
    """The true plant of a lab that was designed for `lab`: the given keys differ, and nothing else.

    So Omega0, as a unit, keeps the design's value, and the drives keep their frequencies and depths.
    """
    changes = settings(overrides)
    if not changes:
        return lab
    for key in changes:
        if key.startswith(_DESIGN_ONLY):
            raise InputError(f"{key}: belongs to the controller, not to the plant; change it with --set")
    plant, drive = parse_lab(lab.text, lab.name, changes, lab.omega0), Model(lab).drive
    coupling, trap = plant.coupling, plant.trap_modulation
    if "coupling.frequency" not in changes:
        coupling = coupling.model_copy(update={"frequency": drive.frequency * lab.omega0})
    if trap is not None:
        trap = trap.model_copy(update={"amplitude": trap.amplitude * plant.omega0 / lab.omega0})
        if trap.frequency == "resonance" and "trap_modulation.frequency" not in changes:
            trap = trap.model_copy(update={"frequency": drive.ratio * drive.frequency * lab.omega0})
    return dataclasses.replace(plant, coupling=coupling, trap_modulation=trap)


def steady_state(plant: Model, gains: Gains) -> Outcome:
    """Close `gains`, read by nearest bin as the step law does, round `plant`, whose drive is locked to them.

    For the cooling gains, pass a parked plant. The drive's frequency is moved by up to 1e-4 of itself, so that
    a whole number of samples fits a whole number of periods.
    """
    loop, omega0 = plant.lab.loop, plant.lab.omega0
    sampling = Sampling(plant, loop.sample_time * omega0, loop.delay * omega0)
    if max(sampling.whole, gains.taps.shape[1] - 1) > MOST_DELAY_SAMPLES:
        raise InputError(
            f"loop.delay: the analysis of a mismatched plant takes at most {MOST_DELAY_SAMPLES} samples of delay; "
            "raise loop.sample_time"
        )
    varies = np.ptp(gains.transition, axis=0).max() > 1e-12
    walk = Walk.near(plant, sampling.step, static=plant.drive.static and not varies)
    joint = JointLoop(sampling, gains, walk.phases)
    growth = math.log(joint.radius + 1e-300) / (walk.steps * sampling.sample_time)
    if joint.steady is None:
        return Outcome(max(growth, 0.0))
    watched = joint.carry(joint.steady.copy())
    force = np.einsum("kii->ki", watched)[:, -2:] * plant.force_per_volt**2
    return Outcome(growth, Entanglement.of(walk.table(watched[:, :4, :4]), 1e-5), math.sqrt(force.mean()))


class JointLoop:
    """A plant and the step law as one linear system, along samples that start at `phases` and then repeat.

    Its state is the plant's, the estimate, and the outputs from the newest back.

    Attributes:
        top: the rows of each step that are no mere shift: all up to the newest outputs; (step, row, state).
        radius: the largest multiplier of one round.
        steady: the state's covariance before the first step; None unless the loop is stable.
    """

    def __init__(self, sampling: Sampling, gains: Gains, phases: Array) -> None:
        self.top, self._noise = _step(sampling, gains, phases)
        size = self.top.shape[2]
        covariance, monodromy = np.zeros((size, size)), np.eye(size)
        _carry(
            self.top, self._noise, covariance, monodromy, True, np.empty_like(self._noise), np.empty((2, size, size))
        )
        self.radius = float(np.abs(np.linalg.eigvals(monodromy)).max()) if np.isfinite(monodromy).all() else math.inf
        self.steady: Array | None = None
        if self.radius <= 1 - 1e-10:
            while np.abs(monodromy).max() > 1e-12:
                covariance += monodromy @ covariance @ monodromy.T
                monodromy = monodromy @ monodromy
            self.steady = covariance

    def carry(self, covariance: Array, steps: slice = slice(None)) -> Array:
        """Move `covariance` through `steps`, in place. Returns its corner of the `top` rows before each."""
        noise, work = self._noise[steps], np.empty((2, *covariance.shape))
        _carry(self.top[steps], noise, covariance, work[0], False, watched := np.empty_like(noise), work)
        return watched


def _step(sampling: Sampling, gains: Gains, phases: Array) -> tuple[Array, Array]:
    """`JointLoop.top`, and the noise that each step adds to those rows."""
    plant, sample = sampling.model, sampling.sample(phases)
    n, (bins, m, _), taps = len(plant.states), gains.transition.shape, gains.taps.shape[1]
    row = np.floor(phases * bins + 0.5).astype(int) % bins
    size = n + m + 2 * (max(sampling.whole, taps - 1) + 2)
    true, believed = (slice(n + m + 2 * whole, n + m + 2 * whole + 4) for whole in (sampling.whole, taps - 1))

    # Each signal is a linear form in the state and, in the last columns, the plant's noise.
    moved = np.zeros((len(phases), n + 2, size + n + 2))
    moved[:, :, :n], moved[:, :, size:] = sample.transition, np.eye(n + 2)
    moved[:, :, true] = sample.force * np.tile(plant.force_per_volt, 2)
    innovation = moved[:, n:].copy()
    innovation[:, :, n : n + m] -= gains.observation[row]
    innovation[:, :, believed] -= gains.feedthrough[row]
    estimate = gains.kalman[row] @ innovation
    estimate[:, :, n : n + m] += gains.transition[row]
    estimate[:, :, believed] += gains.actuation[row]
    output = -gains.feedback[row] @ estimate
    output[:, :, n + m : n + m + 2 * taps] -= gains.taps[row].transpose(0, 2, 1, 3).reshape(len(phases), 2, -1)

    forms = np.concatenate([moved[:, :n], estimate, output], axis=1)
    noise = forms[:, :, size:] @ sample.noise @ forms[:, :, size:].mT
    noise[:, -2:, -2:] += np.eye(2) * plant.lab.output_step**2 / 12
    return np.ascontiguousarray(forms[:, :, :size]), noise


@subroutine
def _apply(top: Array, matrix: Array, out: Array) -> None:
    """out = (one step) @ matrix."""
    rows, size = top.shape
    set_identity(out, 0.0)
    for i in range(rows):
        for k in range(size):
            weight = top[i, k]
            if weight != 0.0:
                for j in range(size):
                    out[i, j] += weight * matrix[k, j]
    copy(matrix[rows - 2 : size - 2], out[rows:])


@kernel
def _carry(
    top: Array, noise: Array, covariance: Array, monodromy: Array, both: bool, watched: Array, work: Array
) -> None:
    """Carry the covariance and, if `both`, the monodromy through every step; keep the covariance's corner."""
    rows = top.shape[1]
    for k in range(len(top)):
        for i in range(rows):
            for j in range(rows):
                watched[k, i, j] = covariance[i, j]
        _apply(top[k], covariance, work[0])
        transpose(work[0], work[1])
        _apply(top[k], work[1], covariance)
        for i in range(rows):
            for j in range(rows):
                covariance[i, j] += noise[k, i, j]
        if both:
            _apply(top[k], monodromy, work[0])
            copy(work[0], monodromy)
