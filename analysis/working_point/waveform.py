"""The best shape of g(t) between two limits, with its mean held.

A flatter top leaves room for a larger fundamental, up to 4 / pi of the limit for a square wave, and the
fundamental is what squeezes. The limits are linear in the Fourier coefficients, which suits SLSQP.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...controller.compiled import Array
from ...controller.lab.schema import Lab
from ...controller.lab.sections import Harmonic
from .search import Score, at_frequency, changed, drive_of

MOST_HARMONICS = 16
_FINE = 1 << 14  # points a period at which the limits are checked in the end
_MARGIN = 1 - 3e-5  # for what lies between those, and for the rounding in the lab file
_NEGLIGIBLE = 1e-3  # of the fundamental
_DETUNING = 0.05  # the change of the frequency's logarithm that counts as much as a change of the whole depth


class Limits(NamedTuple):
    """How far g may go below and above its mean, in Omega0, and the highest harmonic that the drive can make."""

    below: float
    above: float
    order: int


def swing(lab: Lab) -> Array:
    """g(t) less its mean, in Omega0, over one cycle counted from `coupling.phase`."""
    interaction = drive_of(lab).interaction
    return interaction.coupling(2 * np.pi * np.arange(_FINE) / _FINE - lab.coupling.phase) - interaction.mean


def as_harmonics(lab: Lab, limits: Limits) -> Lab:
    """`lab` with its waveform, or else a sine, as a Fourier series that just reaches the limits."""
    spectrum = np.fft.rfft(swing(lab))[1 : limits.order + 1] * 2 / _FINE
    shape = np.concatenate([spectrum.real, -spectrum.imag[1:]])
    if np.abs(shape).max() < 1e-12:
        shape[0] = 1.0
    interaction = drive_of(lab).interaction
    if lab.coupling.distance is not None:
        levels = {"g0": interaction.mean * lab.omega0, "parked": interaction.parked * lab.omega0}
        lab = changed(lab, "coupling", distance=None, distance_amplitude=None, **levels)
    return _shaped(lab, shape * _room(shape, limits))


def best_waveform(lab: Lab, score: Score, limits: Limits, band: tuple[float, float]) -> Lab:
    """`lab`, from `as_harmonics`, with the best shape and the frequency within `band` that suits it."""
    from scipy.optimize import minimize

    depth, frequency = max(limits.below, limits.above), drive_of(lab).frequency

    def trial(x: Array) -> Lab:
        return _shaped(at_frequency(lab, frequency * math.exp(_DETUNING * x[0])), depth * x[1:])

    waves = np.pad(_waves(limits.order, 48 * limits.order), ((0, 0), (1, 0)))
    sides, room = np.vstack([waves, -waves]), np.repeat([limits.below, limits.above], len(waves)) / depth
    start = np.concatenate([[0.0], np.linalg.lstsq(_waves(limits.order, _FINE), swing(lab))[0] / depth])
    found: Any = minimize(
        lambda x: -score(trial(x)),
        start,
        method="SLSQP",
        bounds=[tuple(math.log(edge / frequency) / _DETUNING for edge in band), *[(-2, 2)] * (len(start) - 1)],
        constraints={"type": "ineq", "fun": lambda x: room + sides @ x, "jac": lambda x: sides},
        options={"ftol": 1e-6, "eps": 1e-4, "maxiter": 60},
    )
    x = np.where(np.abs(found.x) < _NEGLIGIBLE * abs(found.x[1]), 0.0, found.x)
    x[0] = found.x[0]
    x[1:] *= min(1.0, _room(depth * x[1:], limits))
    return max(lab, trial(x), key=score)


def _waves(order: int, points: int) -> Array:
    """The basis by column: cos(n t) for n from 1, then sin(n t) for n from 2."""
    angles = 2 * np.pi * np.outer(np.arange(points) / points, np.arange(1, order + 1))
    return np.hstack([np.cos(angles), np.sin(angles[:, 1:])])


def _room(shape: Array, limits: Limits) -> float:
    """By how much `shape` may be scaled."""
    g = _waves(limits.order, _FINE) @ shape
    return _MARGIN / max(g.max() / limits.above, -g.min() / limits.below, 1e-300)


def _shaped(lab: Lab, shape: Array) -> Lab:
    highest = (len(shape) + 1) // 2
    terms = (shape[1:highest] - 1j * shape[highest:]) * lab.omega0 / 2
    harmonics = tuple(
        Harmonic.model_construct(order=order, amplitude=abs(term), phase=math.atan2(term.imag, term.real))
        for order, term in enumerate(terms.tolist(), 2)
        if term
    )
    return changed(lab, "coupling", g1=float(shape[0]) * lab.omega0 / 2, harmonics=harmonics)
