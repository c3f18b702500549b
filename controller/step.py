"""The step law of `law.py`, compiled. Nothing here allocates or holds the GIL.

The estimate is a tuple, so numba compiles the law for each number of states and keeps the state in registers.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .compiled import Array, inlined, kernel
from .errors import InputError
from .law import Gains, Signals
from .simd import Values, add_product, read, write, zeros

PHASE_BITS = 62  # the accumulator wraps at 2^62, one period, so that no sum overflows an int64
_PHASE_MASK = (1 << PHASE_BITS) - 1
_ABSURD_INPUT = 16  # times the ADC's range: no sample, but a glitch
_ABSURD_ESTIMATE = 1e12
_TWO, _FOUR = (0.0, 0.0), (0.0, 0.0, 0.0, 0.0)

# Entries of `Law.counters`.
PHASE, PHASE_STEP, BIN_SHIFT, NEWEST, SKIPPED, CLIPPED = range(6)
# Entries of `Law.levels`; from _BIAS on, there is one for each channel.
_INPUT_BOUND, _CODES_PER_VOLT, _VOLTS_PER_CODE, _BIN_WIDTH, _BIAS, _LOW, _HIGH = 0, 1, 2, 3, 4, 6, 8


class Law(NamedTuple):
    """One controller, as kernels take it."""

    rows: Array  # (bin, entries): the matrices by columns, in the order in which `step` reads them
    levels: Array
    counters: NDArray[np.int64]
    history: Array  # past outputs, newest first from counters[NEWEST]; stored twice, so that no read wraps
    estimate: Array  # between calls; kernels carry it as a tuple


def pack(gains: Gains, signals: Signals, phase_step: float) -> Law:
    """A controller at rest, at phase 0. `phase_step` is the sample time over the period."""
    bins, n, _ = gains.transition.shape
    taps = gains.taps.shape[1]
    expected = [gains.offset[..., None], gains.offset_slope[..., None], gains.feedthrough, gains.observation]
    matrices = [*expected, gains.actuation, gains.transition, gains.kalman, -gains.feedback, -gains.taps]
    rows = np.concatenate([matrix.mT.reshape(len(matrix), -1) for matrix in matrices], axis=1, dtype=float)
    if rows.shape[1] != (n + 2) * (n + 6) + 2 * n + 4 * taps or bins & (bins - 1) or not taps:
        raise InputError("the gain tables' shapes do not fit together; make them again with `design`")
    shift = PHASE_BITS - (bins.bit_length() - 1)
    scales = [_ABSURD_INPUT * signals.input_range, 1 / signals.output_step, signals.output_step, 2.0**-shift]
    levels = np.concatenate([scales, *np.reshape([signals.bias, signals.minimum, signals.maximum], (3, 2))])
    counters = np.array([0, round(phase_step % 1 * 2**PHASE_BITS), shift, 0, 0, 0], dtype=np.int64)
    return Law(np.ascontiguousarray(rows), levels, counters, np.zeros(4 * (taps + 1)), np.zeros(n))


@inlined
def step(law: Law, estimate: Values, y1: float, y2: float) -> tuple[Values, Values, Values]:
    """Take one sample in volts. Returns the new estimate, the two innovations and the two outputs."""
    rows, levels, counters, history, _ = law
    n, depth, newest = len(estimate), len(history) >> 1, counters[NEWEST]

    phase, shift = counters[PHASE], counters[BIN_SHIFT]
    counters[PHASE] = (phase + counters[PHASE_STEP]) & _PHASE_MASK
    nearest = (phase + (1 << (shift - 1))) >> shift
    off_centre = (phase - (nearest << shift)) * levels[_BIN_WIDTH]
    row = rows[np.uint64(nearest & (len(rows) - 1))]

    known = read(history, newest + depth - 4, _FOUR) + estimate
    expected = add_product(read(row, 0, _TWO), row, 2, (off_centre,) + known)
    innovation = (y1 - expected[0], y2 - expected[1])
    usable1, usable2 = abs(y1) <= levels[_INPUT_BOUND], abs(y2) <= levels[_INPUT_BOUND]
    if usable1 and usable2:
        estimate = add_product(zeros(estimate), row, 2 * (n + 6), known + innovation)
    else:
        counters[SKIPPED] += 1
        innovation = (innovation[0] if usable1 else 0.0, innovation[1] if usable2 else 0.0)
        estimate = _bounded(add_product(zeros(estimate), row, 2 * (n + 6), known + innovation))

    feedback = (n + 2) * (n + 6)
    wanted = add_product(read(levels, _BIAS, _TWO), row, feedback, estimate)
    for j in range(depth - 4, -2, -2):  # the newest output last, since the previous step is still computing it
        wanted = add_product(wanted, row, feedback + 2 * (n + j), read(history, newest + j, _TWO))
    out1, out2 = _to_dac(levels, wanted[0]), _to_dac(levels, wanted[1])
    if not (levels[_LOW] < out1 < levels[_HIGH] and levels[_LOW + 1] < out2 < levels[_HIGH + 1]):
        counters[CLIPPED] += 1
        out1, out2 = _clipped(levels, 0, out1), _clipped(levels, 1, out2)

    counters[NEWEST] = newest = (newest if newest else depth) - 2
    applied = (out1 - levels[_BIAS], out2 - levels[_BIAS + 1])
    write(history, newest, applied)
    write(history, newest + depth, applied)
    return estimate, innovation, (out1, out2)


@inlined
def _to_dac(levels: Array, volts: float) -> float:
    return np.rint(volts * levels[_CODES_PER_VOLT]) * levels[_VOLTS_PER_CODE]


@inlined
def _clipped(levels: Array, channel: int, volts: float) -> float:
    """A NaN, which only damaged tables can cause, gives no force."""
    if volts != volts:
        return levels[_BIAS + channel]
    return min(max(volts, levels[_LOW + channel]), levels[_HIGH + channel])


@inlined
def _bounded(estimate: Values) -> Values:
    """With no samples to correct it, the estimate of an unstable pair grows for ever; restart it from rest."""
    size = 0.0
    for value in estimate:
        size += abs(value)
    return estimate if size < _ABSURD_ESTIMATE else zeros(estimate)


@kernel
def run(
    rows: Array,
    levels: Array,
    counters: NDArray[np.int64],
    history: Array,
    kept: Array,
    like: Values,
    samples: Array,
    outputs: Array,
) -> None:
    """Step a `Law`, passed field by field since that is quickest from Python, through interleaved samples."""
    law = Law(rows, levels, counters, history, kept)
    estimate = read(kept, 0, like)
    for k in range(0, len(samples), 2):
        y1, y2 = read(samples, k, _TWO)
        estimate, _, out = step(law, estimate, y1, y2)
        write(outputs, k, out)
    write(kept, 0, estimate)
