"""Which modes are the particles, and what those say of the traps and the coupling."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...controller.compiled import Array
from ...controller.errors import InputError
from .result import Mode

_NEAR = 0.25  # of the frequency that a lab file expects
_SEEN = 5.0  # standard errors


class Pair(NamedTuple):
    """Arrays have an entry for each channel, whose detector watches the particle of that number.

    Attributes:
        modes: the indices of the modes that they account for.
        frequency: of the traps, in rad/s.
        damping: in 1/s.
        heating: the rate at which noise feeds each position's variance, in V^2 / s at the detector.
        coupling: g in rad/s, if the modes show the particles coupled.
    """

    modes: tuple[int, ...]
    frequency: Array
    damping: Array
    heating: Array
    relative_error: Array  # of the rms
    coupling: float | None


def named_modes(modes: Sequence[Mode], wanted: Sequence[float], channels: int) -> list[int]:
    """The modes at the `wanted` frequencies in Hz, one for each channel."""
    if len(wanted) != channels:
        raise InputError(f"--frequency: give it once for each channel, so {channels} times here")
    chosen = [int(np.argmin([abs(mode.frequency - hertz) for mode in modes])) for hertz in wanted]
    for hertz, k in zip(wanted, chosen, strict=True):
        if abs(modes[k].frequency - hertz) > 0.05 * hertz + modes[k].linewidth:
            listed = ", ".join(f"{mode.frequency:.6g}" for mode in modes)
            raise InputError(f"--frequency: there is none near {hertz:.6g} Hz; choose from {listed} Hz")
    return chosen


def likely_modes(modes: Sequence[Mode], shapes: Array, expected: Sequence[float] = ()) -> list[int]:
    """For each channel its strongest mode; among those near the `expected` frequency in Hz, if any are."""
    chosen = []
    for channel, seen in enumerate(np.abs(shapes).T):
        near = [bool(expected) and abs(mode.frequency / expected[channel] - 1) < _NEAR for mode in modes]
        chosen.append(int(np.argmax(seen * near if any(near) else seen)))
    if len(chosen) == 2 and chosen[0] == chosen[1]:  # both see one normal mode best; look for the other
        partners = [k for k in range(len(modes)) if _are_normal_modes(modes, shapes, chosen[0], k)]
        chosen[1] = max(partners, key=lambda k: abs(shapes[k].prod()), default=chosen[1])
    return chosen


def _are_normal_modes(modes: Sequence[Mode], shapes: Array, a: int, b: int) -> bool:
    """Both detectors see both, moving together in one and oppositely in the other."""
    seen = all(np.all(np.abs(shapes[k]) > _SEEN * modes[k].rms_error) for k in (a, b))
    if not (seen and shapes[[a, b]].prod() < 0 and 1 / 3 < modes[a].frequency / modes[b].frequency < 3):
        return False
    return 0.02 < abs(shapes[a, 1] * shapes[b, 0] / (shapes[a, 0] * shapes[b, 1])) < 50  # less may be cross-talk


def pair_from(modes: Sequence[Mode], shapes: Array, chosen: list[int], mass_ratio: float) -> Pair:
    """`shapes` (mode, channel) are rms volts, positive for a particle that moves forward. The ratio is m1 / m2."""
    omega, gamma = 2 * math.pi * np.array([[modes[k].frequency, modes[k].linewidth] for k in chosen]).T
    seen, errors = shapes[chosen], np.array([modes[k].rms_error for k in chosen])
    if len(chosen) == 1 or not _are_normal_modes(modes, shapes, *chosen):
        own = np.diag(seen) ** 2
        return Pair(tuple(chosen), omega, gamma, gamma * own, np.diag(errors) / np.sqrt(own), None)

    # The normal modes are orthogonal in sqrt(mass) x, which fixes their angle whatever the detectors' gains.
    tangent_squared = -seen[0, 1] * seen[1, 0] / (seen[0, 0] * seen[1, 1])
    angle = math.copysign(math.atan(math.sqrt(tangent_squared)), seen[0].prod())
    turn = np.array([[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]])
    stiffness = turn.T @ np.diag(omega**2) @ turn
    spring = -stiffness[0, 1] / math.sqrt(mass_ratio)  # 2 g Omega_1
    squares = np.diag(stiffness) - spring * np.array([1, mass_ratio])
    if squares.min() <= 0:
        raise InputError("these two modes fit no pair of trapped particles; choose others with --frequency")
    frequency, variance = np.sqrt(squares), np.sum(seen**2, axis=0)
    heating = (gamma * omega**2) @ seen**2 / squares
    error = np.sqrt(np.sum((seen * errors) ** 2, axis=0)) / variance
    return Pair(tuple(chosen), frequency, gamma @ turn**2, heating, error, spring / (2 * frequency[0]))
