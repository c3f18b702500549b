"""The step law of `law.py`, compiled.

The estimate is a tuple. Its length is part of its type, so numba compiles the law for each number of states,
unrolls it, and keeps the state in registers. Nothing here allocates or holds the GIL.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numba.cpython.unsafe.tuple import tuple_setitem
from numpy.typing import NDArray

from .compiled import Array, inlined, kernel
from .errors import InputError
from .law import Gains, Signals

Values: TypeAlias = tuple[float, ...]
replaced: Any = tuple_setitem
PHASE_BITS = 62  # the accumulator wraps at 2^62, one period, so that no sum overflows an int64
_PHASE_MASK = (1 << PHASE_BITS) - 1
_ABSURD_INPUT = 16  # times the ADC's range: no sample, but a glitch
_ABSURD_ESTIMATE = 1e12

# Entries of `Law.counters`.
PHASE, PHASE_STEP, BIN_SHIFT, NEWEST, SKIPPED, CLIPPED = range(6)
# Entries of `Law.levels`; from _BIAS on, there is one for each channel.
_INPUT_BOUND, _CODES_PER_VOLT, _VOLTS_PER_CODE, _BIN_WIDTH, _BIAS, _LOW, _HIGH = 0, 1, 2, 3, 4, 6, 8


class Law(NamedTuple):
    """One controller, as kernels take it."""

    rows: Array  # (bin, entries): the matrices, in the order in which `step` reads them
    levels: Array
    counters: NDArray[np.int64]
    history: Array  # past outputs, newest first from counters[NEWEST]; stored twice, so that no read wraps
    estimate: Array  # between calls; kernels carry it as a tuple


def pack(gains: Gains, signals: Signals, phase_step: float) -> Law:
    """A controller at rest, at phase 0. `phase_step` is the sample time over the period."""
    bins, n, _ = gains.transition.shape
    taps = gains.taps.shape[1]
    blocks = [
        np.concatenate(
            [gains.offset[..., None], gains.offset_slope[..., None], gains.feedthrough, gains.observation], 2
        ),
        np.concatenate([gains.actuation, gains.transition, gains.kalman], axis=2),
        gains.feedback,
        gains.taps,
    ]
    rows = np.concatenate([block.reshape(len(block), -1) for block in blocks], axis=1, dtype=float)
    if rows.shape[1] != 2 * (n + 6) + n * (n + 6) + 2 * n + 4 * taps or bins & (bins - 1) or not taps:
        raise InputError("the gain tables' shapes do not fit together; make them again with `design`")
    shift = PHASE_BITS - (bins.bit_length() - 1)
    scales = [_ABSURD_INPUT * signals.input_range, 1 / signals.output_step, signals.output_step, 2.0**-shift]
    levels = np.concatenate([scales, *np.reshape([signals.bias, signals.minimum, signals.maximum], (3, 2))])
    counters = np.array([0, round(phase_step % 1 * 2**PHASE_BITS), shift, 0, 0, 0], dtype=np.int64)
    return Law(rows, levels, counters, np.zeros(4 * (taps + 1)), np.zeros(n))


@inlined
def dot(total: float, row: Array, start: int, values: Values) -> float:
    """total + row[start:] . values"""
    for j in range(len(values)):
        total += row[np.uint64(start + j)] * values[j]
    return total


@inlined
def load(array: Array, like: Values) -> Values:
    for i in range(len(like)):
        like = replaced(like, i, array[i])
    return like


@inlined
def store(values: Values, array: Array) -> None:
    for i in range(len(values)):
        array[i] = values[i]


@inlined
def _output(levels: Array, channel: int, wanted: float) -> float:
    """Round to the DAC's grid, then clip; a NaN gives the lower limit."""
    volts = np.rint((wanted + levels[_BIAS + channel]) * levels[_CODES_PER_VOLT]) * levels[_VOLTS_PER_CODE]
    low, high = levels[_LOW + channel], levels[_HIGH + channel]
    volts = volts if volts > low else low
    return volts if volts < high else high


@inlined
def step(law: Law, estimate: Values, y1: float, y2: float) -> tuple[Values, Values, Values]:
    """Take one sample in volts. Returns the new estimate, the two innovations and the two outputs."""
    rows, levels, counters, history, _ = law
    n, depth = len(estimate), len(history) >> 1

    phase, shift = counters[PHASE], counters[BIN_SHIFT]
    counters[PHASE] = (phase + counters[PHASE_STEP]) & _PHASE_MASK
    nearest = (phase + (1 << (shift - 1))) >> shift
    off_centre = (phase - (nearest << shift)) * levels[_BIN_WIDTH]
    row = rows[np.uint64(nearest & (len(rows) - 1))]

    newest = counters[NEWEST]
    oldest = np.uint64(newest + depth - 4)
    acting = (
        history[oldest],
        history[oldest + np.uint64(1)],
        history[oldest + np.uint64(2)],
        history[oldest + np.uint64(3)],
    )
    known = acting + estimate
    e1 = y1 - dot(row[0] + row[1] * off_centre, row, 2, known)
    e2 = y2 - dot(row[n + 6] + row[n + 7] * off_centre, row, n + 8, known)

    bound = levels[_INPUT_BOUND]
    missing = not (abs(y1) <= bound and abs(y2) <= bound)
    if missing:
        e1, e2 = e1 if abs(y1) <= bound else 0.0, e2 if abs(y2) <= bound else 0.0
        counters[SKIPPED] += 1

    at, inputs = 2 * (n + 6), known + (e1, e2)  # noqa: RUF005 (numba cannot unpack into a tuple)
    for i in range(n):
        estimate = replaced(estimate, i, dot(0.0, row, at + i * (n + 6), inputs))
    if missing:  # with no sample to correct it, the estimate of an unstable pair grows without bound
        for i in range(n):
            if not abs(estimate[i]) < _ABSURD_ESTIMATE:
                estimate = replaced(estimate, i, 0.0)

    at += n * (n + 6)
    v1, v2 = 0.0, 0.0
    for j in range(depth - 4, -2, -2):  # the newest output last, since the previous step is still computing it
        flight = (history[np.uint64(newest + j)], history[np.uint64(newest + j + 1)])
        v1, v2 = dot(v1, row, at + 2 * n + 2 * j, flight), dot(v2, row, at + 2 * n + 2 * j + 2, flight)
    out1 = _output(levels, 0, -v1 - dot(0.0, row, at, estimate))
    out2 = _output(levels, 1, -v2 - dot(0.0, row, at + n, estimate))
    if out1 == levels[_LOW] or out1 == levels[_HIGH] or out2 == levels[_LOW + 1] or out2 == levels[_HIGH + 1]:
        counters[CLIPPED] += 1

    counters[NEWEST] = newest = (newest or depth) - 2
    history[np.uint64(newest)] = history[np.uint64(newest + depth)] = out1 - levels[_BIAS]
    history[np.uint64(newest + 1)] = history[np.uint64(newest + depth + 1)] = out2 - levels[_BIAS + 1]
    return estimate, (e1, e2), (out1, out2)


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
    estimate = load(kept, like)
    for k in range(0, len(samples), 2):
        estimate, _, (outputs[k], outputs[k + 1]) = step(law, estimate, samples[k], samples[k + 1])
    store(estimate, kept)
