"""One step of the core in integers, compiled: bit for bit what the gateware does between two samples' ends.

The parts have the names of the gateware's modules. Nothing here allocates, so other kernels can call `step`.
"""

from collections import namedtuple
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ...controller import interlock
from ...controller.compiled import inlined, subroutine
from ..moments import BINS as MOMENT_BINS
from . import formats as f
from .registers import CLEAR, CORE, FORCE, TABLE_SHIFT, TICKET_BITS

Integers: TypeAlias = NDArray[np.int64]


def _numbered(*names: str) -> Any:
    """A named tuple of indices, which kernels see as constants."""
    return namedtuple("Indices", names)(*range(len(names)))


R = _numbered(*CORE.registers)
# What the core remembers besides its registers.
M = _numbered(
    *("least_step", "latency", "finished", "tuned", "forced", "probe_phase", "probe_left"),
    *("phase", "sample_phase", "rate", "phase_before", "phase_before_that"),
    *("edge_seen", "proportional", "integral", "good_edges", "silence"),
    *("newest", "flight_1", "flight_2", "ending_1", "ending_2"),
    *("position", "verdict_in", "over_range", "saturated", "overflowed", "power_1", "power_2", "energy"),
    *("last_over_range", "last_saturated", "last_overflowed"),
    *("moments_bank", "moments_start", "moments_tables", "burst_ticket", "burst_left"),
)
# The columns of `TwinState.seen`: the last sample's results, then the lines as they are for the next sample.
OUTPUT, ESTIMATE, INNOVATION, ENABLE, MODE, COLUMNS = slice(0, 2), slice(2, 6), slice(6, 8), 8, 9, 10

_NONE, _COOLING, _A, _B = map(int, f.Table)
_LOST_LOCK, _RUNAWAY = int(interlock.Cause.LOST_LOCK), int(interlock.Cause.RUNAWAY)
_PHASE_MASK, _ANGLE_SHIFT = (1 << f.PHASE_BITS) - 1, f.PHASE_BITS - f.ANGLE_BITS
_TERMS = len(f.MOMENT_TERMS)


class TwinState(NamedTuple):
    """One core, as kernels take it."""

    registers: Any  # indexed by R
    memory: Any  # indexed by M
    tables: NDArray[np.int32]  # (table, bin, word); the cooling table is in bin 0
    rates: Integers  # (table)
    totals: Integers  # the states, with the bits after the point
    operands: Integers
    history: Integers  # (HISTORY, 2): outputs above their bias, zero from before the loop last started
    policy: Integers  # see `interlock.react`
    moments: Integers  # (bank, bin, term)
    burst: Integers  # (sample, window)
    seen: Integers


@inlined
def wrap(value: int, bits: int) -> int:
    return (value << 64 - bits) >> 64 - bits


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


@inlined
def step_clocks(core: TwinState) -> int:
    return max(core.registers[R.step_clocks], core.memory[M.least_step])


@inlined
def output_clocks(core: TwinState) -> int:
    """From the clock of a sample's last ADC word to the first clock of its DAC word."""
    r = core.registers
    return core.memory[M.latency] + r[R.padded] * (1 + r[R.pad_steps] * step_clocks(core) + r[R.pad_clocks])


@inlined
def enabled(core: TwinState) -> bool:
    """The enable line, during the next sample."""
    return core.registers[R.live] >= _A and is_locked(core)


@inlined
def is_locked(core: TwinState) -> bool:
    return not core.registers[R.follow] or core.memory[M.good_edges] == f.LOCK_EDGES


@inlined
def phase_at(core: TwinState, clock: int) -> int:
    """The phase accumulator in a clock of the next sample, from -2 to its end."""
    m = core.memory
    if clock < 0:
        return m[M.phase_before] if clock == -1 else m[M.phase_before_that]
    if clock > 0 and core.registers[R.live] == _NONE:
        return f.PHASE_ORIGIN
    return m[M.phase] + clock * m[M.rate] & _PHASE_MASK


@inlined
def sync_level(core: TwinState, clock: int) -> bool:
    """The sync line in a clock of the next sample."""
    angle = (phase_at(core, clock - f.SYNC_CLOCKS) >> _ANGLE_SHIFT) + core.registers[R.phase_trim]
    return wrap(angle, f.ANGLE_BITS) >= 0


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
def _datapath(core: TwinState, sum_1: int, sum_2: int) -> tuple[int, int]:
    """The step law. Returns the two readings."""
    r, m, operands, totals, seen = core.registers, core.memory, core.operands, core.totals, core.seen
    live, n, flight_at = r[R.live], len(totals), len(operands) - f.LANES
    words = core.tables[live, m[M.phase] >> f.PHASE_BITS - f.BIN_BITS if live >= _A else 0]
    readings = _inputs(core, words, 0, sum_1, flight_at), _inputs(core, words, 1, sum_2, flight_at)

    at, clipped = n * flight_at, False
    m[M.newest] = newest = m[M.newest] + 1 & f.HISTORY - 1
    for k in range(2):
        probe = r[R.probe_1 + k] * (1 - 2 * (m[M.probe_phase] >> 31)) if live < _A and m[M.probe_left] else 0
        level = probe + (r[R.safe_1 + k] if live == _NONE else r[R.bias_1 + k])
        total = _dot(words, at + k * len(operands), operands, 0, len(operands))
        wanted = level + (total + _half(core, f.OUTPUT_POINT) >> f.OUTPUT_POINT)
        low, high = r[R.minimum_1 + k], r[R.maximum_1 + k]
        seen[k] = low if wanted < low else min(wanted, high)
        clipped |= wanted < low or wanted > high
        core.history[newest, k] = 0 if live == _NONE else seen[k] - r[R.bias_1 + k]

        first = at + 2 * len(operands) + k * (flight_at - f.LANES)
        total = _dot(words, first, operands, f.LANES, flight_at - f.LANES) + _half(core, f.INNOVATION_POINT)
        total += operands[2 + k] << f.INNOVATION_POINT + f.READING_POINT - f.SAMPLE_POINT
        seen[6 + k] = _saturate(total >> f.INNOVATION_POINT, f.READING_BITS)
    m[M.saturated] += clipped

    overflowed = False
    for i in range(n):
        totals[i] += _dot(words, i * flight_at, operands, 0, flight_at)
    for i in range(n):
        point = f.COARSE_POINT if r[R.coarse] >> i & 1 else f.FINE_POINT
        if live == _NONE:
            totals[i] = 1 << point - 1  # the half that makes every later truncation a rounding
        state = _saturate(totals[i] >> point, f.STATE_BITS)
        if state != totals[i] >> point:
            totals[i], overflowed = state << point, True
        operands[f.LANES + i] = state
    for i in range(4):
        seen[2 + i] = operands[f.LANES + i]
    m[M.overflowed] += overflowed

    if live == _NONE:
        m[M.flight_1] = m[M.flight_2] = m[M.ending_1] = m[M.ending_2] = 0
        if m[M.finished] != _NONE:
            for row in range(f.HISTORY):
                core.history[row, 0] = core.history[row, 1] = 0
    return readings


@inlined
def _recorder(core: TwinState, readings: tuple[int, int]) -> None:
    r, m, seen = core.registers, core.memory, core.seen
    if r[R.moments_request] != r[R.moments_done]:
        r[R.moments_done], r[R.moments_first] = r[R.moments_request], m[M.moments_start]
        r[R.moments_tables], m[M.moments_tables], m[M.moments_start] = m[M.moments_tables], 0, r[R.samples]
        m[M.moments_bank] ^= 1
        for row in range(MOMENT_BINS):
            for term in range(_TERMS):
                core.moments[m[M.moments_bank], row, term] = 0
    m[M.moments_tables] |= 1 << r[R.live]
    sums = core.moments[m[M.moments_bank], m[M.sample_phase] * MOMENT_BINS >> 32]
    cross = 7  # in the order of MOMENT_TERMS
    for i in range(4):
        square = seen[2 + i] * (seen[2 + i] >> f.NARROWING)
        sums[i] += square
        sums[13 + i] += seen[2 + i]
        m[M.energy] += square
        for j in range(i + 1, 4):
            sums[cross] += seen[2 + i] * (seen[2 + j] >> f.NARROWING)
            cross += 1
    for k in range(2):
        sums[4 + k] += seen[6 + k] * seen[6 + k]
        sums[17 + k] += seen[6 + k]
        m[M.power_1 + k] += seen[6 + k] * seen[6 + k]
    sums[6] += seen[6] * seen[7]
    sums[19] += 1

    m[M.probe_phase], m[M.probe_left] = m[M.probe_phase] + r[R.probe_rate] & 0xFFFF_FFFF, max(m[M.probe_left] - 1, 0)
    if r[R.burst_request] != m[M.burst_ticket]:
        m[M.probe_phase], m[M.probe_left] = 0, r[R.probe_samples]
        m[M.burst_ticket], m[M.burst_left], r[R.burst_tables] = r[R.burst_request], len(core.burst), 0
        r[R.burst_first], r[R.burst_phase] = r[R.samples], m[M.sample_phase]
    if m[M.burst_left]:
        row = core.burst[len(core.burst) - m[M.burst_left]]
        for k in range(2):
            row[k] = (readings[k] & (1 << f.READING_BITS) - 1 | seen[k] << f.READING_BITS) & 0xFFFF_FFFF
        row[2] = m[M.sample_phase] >> 32 - f.BIN_BITS
        r[R.burst_tables] |= 1 << r[R.live]
        m[M.burst_left] -= 1
        if not m[M.burst_left]:
            r[R.burst_done] = m[M.burst_ticket]


@inlined
def _limits(core: TwinState) -> interlock.Limits:
    r = core.registers
    counts = r[R.limit_window], r[R.limit_over_range], r[R.limit_saturated]
    powers = r[R.limit_dead_1], r[R.limit_dead_2], r[R.limit_noisy_1], r[R.limit_noisy_2]
    rest = r[R.limit_cold], r[R.limit_hot], r[R.limit_settle], r[R.limit_runaway]
    return interlock.Limits(*(counts + powers + rest))


@inlined
def _watch(core: TwinState) -> int:
    """Close a window, or judge the last one, if it is time. Returns the causes to trip on."""
    r, m, causes = core.registers, core.memory, 0
    if m[M.verdict_in] == 1:
        counts = m[M.last_over_range], m[M.last_saturated], m[M.last_overflowed]
        sums = interlock.Sums(counts[0], counts[1], counts[2], r[R.power_1], r[R.power_2], r[R.energy])
        limits = _limits(core)
        r[R.findings] = interlock.assess(limits, sums)
        causes = interlock.react(limits, core.policy, min(r[R.live], _A), r[R.findings], sums.energy) & ~r[R.ignored]
        r[R.ready] = interlock.ready(limits, core.policy)
    m[M.verdict_in] = max(m[M.verdict_in] - 1, 0)
    m[M.position] += 1
    if m[M.position] >= max(r[R.limit_window], f.SHORTEST_WINDOW):
        m[M.position], m[M.verdict_in] = 0, f.VERDICT_STEPS
        for k in range(3):
            m[M.last_over_range + k], m[M.over_range + k] = m[M.over_range + k], 0
        r[R.power_1], r[R.power_2], r[R.energy] = m[M.power_1], m[M.power_2], m[M.energy]
        m[M.power_1] = m[M.power_2] = m[M.energy] = 0
    return causes


@inlined
def _oscillator(core: TwinState, edge: int) -> bool:
    """Move the phase across the sample, and steer it. Returns whether it passed zero."""
    r, m, clocks = core.registers, core.memory, step_clocks(core)
    last, before_last, end = phase_at(core, clocks - 1), phase_at(core, clocks - 2), phase_at(core, clocks)
    passed_zero = m[M.phase_before] >> f.PHASE_BITS - 1 > last >> f.PHASE_BITS - 1
    following = r[R.follow] and r[R.live] != _NONE
    error = wrap((phase_at(core, max(edge, 0)) >> _ANGLE_SHIFT) + r[R.phase_trim], f.ANGLE_BITS)
    m[M.phase], m[M.sample_phase] = end, end >> f.PHASE_BITS - 32
    m[M.phase_before], m[M.phase_before_that] = last, before_last
    m[M.rate] = core.rates[m[M.tuned]] - m[M.proportional] - m[M.integral] & _PHASE_MASK

    if not following:
        m[M.proportional] = m[M.integral] = m[M.good_edges] = m[M.silence] = 0
    elif m[M.edge_seen]:
        m[M.proportional], m[M.silence] = (r[R.phase_error] << _ANGLE_SHIFT) >> r[R.lock_shift], 0
        integral = m[M.integral] + (m[M.proportional] >> f.INTEGRAL_SHIFT)
        m[M.integral] = min(max(integral, -r[R.lock_pull]), r[R.lock_pull])
        good = abs(r[R.phase_error]) <= r[R.lock_tolerance]
        m[M.good_edges] = min(m[M.good_edges] + 1, f.LOCK_EDGES) if good else 0
    elif m[M.silence] >= r[R.lock_timeout]:
        m[M.proportional] = m[M.good_edges] = 0
    else:
        m[M.silence] += 1
    m[M.edge_seen] = following and edge >= 0
    if m[M.edge_seen]:
        r[R.phase_error] = error
    return passed_zero


@inlined
def _sequencer(core: TwinState, causes: int, locked: bool, ready: bool, passed_zero: bool) -> None:
    r, m = core.registers, core.memory
    live, wanted, command = r[R.live], r[R.wanted], r[R.command]
    m[M.finished] = live
    if live >= _A and not locked:
        causes |= _LOST_LOCK
    if causes:
        r[R.cause] |= causes
        r[R.live] = r[R.wanted] = min(interlock.fall_back(causes), wanted)
    elif command & (1 << TICKET_BITS) - 1 != r[R.ticket]:
        r[R.ticket], target = command & (1 << TICKET_BITS) - 1, command >> TABLE_SHIFT & 3
        if command & CLEAR:
            r[R.cause] = 0
        forbidden = r[R.cause] & _RUNAWAY if target == _COOLING else r[R.cause]
        r[R.refused] = target != _NONE and (forbidden != 0 or not r[R.sealed] >> target & r[R.sealed] >> _COOLING & 1)
        if not r[R.refused]:
            r[R.wanted], m[M.forced] = target, command & FORCE
            if target >= _A and live < _A:
                m[M.tuned] = target
    elif wanted < _A:
        r[R.live] = wanted
    elif locked and (live >= _A or m[M.forced] or (ready and live != _NONE)) and (passed_zero or live == _NONE):
        r[R.live] = m[M.tuned] = wanted
    elif live == _NONE:
        r[R.live] = _COOLING


@subroutine
def step(core: TwinState, sum_1: int, sum_2: int, over_range: bool, edge: int) -> tuple[int, int]:
    """Take one sample, and return its two DAC codes; `core.seen` has more.

    `sum_1` and `sum_2` are the sums of the sample's ADC words, and `over_range` whether any was at a rail.
    `edge` is the last clock of the sample, from 0, in which the reference rose, or -1.
    """
    r, m = core.registers, core.memory
    locked, ready = is_locked(core), r[R.ready] != 0
    m[M.over_range] += over_range
    _recorder(core, _datapath(core, sum_1, sum_2))
    _sequencer(core, _watch(core), locked, ready, _oscillator(core, edge))
    r[R.samples] += 1
    core.seen[ENABLE], core.seen[MODE] = enabled(core), min(r[R.live], _A)
    return core.seen[0], core.seen[1]


@inlined
def at_rail(total: int, clocks: int) -> bool:
    """Whether ADC words that are as equal as their sum allows touch a rail."""
    return total < (f.LOWEST_CODE + 1) * clocks or total > (f.HIGHEST_CODE - 1) * clocks
