"""The twin of `inputs.py`, `datapath.py` and `outputs.py`: the step law in integers."""

from typing import Any

import numpy as np

from ...controller.compiled import inlined
from . import formats as f
from .twin_state import BANK_A, FIRST_ESTIMATE, FIRST_INNOVATION, NONE, M, R, TwinState, wrap


@inlined
def apply_law(core: TwinState, sum_1: int, sum_2: int) -> tuple[int, int]:
    """The step law. Returns the two readings."""
    r, m, operands, totals, seen = core.registers, core.memory, core.operands, core.totals, core.seen
    live, n, flight_at = r[R.live], len(totals), len(operands) - f.LANES
    words = core.tables[live, m[M.phase] >> f.PHASE_BITS - f.BIN_BITS if live >= BANK_A else 0]
    readings = _inputs(core, words, 0, sum_1, flight_at), _inputs(core, words, 1, sum_2, flight_at)

    at, clipped = n * flight_at, False
    m[M.newest] = newest = m[M.newest] + 1 & f.HISTORY - 1
    for k in range(2):
        probe = r[R.probe_1 + k] * (1 - 2 * (m[M.probe_phase] >> 31)) if live < BANK_A and m[M.probe_left] else 0
        level = probe + (r[R.safe_1 + k] if live == NONE else r[R.bias_1 + k])
        total = _dot(words, at + k * len(operands), operands, 0, len(operands))
        wanted = level + (total + _half(core, f.OUTPUT_POINT) >> f.OUTPUT_POINT)
        low, high = r[R.minimum_1 + k], r[R.maximum_1 + k]
        seen[k] = low if wanted < low else min(wanted, high)
        clipped |= wanted < low or wanted > high
        core.history[newest, k] = 0 if live == NONE else seen[k] - r[R.bias_1 + k]

        first = at + 2 * len(operands) + k * (flight_at - f.LANES)
        total = _dot(words, first, operands, f.LANES, flight_at - f.LANES) + _half(core, f.INNOVATION_POINT)
        total += operands[2 + k] << f.INNOVATION_POINT + f.READING_POINT - f.SAMPLE_POINT
        seen[FIRST_INNOVATION + k] = _saturate(total >> f.INNOVATION_POINT, f.READING_BITS)
    m[M.saturated] += clipped

    overflowed = False
    for i in range(n):
        totals[i] += _dot(words, i * flight_at, operands, 0, flight_at)
    for i in range(n):
        point = f.COARSE_POINT if r[R.coarse] >> i & 1 else f.FINE_POINT
        if live == NONE:
            totals[i] = 1 << point - 1  # the half that makes every later truncation a rounding
        state = _saturate(totals[i] >> point, f.STATE_BITS)
        if state != totals[i] >> point:
            totals[i], overflowed = state << point, True
        operands[f.LANES + i] = state
    for i in range(4):
        seen[FIRST_ESTIMATE + i] = operands[f.LANES + i]
    m[M.overflowed] += overflowed

    if live == NONE:
        m[M.flight_1] = m[M.flight_2] = m[M.ending_1] = m[M.ending_2] = 0
        if m[M.finished] != NONE:
            for row in range(f.HISTORY):
                core.history[row, 0] = core.history[row, 1] = 0
    return readings


@inlined
def _inputs(core: TwinState, words: Any, channel: int, total: int, flight_at: int) -> int:
    """Fill one channel's operands. Returns its reading."""
    r, m, operands = core.registers, core.memory, core.operands
    trimmed = total * r[R.input_gain] + (r[R.input_trim_1 + channel] << f.GAIN_POINT) + _half(core, f.GAIN_POINT)
    reading = wrap(trimmed, f.DECIMATOR_BITS) >> f.GAIN_POINT

    at, drop = len(words) - 5 + 2 * channel, f.READING_POINT + f.OFF_CENTRE_POINT - f.SAMPLE_POINT
    off_centre = 2 * (m[M.phase] >> f.PHASE_BITS - f.BIN_BITS - 8 & 255) - 255
    offset = words[at] * off_centre + (np.int64(words[at + 1]) << f.OFF_CENTRE_POINT) + _half(core, drop) >> drop
    operands[2 + channel] = (reading << f.SAMPLE_POINT - f.READING_POINT) - offset

    newest, drop = m[M.newest], f.FRACTION_POINT - f.ACTING_POINT
    starting, ending = core.history[newest - r[R.delay_steps] & f.HISTORY - 1, channel], m[M.ending_1 + channel]
    blend = (ending - starting) * r[R.delay_fraction] + (starting << f.FRACTION_POINT)
    operands[channel] = blend + _half(core, drop) >> drop
    m[M.ending_1 + channel] = starting
    m[M.flight_1 + channel] += core.history[newest - 1 & f.HISTORY - 1, channel] - starting
    operands[flight_at + channel] = m[M.flight_1 + channel]
    operands[flight_at + 2 + channel] = core.history[newest, channel]
    return _saturate(reading, f.READING_BITS)


@inlined
def _saturate(value: int, bits: int) -> int:
    return min(max(value, -(1 << bits - 1)), (1 << bits - 1) - 1)


@inlined
def _half(core: TwinState, point: int) -> int:
    """What rounds to the nearest, with ties up on even samples and down on odd ones."""
    return (1 << point - 1) - (core.registers[R.samples] & 1)


@inlined
def _dot(words: Any, at: int, operands: Any, first: int, count: int) -> int:
    total = 0
    for slot in range(0, count, f.LANES):
        for lane in range(f.LANES):
            total += words[np.uint64(at + slot + lane)] * operands[np.uint64(first + slot + lane)]
    return total
