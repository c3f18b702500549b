"""From a discretised plant, as plain arrays, to what the emulator's registers and table must hold."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ...controller.compiled import Array
from ...controller.errors import InputError
from ..core.formats import CLOCK_NS, HIGHEST_CODE
from . import formats as f

MOST_ADVANCE = 64  # ticks; the forces of that time are unknown, and taken to stay as they were
_LIMIT = (1 << f.COEFFICIENT_BITS - 1) - 1
_LEAST_ENTRY = 250  # the entries that set frequencies and detector gains are kept to 0.2 %
_SHOT_HEADROOM = 4  # standard deviations


@dataclass(frozen=True)
class Timing:
    """How the plant's time lies against the emulator's ports. All is in clocks, and may be fractional or negative.

    The detector words of a clock are the plant in that clock.

    Attributes:
        period: of the drive.
        delay: from a clock with a force word to that force acting.
        sync_lag: from the plant's phase 0 to the start of the first clock in which `sync` is high, on average.
        reference_lag: the same for `reference`.
    """

    tick_clocks: int
    period: float
    delay: float = 0.0
    sync_lag: float = 0.0
    reference_lag: float = 0.0

    def __post_init__(self) -> None:
        least, most = -MOST_ADVANCE * self.tick_clocks, (f.DELAY_DEPTH - 1) * self.tick_clocks
        if not least <= self.delay <= most:
            raise InputError(
                f"the emulator can add {least * CLOCK_NS:.0f} to {most * CLOCK_NS:.0f} ns of delay, not "
                f"{self.delay * CLOCK_NS:.0f} ns; check loop.external_delay"
            )

    @property
    def padding(self) -> int:
        """Ticks in the delay line."""
        return max(0, math.ceil(round(self.delay / self.tick_clocks, 6)))

    @property
    def advance(self) -> float:
        """By how much the emulator's state runs behind the plant, and its signal looks further ahead."""
        return self.padding * self.tick_clocks - self.delay

    @property
    def step(self) -> int:
        return f.STEP_TICKS * self.tick_clocks

    @property
    def lead(self) -> float:
        """From the start of a step to the start of the span over which its signal is the detectors' mean."""
        return f.OUTPUT_CENTRE * self.tick_clocks - (self.tick_clocks - 1) / 2 - self.step / 2 + self.advance

    @property
    def phases(self) -> Array:
        """At the start of a step, for each row but the parked one."""
        return (np.arange(f.BINS) + 0.5) / f.BINS - f.ROW_CHOSEN * self.tick_clocks / self.period


@dataclass(frozen=True)
class Plant:
    """One step of the plant, for each of `Timing.phases` and then for a parked drive.

    The lines are the state after the step, then the two mean detector voltages from `Timing.lead` on:

        lines = transition x + actuation (volts - bias) + drive

    `noise` is the covariance that a step adds to the state, and `shot` that of the voltages over one tick.
    """

    states: tuple[str, ...]
    transition: Array  # (row, n + 2, n)
    actuation: Array  # (row, n + 2, 2)
    drive: Array  # (row, n + 2)
    noise: Array  # (row, n, n)
    shot: Array
    bias: Array

    def swapped(self, inputs: bool, outputs: bool) -> Self:
        """With the controller's input cables, or its output cables, crossed."""
        n, seen, pushed = len(self.states), [1, 0] if inputs else [0, 1], [1, 0] if outputs else [0, 1]
        lines = [*range(n), n + seen[0], n + seen[1]]
        return replace(
            self,
            transition=self.transition[:, lines],
            actuation=self.actuation[:, lines][:, :, pushed],
            drive=self.drive[:, lines],
            shot=self.shot[seen][:, seen],
            bias=self.bias[pushed],
        )


class Coding(NamedTuple):
    """For each channel, volts = step * word + offset."""

    step: tuple[float, float]
    offset: tuple[float, float] = (0.0, 0.0)


@dataclass(frozen=True)
class EmulatorTables:
    """Registers by name, and the coefficients by column, row and line."""

    registers: dict[str, int]
    coefficients: NDArray[np.int32]


def require_states(states: tuple[str, ...]) -> None:
    if len(states) > f.STATES:
        raise InputError(
            f"the emulator holds {f.STATES} states, and this lab has {len(states)} ({', '.join(states)}); "
            "test without some of its resonances, low-frequency noise or actuator bandwidths"
        )


def quantise(plant: Plant, timing: Timing, detectors: Coding, actuators: Coding) -> EmulatorTables:
    """Raises `InputError` for a plant that the emulator's words cannot represent."""
    require_states(plant.states)
    shot = np.linalg.cholesky(plant.shot / np.outer(detectors.step, detectors.step))
    if np.hypot(*shot.T).max() * _SHOT_HEADROOM > HIGHEST_CODE:
        raise InputError("detectors.gain: its shot noise alone would clip the converters; lower it")

    exact = _entries(plant, detectors, actuators)
    _scale_inner_states(exact)
    rounded = np.rint(exact)
    for i in range(f.MECHANICAL, len(plant.states)):  # however slow its decay, a state must not wander off
        rounded[:, i, f.STATE + i] = np.minimum(rounded[:, i, f.STATE + i], -1)
    _damp_rounding(rounded[f.PARKED_ROW], exact[f.PARKED_ROW])
    bias = (plant.bias - actuators.offset) / actuators.step * f.STEP_TICKS
    biased = rounded[:, :, f.FORCE : f.STATE] @ bias / 2**f.CONSTANT_SHIFT
    rounded[:, :, f.CONSTANT] = np.rint(exact[:, :, f.CONSTANT] - biased)
    _check(rounded, plant.states)

    def phase(clocks: float, bits: int) -> int:
        return round(clocks / timing.period * 2**bits) % 2**bits

    tick, half_bin = timing.tick_clocks, timing.period / (2 * f.MOMENT_BINS)
    registers = {
        "tick_clocks": tick,
        "phase_rate": phase(tick, f.PHASE_BITS),
        "sync_phase": phase(timing.sync_lag - timing.advance + tick, f.PHASE_BITS),
        "reference_trim": phase(tick + 0.5 + timing.advance - timing.reference_lag, f.TRIM_BITS),
        "bin_trim": phase(half_bin - f.SNAPSHOT_LAG * tick, f.TRIM_BITS),
        "delay": timing.padding,
    }
    registers |= {f"shot_{i + 1}{j + 1}": round(shot[i, j] * 2**f.SHOT_GAIN_POINT) for i, j in ((0, 0), (1, 0), (1, 1))}
    return EmulatorTables(registers, rounded.transpose(2, 0, 1).astype(np.int32))


def _entries(plant: Plant, detectors: Coding, actuators: Coding) -> Array:
    """The table before rounding, by row, line and column, with forces counted from their bias."""
    n = len(plant.states)
    lines, table = [*range(n), f.STATES, f.STATES + 1], np.zeros((f.ROWS, f.LINES, len(f.COLUMNS)))
    table[:, lines, f.STATE : f.STATE + n] = plant.transition - np.eye(n + 2, n)
    table[:, lines, f.FORCE : f.STATE] = plant.actuation
    table[:, lines, f.CONSTANT] = plant.drive
    for i in range(n):  # the Cholesky factor's two main diagonals
        earlier = table[:, i - 1, f.NOISE]
        if i and earlier.all():
            table[:, i, f.EARLIER_NOISE] = plant.noise[:, i, i - 1] / earlier
        table[:, i, f.NOISE] = np.sqrt(np.maximum(plant.noise[:, i, i] - table[:, i, f.EARLIER_NOISE] ** 2, 0))

    table[:, : f.STATES] *= 2.0**f.STATE_SUM_POINT
    table[:, f.STATES :, f.CONSTANT] -= detectors.offset
    table[:, f.STATES :] *= 2.0**f.SIGNAL_SUM_POINT / np.array(detectors.step)[:, None]
    table[:, f.STATES :, f.CONSTANT] += 2.0 ** (f.SIGNAL_SUM_POINT - 1)  # the outputs are cut, not rounded
    operand_units = [
        *[2.0**-f.GAUSSIAN_POINT] * 2,
        *np.divide(actuators.step, f.STEP_TICKS),
        *(2.0 ** (bits - f.OPERAND_BITS - f.STATE_POINT) for bits in f.WIDTHS),
        2.0**-f.CONSTANT_SHIFT,
    ]
    return table * operand_units


def _scale_inner_states(table: Array) -> None:
    """The units of the states that nobody reads are free. Change them as little as makes their entries fit."""
    for i in range(f.MECHANICAL, f.STATES):
        size = np.abs(table).max(axis=0) / (0.9 * _LIMIT)
        size[i, f.STATE + i] = 0
        scale = min(max(1.0, size[:, f.STATE + i].max()), 1 / max(size[i].max(), 1e-9))
        table[:, i] *= scale
        table[:, :, f.STATE + i] /= scale


def _damp_rounding(rounded: Array, exact: Array) -> None:
    """Move a row's damping terms by a step each, to where no mode grows and the least is lost.

    So a pair that is left alone stays, as it does in a lab.
    """
    unit = 2.0 ** (f.STATE_POINT + f.OPERAND_BITS - f.STATE_BITS - f.STATE_SUM_POINT)
    pair = np.s_[: f.MECHANICAL, f.STATE : f.STATE + f.MECHANICAL]
    moves = np.array(list(itertools.product((0, -1, 1), repeat=6)))
    moves[:, 4:] *= rounded[1, f.STATE + 2] != 0  # the last two act between the particles; never couple a free pair
    trials = np.tile(rounded[pair], (len(moves), 1, 1))
    trials[:, [0, 1, 2, 3, 0, 2], [0, 1, 2, 3, 2, 0]] += moves
    sizes, wanted = (np.abs(1 + np.linalg.eigvals(change * unit)) for change in (trials, exact[pair]))
    grows = sizes.max(axis=1) > max(1.0, wanted.max()) + 1e-12
    loss = np.abs(np.sort(sizes) - np.sort(wanted)).max(axis=1) + unit / 100 * np.abs(moves).sum(axis=1)
    rounded[pair] = trials[np.argmin(loss + grows)]


def _check(table: Array, states: tuple[str, ...]) -> None:
    size = np.abs(table).max(axis=0)
    if not size.max() <= _LIMIT:
        line, column = np.unravel_index(np.argmax(size), size.shape)
        target = f"detector {line - f.STATES + 1}" if line >= f.STATES else states[line]
        source = states[column - f.STATE] if f.STATE <= column < f.CONSTANT else f.COLUMNS[column]
        raise InputError(
            f"the emulator cannot hold this lab: the term in {target} from {source} is {size.max() / _LIMIT:.2g} times "
            "its limit; lower the gain, frequency, heating or offset behind it"
        )
    if min(size[0, f.STATE + 1], size[2, f.STATE + 3]) < 2 * _LEAST_ENTRY:
        raise InputError("loop.sample_time: is too short for the emulator to resolve so slow a trap; raise it")
    if size[f.STATES :, f.STATE : f.STATE + f.MECHANICAL].max(axis=0)[::2].min() < _LEAST_ENTRY:
        raise InputError("detectors.gain: gives under a quarter of a code per zero-point length; raise it")
