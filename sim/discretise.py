"""The plant's own discretisation. It shares the continuous model with the controller, and nothing after that.

Each sample is cut into short slices with frozen coefficients, and each slice is integrated by Van Loan's matrix
exponential. The controller uses Magnus steps on Riccati maps, so an error in either shows as a disagreement.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.linalg import expm

from ..controller.compiled import Array
from ..controller.model import MOMENTA, Model
from ..controller.periodic import grid, power_of_two

_SLICE = 0.04  # the most that a drive or the fastest mode turns in one slice, in radians


@dataclass(frozen=True)
class SampledPlant:
    """One sample of the plant; the first axis is the phase at which it starts.

    The rows are the state at the sample's end, then the two inputs' voltages (means, or values at an instant):

        rows = transition x + actuation (v[k-d-1], v[k-d-2]) + drive + Gaussian noise of covariance `noise`

    with v[k] the output for sample k in volts above its bias, and d = `whole_delay`.
    """

    transition: Array  # (phase, n + 2, n)
    actuation: Array  # (phase, n + 2, 4)
    drive: Array  # (phase, n + 2)
    noise: Array  # (phase, n + 2, n + 2)
    whole_delay: int
    fractional_delay: float

    def noise_factor(self) -> Array:
        """A square matrix S for each phase, with S S' = noise, also where that is singular."""
        scale = np.sqrt(np.abs(np.einsum("kii->ki", self.noise))) + 1e-150
        values, vectors = np.linalg.eigh(self.noise / scale[:, :, None] / scale[:, None, :])
        return scale[:, :, None] * (vectors * np.sqrt(np.maximum(values, 0))[:, None, :]) @ vectors.mT


def discretise(model: Model, phases: Array, recoil: tuple[bool, bool] = (True, True)) -> SampledPlant:
    """`model` over the samples that start at `phases`. Without `recoil`, a particle's recoil noise is left out."""
    lab, drive, n = model.lab, model.drive, len(model.states)
    h, samples = lab.loop.sample_time * lab.omega0, round(lab.loop.delay / lab.loop.sample_time, 9)
    whole, fraction = int(samples), samples - int(samples)
    orders = [drive.interaction.highest_order, *(term.harmonic for term in (*lab.stray.forces, *lab.stray.pickup))]
    fastest = max(1.0, 2 * math.pi * max(drive.cycles * max(orders), drive.trap_cycles) / drive.period)

    # The state is (x, the two inputs, v[k-d-1], v[k-d-2], 1). The older force acts first.
    size = n + 7
    transition, noise = np.eye(size), np.zeros((size, size))
    instant = lab.converters.sampling == "instant"
    converted = [1.0 - lab.converters.skew / lab.loop.sample_time, 1.0] if instant else []
    for begin, end in pairwise(np.unique([0.0, fraction, 1.0, *converted])):
        force = n + 4 if end <= fraction else n + 2
        slices = 1 if drive.static else math.ceil((end - begin) * h * fastest / _SLICE)
        for j in range(slices):
            width = (end - begin) / slices
            middle = phases + (begin + (j + 0.5) * width) * h / drive.period
            step, added = _van_loan(*_frozen(model, middle, h, force, recoil), width * h)
            transition, noise = step @ transition, step @ noise @ step.mT + added
        for k in np.flatnonzero(np.equal(converted, end)):
            step = _conversion(model, phases + end * h / drive.period, int(k))
            transition, noise = step @ transition, step @ noise @ step.mT
            noise[:, n + k, n + k] += model.W[k, k] / h
    rows = transition[:, : n + 2]
    return SampledPlant(
        rows[:, :, :n], rows[:, :, n + 2 : n + 6], rows[:, :, -1], noise[:, : n + 2, : n + 2], whole, fraction
    )


def tabulate(model: Model, bins: int, recoil: tuple[bool, bool]) -> SampledPlant:
    """`discretise` at the phases k / bins, from only as many of them as its harmonics need."""
    drive, names = model.drive, ("transition", "actuation", "drive", "noise")
    orders = [
        drive.interaction.highest_order,
        *(term.harmonic for term in model.lab.stray.forces + model.lab.stray.pickup),
    ]
    points = power_of_two(16 * drive.fastest_cycles * max(orders))
    while points < bins:
        plant = discretise(model, grid(points), recoil)
        spectra = {name: np.fft.rfft(getattr(plant, name), axis=0) for name in names}
        if all(np.abs(part[3 * points // 8 :]).max() <= 1e-12 * np.abs(part).max() for part in spectra.values()):
            fine = {name: np.fft.irfft(part, bins, axis=0) * bins / points for name, part in spectra.items()}
            return replace(plant, **fine)
        points *= 2
    return discretise(model, grid(bins), recoil)


def _frozen(model: Model, phases: Array, h: float, force: int, recoil: tuple[bool, bool]) -> tuple[Array, Array]:
    """Drift and noise intensity, with the outputs in the columns from `force` acting."""
    n = len(model.states)
    drift, noise = np.zeros((2, len(phases), n + 7, n + 7))
    drift[:, :n, :n], detected, noise[:, :n, :n] = model.matrices(phases)
    drift[:, :n, force : force + 2] = model.B * model.force_per_volt
    drift[:, :n, -1] = model.force(phases)
    if model.lab.converters.sampling == "average":
        drift[:, n : n + 2, :n] = detected / h
        drift[:, n : n + 2, -1] = model.drive.pickup(phases) / h
        noise[:, n : n + 2, n : n + 2] = model.W / h**2
    for wanted, body, p in zip(recoil, model.particles, MOMENTA, strict=True):
        if not wanted:
            noise[:, p, p] -= body.backaction * model.drive.amplitude(phases) ** 2
    return drift, noise


def _conversion(model: Model, phases: Array, k: int) -> Array:
    """Input k's voltage at this instant goes into its row, which nothing else moves."""
    n = len(model.states)
    step = np.tile(np.eye(n + 7), (len(phases), 1, 1))
    step[:, n + k, :n], step[:, n + k, -1] = model.matrices(phases)[1][:, k], model.drive.pickup(phases)[:, k]
    return step


def _van_loan(drift: Array, noise: Array, span: float) -> tuple[Array, Array]:
    """Transition and gathered noise. The block exponential holds exp(-A t), so fast decays are halved first."""
    size = drift.shape[1]
    decay = np.abs(np.einsum("kii->ki", drift)).max() * span
    halvings = math.ceil(math.log2(decay)) if decay > 1 else 0
    scale = np.abs(noise).max() * span or 1.0
    block = expm(np.block([[-drift, noise / scale], [np.zeros_like(drift), drift.mT]]) * (span / 2**halvings))
    block = np.asarray(block, dtype=np.float64)
    step = block[:, size:, size:].mT
    added = scale * step @ block[:, :size, size:]
    for _ in range(halvings):
        step, added = step @ step, step @ added @ step.mT + added
    return step, (added + added.mT) / 2
