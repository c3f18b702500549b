"""The interlock policy: when the modulation may run, and when cooling must give way to the safe levels.

A loop sums a few figures over each window of samples. `assess` turns them into findings, and `react` into a verdict.
The gateware renders the same two functions in logic, and its twin calls them on integers.

    while entangling   any finding, or a lost reference, parks the modulation and falls back to cooling
    while cooling      a finding only blocks entangling; the loop lets go only if the motion keeps growing

The cause is latched until the host clears it, and the modulation cannot restart before that.
"""

import math
from enum import IntEnum, IntFlag
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .compiled import inlined
from .tables import GainTables


class Mode(IntEnum):
    """What drives the outputs: the safe levels, the cooling gains, or a periodic table under the modulation."""

    IDLE = 0
    COOLING = 1
    ENTANGLING = 2


class Cause(IntFlag):
    OVER_RANGE = 1
    SATURATION = 2
    OVERFLOW = 4
    DEAD_1 = 8
    DEAD_2 = 16
    NOISY_1 = 32
    NOISY_2 = 64
    HOT = 128
    LOST_LOCK = 256
    RUNAWAY = 512


_DEAD = "detector {0} fell far below its predicted noise; check its beam, its cable, and that particle {0} is trapped"
_NOISY = "detector {0} strayed far from the filter's prediction; check for a kick or pickup, and detectors.gain"
ADVICE = {
    Cause.OVER_RANGE: "an input stayed beyond the ADC's range; check the detectors' gain and offset, and the jumpers",
    Cause.SATURATION: "an output stayed at its limit; check for a kick, or raise regulator.effort or actuators.gain",
    Cause.OVERFLOW: "the estimate left its numeric range; check for a kick, and that the tables are this set-up's",
    Cause.DEAD_1: _DEAD.format(1),
    Cause.DEAD_2: _DEAD.format(2),
    Cause.NOISY_1: _NOISY.format(1),
    Cause.NOISY_2: _NOISY.format(2),
    Cause.HOT: "the motion grew far beyond its prediction; check the drive's phase and depth, and the trap frequencies",
    Cause.LOST_LOCK: "the reference stopped or drifted; check the sync cable and the generator's frequency",
    Cause.RUNAWAY: "the motion kept growing under cooling, so the outputs went to their safe levels; check the signs "
    "of the gains, the order of the cables and loop.delay",
}


def state_name(mode: int, cause: int) -> str:
    """idle, cooling, entangling or tripped. A tripped loop still cools, unless the cause is `RUNAWAY`."""
    return "tripped" if cause else Mode(mode).name.lower()


def explain(cause: int) -> list[str]:
    """What happened and what to check, for each cause in the set."""
    return [text for flag, text in ADVICE.items() if cause & flag]


class Sums(NamedTuple):
    """Over one window of samples."""

    over_range: Any  # samples with an input at the ADC's rail
    saturated: Any  # samples with an output clipped
    overflowed: Any  # samples with the estimate out of range, or not finite
    power_1: Any  # innovation squared, in V^2
    power_2: Any
    energy: Any  # X1^2 + P1^2 + X2^2 + P2^2 of the estimate


class Limits(NamedTuple):
    """Bounds on `Sums`, in the same units."""

    window: int  # samples
    over_range: int
    saturated: int
    dead_1: Any
    dead_2: Any
    noisy_1: Any
    noisy_2: Any
    cold: Any  # entangling may start at or below this energy
    hot: Any  # and stops above this
    settle: int  # windows in a row, cold and without a finding, before entangling may start
    runaway: int  # the score of growth at which cooling lets go


def limits_for(tables: GainTables) -> Limits:
    """Limits that a loop which behaves as predicted does not meet in years.

    A window is a trap period, or up to six of them where that gives 256 samples. The innovation's power is a
    chi-squared of as many degrees, and may range from 0.35 to 2.5 of its mean, or further where chance would take it
    outside once in 1e15 windows. The energy may have as few as one degree, and exceeds 64 times its mean as seldom.
    Both upper limits also allow for the start of the modulation, which leaves the particles off their new orbit.
    """
    from scipy.special import gammainccinv, gammaincinv

    period = 2 * math.pi / (tables.omega0 * tables.sample_time)
    window = round(max(period, min(256, 6 * period), 64))
    low, high = (2 * float(quantile(window / 2, 1e-15)) for quantile in (gammaincinv, gammainccinv))
    cooling, periodic = tables.cooling, tables.periodic
    power = np.einsum("kii->ki", np.concatenate([periodic.innovation_covariance, cooling.innovation_covariance]))
    jump = np.square(periodic.orbit - cooling.orbit).sum(axis=1).max()
    seen_jump = jump * np.square(cooling.observation[0, :, :4]).sum(axis=1)
    dead, noisy = power.min(axis=0), power.max(axis=0) + 2 * seen_jump
    dead, noisy = min(0.35 * window, low) * dead, max(2.5 * window, high) * noisy

    # Cold: as predicted, or at least with an estimate that is small beside the particles' own spread.
    cooled, entangled = (np.einsum("kii", part.excess).mean() for part in (tables.cooled, tables.predicted))
    cold = max(8 * cooled, np.trace(tables.cooled.unconditional.covariance[0]) / 2)
    hot = max(8 * cold, 64 * entangled) + 8 * jump

    # A filter that starts from nothing, or meets a kick, also shows a growing energy, but only until it has caught up.
    correction = np.einsum("ij,ji->i", cooling.kalman[0], cooling.observation[0])[[0, 2]].min()
    lag = min(1000, math.ceil(2 / (max(correction, 1e-12) * window)))  # its time constant, in windows
    levels = float(dead[0]), float(dead[1]), float(noisy[0]), float(noisy[1]), float(window * cold), float(window * hot)
    return Limits(window, window // 8, window // 2, *levels, 2 + 2 * lag, 16 + 6 * lag)


CALM, GROWTH, PEAK = range(3)  # entries of the policy's memory, which starts as zeros
_OVER_RANGE, _SATURATION, _OVERFLOW, _DEAD_1, _DEAD_2, _NOISY_1, _NOISY_2, _HOT, _, _RUNAWAY = map(int, Cause)
_IDLE, _COOLING, _ENTANGLING = map(int, Mode)


@inlined
def assess(limits: Limits, sums: Sums) -> int:
    """The findings of one window, as a set of `Cause`. A sum that is NaN is a finding."""
    return (
        _OVER_RANGE * (sums.over_range > limits.over_range)
        | _SATURATION * (sums.saturated > limits.saturated)
        | _OVERFLOW * (sums.overflowed > 0)
        | _DEAD_1 * (sums.power_1 < limits.dead_1)
        | _DEAD_2 * (sums.power_2 < limits.dead_2)
        | _NOISY_1 * (not sums.power_1 <= limits.noisy_1)
        | _NOISY_2 * (not sums.power_2 <= limits.noisy_2)
        | _HOT * (not sums.energy <= limits.hot)
    )


@inlined
def react(limits: Limits, memory: NDArray[Any], mode: int, findings: int, energy: Any) -> int:
    """Take in one window. Returns the causes to trip on, if any; see `fall_back`.

    While cooling warm particles, a window that sets a record of energy scores two, and any other takes one off.
    """
    cold = energy <= limits.cold
    calm = mode != _IDLE and cold and findings == 0
    memory[CALM] = min(memory[CALM] + 1, limits.settle) if calm else 0
    if mode != _COOLING or cold:
        memory[GROWTH], memory[PEAK] = 0, energy
    elif energy > memory[PEAK]:
        memory[GROWTH], memory[PEAK] = min(memory[GROWTH] + 2, limits.runaway), energy
    elif memory[GROWTH] > 0:
        memory[GROWTH] -= 1
    else:
        memory[PEAK] = energy
    if mode == _ENTANGLING:
        return findings
    return _RUNAWAY if mode == _COOLING and memory[GROWTH] >= limits.runaway else 0


@inlined
def ready(limits: Limits, memory: NDArray[Any]) -> bool:
    """Whether the particles are seen and cold enough for the modulation to start."""
    return memory[CALM] >= limits.settle


@inlined
def fall_back(causes: int) -> int:
    """The mode after a trip."""
    return _IDLE if causes & _RUNAWAY else _COOLING
