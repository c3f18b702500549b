"""Resonances that the lab file lacks, from the lines that they leave in the innovations."""

import math

import numpy as np
from scipy import special

from ...controller.lab.sections import Resonance
from ..filter_pass import Passes
from .prediction import Prediction

_FALSE_ALARM = 1e-4
_CLEARANCE = 0.15  # from the pair's own modes, relative
_RANGE = 0.3, 30  # Omega0


def strongest_stray(prediction: Prediction) -> Resonance | None:
    """A first guess at the strongest line away from the pair's modes and the drive's harmonics, if there is one."""
    experiment, gains, drive = prediction.experiment, prediction.gains, prediction.model.drive
    whites = [one.white for one in map(Passes(gains, experiment.tables.signals.bias), experiment.pieces)]
    h, omega0 = prediction.sampling.sample_time, prediction.model.lab.omega0
    length = int(min(np.median([len(white) for white in whites]), max(256, 400 / h)))
    parts = np.concatenate([white[: len(white) // length * length].reshape(-1, length, 2) for white in whites])
    window = np.hanning(length)
    lines = np.fft.rfft(parts * window[:, None], axis=1) / np.linalg.norm(window)
    power, step = np.mean(np.abs(lines) ** 2, axis=0), 2 * math.pi / (length * h)
    frequency = step * np.arange(len(power))

    allowed = (frequency > max(_RANGE[0], 2 * step)) & (frequency < min(_RANGE[1], 0.9 * frequency[-1]))
    for g in (drive.interaction.mean, drive.interaction.parked):
        for mode in np.sqrt(np.abs(drive.mode_frequencies_squared(g))):
            allowed &= np.abs(frequency - mode) > max(_CLEARANCE * mode, 2 * step)
    if not drive.static:
        allowed &= np.abs(frequency - drive.frequency * np.rint(frequency / drive.frequency)) > 1.5 * step
    level = np.maximum(np.median(power, axis=0) * 1.05, 1.0)
    height = np.where(allowed, (power / level).max(axis=1), 0.0)
    top = int(np.argmax(height))
    if height[top] * len(parts) < special.gammainccinv(len(parts), _FALSE_ALARM / (2 * len(power))):
        return None
    near = slice(top - 2, top + 3)
    excess = np.maximum(power[near] - level, 0.0)
    sign = np.sign(np.sum(lines[:, near, 0] * lines[:, near, 1].conj()).real) or 1.0
    first, second = np.sqrt(2 * excess.sum(axis=0) / length * np.diag(gains.innovation_covariance.mean(axis=0)))
    centre = float(np.average(frequency[near], weights=excess.sum(axis=1)))
    rms = float(first), float(sign * second)
    return Resonance.model_construct(frequency=centre * omega0, linewidth=step * omega0 / 2, rms=rms)
