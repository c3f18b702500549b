"""The step law under the interlock, for loops that run on a processor: the simulator's and an NI card's.

`guarded_step` does for one sample all that the gateware does. The host changes nothing that a step reads, apart from
the spare table: it posts one request at a time in `control`, which the loop serves between two samples. So the loop
may run in a thread of its own.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..analysis.record import moment_bins
from ..controller import step as law
from ..controller.compiled import Array, inlined, subroutine
from ..controller.interlock import Cause, Limits, Mode, Sums, assess, fall_back, limits_for, react, ready
from ..controller.loop import law_of
from ..controller.simd import Values, add_outer, read, write, zeros
from ..controller.tables import GainTables


class Request(IntEnum):
    """The first three are a `Mode` plus one."""

    RELEASE = 1
    COOL = 2
    ENTANGLE = 3
    SWAP_TABLES = 4
    SWAP_MOMENTS = 5
    CAPTURE = 6


# Entries of `Guard.control`. FAULT is a back end's own code for a trip; BANK and SIDE say which of two halves is live.
REQUEST, MODE, CAUSE, FAULT, FINDINGS, READY, SAMPLE, BANK, SIDE, STARTING, SWAPPING = range(11)
SWAPPED_AT, BURST_START, BURST_LENGTH, BURST_LEFT, HALF_PERIOD, _TAKEN, _OVER_RANGE, _CLIPPED = range(11, 19)
# Entries of `Guard.volts`; from SAFE on, there is one for each channel.
_RAIL, SAFE, PROBE, _LOW, _HIGH, _BIAS = 0, 1, 3, 5, 7, 9
# Columns of `Guard.slots`, whose rows are the two periodic banks and then the cooling gains.
_FIRST_ROW, BINS, _BIN_SHIFT, _PHASE_STEP = range(4)
_COOLING_SLOT = 2
_ROOM = 4  # a retuned table may have this many times the bins of the first
_LARGEST_ENERGY = 1e18
_LIKE_LIMITS = (0.0,) * len(Limits._fields)
_IDLE, _COOLING, _ENTANGLING = map(int, Mode)
_LOST_LOCK, _TURN, _TWO = int(Cause.LOST_LOCK), 1 << law.PHASE_BITS, (0.0, 0.0)


class Guard(NamedTuple):
    """One guarded loop, as kernels take it. They carry the estimate as a tuple, and keep it here between calls."""

    rows: Array  # of all three tables, one after another
    slots: NDArray[np.int64]
    levels: Array  # (slot, entries), as in `Law`
    counters: NDArray[np.int64]
    history: Array
    estimate: Array
    limits: Array  # (bank, the fields of `Limits`)
    window: Array  # the running sums of the two innovations' power and of the energy
    memory: Array  # the interlock's
    control: NDArray[np.int64]
    volts: Array
    moments: Array  # (side, bin, 8, 8), for `Moments.of`
    capture: Array  # (sample, 5): the two readings, the two outputs, the phase


def build_guard(tables: GainTables, longest_burst: int, first_sample: int = 0) -> Guard:
    """An idle loop, with `tables` in bank 0."""
    cooling, signals = law_of(tables, cooling=True), tables.signals
    room, rail = _ROOM * len(tables.periodic.offset), signals.input_range - 2 * tables.lab.input_step
    guard = Guard(
        rows=np.zeros((2 * room + 1, cooling.rows.shape[1])),
        slots=np.array([[slot * room, 1, cooling.counters[law.BIN_SHIFT], 0] for slot in range(3)], dtype=np.int64),
        levels=np.tile(cooling.levels, (3, 1)),
        counters=cooling.counters,
        history=cooling.history,
        estimate=cooling.estimate,
        limits=np.zeros((2, len(Limits._fields))),
        window=np.zeros(3),
        memory=np.zeros(3),
        control=np.zeros(_CLIPPED + 1, dtype=np.int64),
        volts=np.hstack([rail, signals.safe, _TWO, signals.minimum, signals.maximum, signals.bias]),
        moments=np.zeros((2, moment_bins(tables), 8, 8)),
        capture=np.zeros((longest_burst, 5)),
    )
    guard.rows[-1] = cooling.rows[0]
    guard.control[[SAMPLE, SWAPPED_AT]] = first_sample
    fill_bank(guard, 0, tables)
    return guard


def most_bins(guard: Guard) -> int:
    return len(guard.rows) // 2


def fill_bank(guard: Guard, bank: int, tables: GainTables) -> None:
    """Write a periodic table to a bank that is neither live nor about to be."""
    packed, first = law_of(tables), guard.slots[bank, _FIRST_ROW]
    guard.rows[first : first + len(packed.rows)] = packed.rows
    guard.slots[bank, BINS:] = len(packed.rows), packed.counters[law.BIN_SHIFT], packed.counters[law.PHASE_STEP]
    guard.levels[bank], guard.limits[bank] = packed.levels, limits_for(tables)


@inlined
def guarded_step(guard: Guard, estimate: Values, y1: float, y2: float, locked: bool) -> tuple[Values, Values]:
    """Take one sample in volts. Returns the new estimate and the two outputs, which also enter the law's history.

    A sample that was missed is given as NaN. The filter coasts over it, and no sum counts it.
    """
    control, counters, volts = guard.control, guard.counters, guard.volts
    mode, before, phase = control[MODE], counters[law.PHASE], phase_of(guard)
    counters[law.PHASE_STEP] = guard.slots[control[BANK], _PHASE_STEP]
    if mode == _IDLE:
        counters[law.PHASE] = (before + counters[law.PHASE_STEP]) & (_TURN - 1)
        estimate, outputs = zeros(estimate), _resting_outputs(guard)
        push_outputs(counters, guard.history, (outputs[0] - volts[_BIAS], outputs[1] - volts[_BIAS + 1]))
    else:
        slot = control[BANK] if mode == _ENTANGLING else _COOLING_SLOT
        first, counters[law.BIN_SHIFT] = guard.slots[slot, _FIRST_ROW], guard.slots[slot, _BIN_SHIFT]
        rows = guard.rows[first : first + guard.slots[slot, BINS]]
        x = estimate[:4]
        estimate, innovation, outputs = law.step(
            law.Law(rows, guard.levels[slot], counters, guard.history, guard.estimate), estimate, y1, y2
        )
        if y1 == y1:
            _count(guard, phase, x, innovation, max(abs(y1), abs(y2)))

    if control[BURST_LEFT]:
        write(guard.capture[control[BURST_LENGTH] - control[BURST_LEFT]], 0, (y1, y2) + outputs + (phase,))
        control[BURST_LEFT] -= 1
    control[SAMPLE] += 1
    wrapped = counters[law.PHASE] <= before
    due = wrapped and (control[STARTING] or control[SWAPPING])
    if due or control[REQUEST] or not locked or control[_TAKEN] >= guard.limits[control[BANK], 0]:
        _between_samples(guard, wrapped, locked)
    return estimate, outputs


@inlined
def phase_of(guard: Guard) -> float:
    """At the start of the next sample, in periods."""
    return (guard.counters[law.PHASE] >> 10) * (1024 / _TURN)  # cut to 52 bits, so that it never rounds up to 1


@inlined
def modulating(guard: Guard) -> bool:
    """The enable line, during the next sample."""
    return guard.control[MODE] == _ENTANGLING


@inlined
def push_outputs(counters: NDArray[np.int64], history: Array, above_bias: Values) -> None:
    """Add two outputs to a law's history, as its step does."""
    depth = len(history) >> 1
    counters[law.NEWEST] = newest = (counters[law.NEWEST] or depth) - 2
    write(history, newest, above_bias)
    write(history, newest + depth, above_bias)


@inlined
def trip(guard: Guard, causes: int, fault: int) -> None:
    """Latch `causes`, or a back end's own `fault` code, and fall back."""
    control = guard.control
    control[CAUSE] |= causes
    control[FAULT] = control[FAULT] or fault
    control[MODE] = min(control[MODE], fall_back(causes))
    control[STARTING] = control[READY] = 0


@inlined
def _count(guard: Guard, phase: float, x: Values, innovation: Values, reading: float) -> None:
    """Add a sample to the moments, and to the interlock's window."""
    control, window, sums = guard.control, guard.window, guard.moments[guard.control[SIDE]]
    nearest = int(phase * len(sums) + 0.5)
    add_outer(sums[np.uint64(nearest & (len(sums) - 1))], (1.0, phase * len(sums) - nearest) + x + innovation)
    window[0] += innovation[0] ** 2
    window[1] += innovation[1] ** 2
    window[2] += x[0] ** 2 + x[1] ** 2 + x[2] ** 2 + x[3] ** 2
    control[_OVER_RANGE] += reading >= guard.volts[_RAIL]
    control[_TAKEN] += 1


@inlined
def _resting_outputs(guard: Guard) -> Values:
    control, volts = guard.control, guard.volts
    sign = 0
    if control[BURST_LEFT] and control[HALF_PERIOD]:
        sign = 1 - 2 * ((control[BURST_LENGTH] - control[BURST_LEFT]) // control[HALF_PERIOD] & 1)
    return (
        min(max(volts[SAFE] + sign * volts[PROBE], volts[_LOW]), volts[_HIGH]),
        min(max(volts[SAFE + 1] + sign * volts[PROBE + 1], volts[_LOW + 1]), volts[_HIGH + 1]),
    )


@subroutine
def _between_samples(guard: Guard, wrapped: bool, locked: bool) -> None:
    control = guard.control
    if control[_TAKEN] >= guard.limits[control[BANK], 0]:
        _end_window(guard)
    if not locked:
        control[FINDINGS] |= _LOST_LOCK
        control[READY] = 0
        if control[MODE] == _ENTANGLING:
            trip(guard, _LOST_LOCK, 0)
    if control[REQUEST]:
        _serve(guard, control[REQUEST])
        control[REQUEST] = 0
    if wrapped and control[SWAPPING]:
        control[BANK] ^= 1
        control[SWAPPING] = 0
    if wrapped and control[STARTING]:
        if control[MODE] == _COOLING and control[READY] and not (control[CAUSE] or control[FAULT]):
            control[MODE] = _ENTANGLING
        control[STARTING] = 0


@inlined
def _end_window(guard: Guard) -> None:
    control, window = guard.control, guard.window
    bounds: Any = read(guard.limits[control[BANK]], 0, _LIKE_LIMITS)
    limits = Limits(*bounds)
    clipped = guard.counters[law.CLIPPED] - control[_CLIPPED]
    sums = Sums(control[_OVER_RANGE], clipped, int(not window[2] < _LARGEST_ENERGY), window[0], window[1], window[2])
    control[FINDINGS] = assess(limits, sums)
    causes = react(limits, guard.memory, control[MODE], control[FINDINGS], window[2])
    control[READY] = ready(limits, guard.memory)
    if causes:
        trip(guard, causes, 0)
    _begin_window(guard)


@inlined
def _begin_window(guard: Guard) -> None:
    guard.control[_TAKEN] = guard.control[_OVER_RANGE] = 0
    guard.control[_CLIPPED] = guard.counters[law.CLIPPED]
    write(guard.window, 0, (0.0, 0.0, 0.0))


@inlined
def _serve(guard: Guard, request: int) -> None:
    control = guard.control
    if request == Request.ENTANGLE.value:
        control[STARTING] = 1
    elif request == Request.SWAP_TABLES.value:
        control[SWAPPING] = 1
    elif request == Request.SWAP_MOMENTS.value:
        control[SIDE] ^= 1
        control[SWAPPED_AT] = control[SAMPLE]
    elif request == Request.CAPTURE.value:
        control[BURST_START], control[BURST_LEFT] = control[SAMPLE], control[BURST_LENGTH]
    else:
        if control[MODE] == _IDLE or request == Request.RELEASE.value:
            write(guard.memory, 0, (0.0, 0.0, 0.0))
            control[READY] = control[FINDINGS] = 0
            _begin_window(guard)
        control[MODE] = request - 1
        control[CAUSE] = control[FAULT] = control[STARTING] = 0
