"""The driver's functions that a loop calls for each sample, compiled to C functions. They need no C compiler.

Time passes only in them. Calls on the card that makes the clock take time, and so the PC can be late for an edge.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import float64, int32, intp, uint32

from ...controller.compiled import inlined, kernel, subroutine
from ...hardware.nidaq.native import array_at, c_function, call, record_at
from .memory import CARD, LINE, LOGIC_HIGH, OUTPUTS, RACK, SETTLING, TASK, TRACE, Call, Kind

INVALID_TASK, INVALID_VALUE, TIMED_OUT = -200088, -200077, -200474
_NO_INPUTS, _NO_OUTPUTS, _NOT_WATCHDOG = -200460, -200459, -200635
_READ_NOT_RUNNING, _WRITE_NOT_RUNNING, _NO_WAIT = -200833, -200846, -200863
_SHORT_BUFFER, _MANY_SAMPLES, _OUT_OF_RANGE = -200229, -209815, -200561
_LATE_READ, _LATE_WRITE, _LATE_WAIT = 209800, 209801, 209802
_LONG_GAP = -209803  # never a warning
_LINE_LOCKED, _TOO_LATE_TO_RESET = -200678, -200644
_NO_CHANGE, _HIGH = 10160, 10192

FUNCTIONS: dict[str, Any] = {}  # by their names in the driver


def _exported(name: str, *arguments: Any) -> Callable[[Any], Any]:
    return lambda function: FUNCTIONS.setdefault(name, c_function(*arguments)(function))


@inlined
def _put(address: int, kind: Any, value: int) -> None:
    if address:
        array_at(address, (1,), kind)[0] = value


@inlined
def _uniform(rack: Any) -> float:
    """In (0, 1], from a 64-bit linear congruential generator's top bits."""
    rack.random = rack.random * 6364136223846793005 + 1442695040888963407
    return (((rack.random >> 11) & ((1 << 53) - 1)) + 1) / (1 << 53)


@subroutine
def _trace(card: Any, edge: int) -> None:
    start = card.traced % TRACE * (OUTPUTS + 2)
    card.updates[start] = edge
    for pin in range(OUTPUTS + 1):
        card.updates[start + 1 + pin] = card.pins[pin]
    card.traced += 1


@subroutine
def _watch(card: Any, rack: Any) -> None:
    if card.armed and not card.expired and rack.edge_time + rack.elapsed > card.deadline:
        card.expired = 1
        if card.expiry_state != _NO_CHANGE:
            card.pins[LINE] = LOGIC_HIGH * (card.expiry_state == _HIGH)
            _trace(card, rack.edge)


@subroutine
def _edge(rack: Any) -> None:
    if rack.edge >= rack.horizon:
        call(rack.pause, (0,))
    rack.edge += 1
    rack.edge_time += rack.period
    rack.elapsed = max(0.0, rack.elapsed - rack.period)
    for address in rack.cards:
        if not address:
            break
        card = record_at(address, CARD)
        _watch(card, rack)
        for pin in range(OUTPUTS + 1):
            card.before[pin] = card.pins[pin]
        card.edges += card.clocked
        if card.clocked and card.unlatched:
            for pin in range(OUTPUTS):
                if card.unlatched >> pin & 1:
                    card.pins[pin] = card.written[pin]
            card.unlatched = 0
            _trace(card, rack.edge)
    if rack.on_edge:
        call(rack.on_edge, (rack.context,))


@kernel
def pass_time(rack: Any, seconds: float) -> None:
    """While no loop is calling."""
    if rack.leader:
        for _ in range(math.ceil(seconds / rack.period - 1e-9)):
            _edge(rack)
        return
    rack.edge_time += seconds
    for address in rack.cards:
        if address:
            _watch(record_at(address, CARD), rack)


@subroutine
def _spend(rack: Any, seconds: float) -> None:
    rack.elapsed += seconds
    while rack.elapsed >= rack.period:
        _edge(rack)


@subroutine
def _enter(handle: int, kind: int, wrong_kind: int, which: int) -> int:
    """What every call begins with: the check of its handle, an injected failure, and the time that it takes."""
    if not handle or record_at(handle, TASK).kind == Kind.CLEARED.value:
        return INVALID_TASK
    task = record_at(handle, TASK)
    if task.kind != kind:
        return wrong_kind
    rack = record_at(record_at(task.card, CARD).rack, RACK)
    if task.card == rack.leader and (task.timed or kind == Kind.COUNTER.value):
        if rack.fail_times and rack.fail_in == which:
            rack.fail_times -= 1
            return rack.fail_code
        lost = 0
        if rack.stall and rack.stall_in == which:
            lost, rack.stall = rack.stall, 0
        if rack.miss_chance and which in (Call.WRITE.value, Call.WAIT.value):
            lost += _uniform(rack) < rack.miss_chance / 2
        _spend(rack, rack.call_time + lost * rack.period)
    return 0


@inlined
def _late(task: Any, code: int) -> int:
    return 0 if task.turns < task.warm_up else code if task.lenient else -code


@subroutine
def _next_edge(task: Any, rack: Any) -> int:
    if task.card != rack.leader:
        return call(rack.follow, (0,))
    rack.elapsed = 0.0
    _edge(rack)
    _spend(rack, -rack.wake_time * math.log(_uniform(rack)))
    return 0


@_exported("DAQmxWaitForNextSampleClock", intp, float64, intp)
def _wait(handle: int, timeout: float, is_late: int) -> int:
    code = _enter(handle, Kind.INPUT.value, _NO_WAIT, Call.WAIT.value)
    if code:
        return code
    task = record_at(handle, TASK)
    if not (task.timed and task.running):
        return _NO_WAIT
    card = record_at(task.card, CARD)
    rack, late = record_at(card.rack, RACK), card.edges > task.waited_at
    if card.edges - task.waited_at >= 3 and task.turns >= task.warm_up:
        task.waited_at = card.edges
        return _LONG_GAP
    code = 0 if late and rack.impatient else _next_edge(task, rack)
    if code:
        return code
    code = _late(task, _LATE_WAIT) if late else 0
    task.waited_at, task.turns = card.edges, task.turns + 1
    _put(is_late, np.uint32, code != 0)
    return code


@_exported("DAQmxReadAnalogF64", intp, int32, float64, uint32, intp, uint32, intp, intp)
def _read(handle: int, samples: int, timeout: float, layout: int, data: int, room: int, done: int, _: int) -> int:
    _put(done, np.int32, 0)
    code = _enter(handle, Kind.INPUT.value, _NO_INPUTS, Call.READ.value)
    if code:
        return code
    task = record_at(handle, TASK)
    if task.timed and not task.running:
        return _READ_NOT_RUNNING
    if samples != 1 or room < task.count:
        return INVALID_VALUE if samples != 1 else _SHORT_BUFFER
    card = record_at(task.card, CARD)
    rack, late = record_at(card.rack, RACK), task.timed and task.turns > 0 and card.edges > task.waited_at
    code = _next_edge(task, rack) if task.timed and card.edges == task.read_at else 0
    if code:
        return code
    task.read_at, volts, moment = card.edges, array_at(data, (task.count,), np.float64), 0.0
    for j in range(task.count):
        channel, moment = task.channels[j], task.settling + j * task.skew if task.timed else SETTLING
        level = card.unwired[channel]
        if card.source_card[channel]:
            source, pin = record_at(card.source_card[channel], CARD), card.source_pin[channel]
            level = source.before[pin] + (source.pins[pin] - source.before[pin]) * min(1.0, moment / SETTLING)
        volts[j] = np.rint(min(max(level, -task.reach), task.reach) / task.step) * task.step
    if task.card == rack.leader:
        rack.elapsed = max(rack.elapsed, moment)
    _put(done, np.int32, 1)
    return _late(task, _LATE_READ) if late else 0


@_exported("DAQmxWriteAnalogF64", intp, int32, uint32, float64, uint32, intp, intp, intp)
def _write(handle: int, samples: int, start: int, timeout: float, layout: int, data: int, done: int, _: int) -> int:
    _put(done, np.int32, 0)
    code = _enter(handle, Kind.OUTPUT.value, _NO_OUTPUTS, Call.WRITE.value)
    if code:
        return code
    task = record_at(handle, TASK)
    if not (task.running or (start and not task.timed)):
        return _WRITE_NOT_RUNNING
    if samples != 1:
        return _MANY_SAMPLES
    card, volts = record_at(task.card, CARD), array_at(data, (task.count,), np.float64)
    for j in range(task.count):
        if not abs(volts[j]) <= task.reach:
            return _OUT_OF_RANGE
    for j in range(task.count):
        pin, level = task.channels[j], np.rint(volts[j] / task.step) * task.step
        if task.timed:
            card.written[pin] = level
            card.unlatched |= 1 << pin
        else:
            card.pins[pin] = card.before[pin] = level
    _put(done, np.int32, 1)
    if not task.timed:
        _trace(card, record_at(card.rack, RACK).edge)
    elif task.origin and not record_at(card.rack, RACK).quiet_writes:  # the input task whose clock it uses
        inputs = record_at(task.origin, TASK)
        if inputs.running and card.edges > inputs.read_at and inputs.turns >= inputs.warm_up:
            return _LATE_WRITE if task.lenient else -_LATE_WRITE
    return 0


@_exported("DAQmxReadCounterScalarU32", intp, float64, intp, intp)
def _read_counter(handle: int, timeout: float, value: int, _: int) -> int:
    code = _enter(handle, Kind.COUNTER.value, _NO_INPUTS, Call.COUNT.value)
    if code:
        return code
    task = record_at(handle, TASK)
    if not task.running:
        return _READ_NOT_RUNNING
    card = record_at(task.card, CARD)
    rack = record_at(card.rack, RACK)
    count = int((rack.edge_time + rack.elapsed) * task.count_rate) if task.count_rate else card.edges
    _put(value, np.uint32, (count - task.origin) & 0xFFFFFFFF)
    return 0


@_exported("DAQmxWriteDigitalLines", intp, int32, uint32, float64, uint32, intp, intp, intp)
def _write_line(handle: int, samples: int, start: int, timeout: float, order: int, data: int, done: int, _: int) -> int:
    _put(done, np.int32, 0)
    code = _enter(handle, Kind.LINE.value, _NO_OUTPUTS, 0)
    if code:
        return code
    task = record_at(handle, TASK)
    card = record_at(task.card, CARD)
    if not (task.running or start):
        return _WRITE_NOT_RUNNING
    if card.expired:
        return _LINE_LOCKED
    card.pins[LINE] = LOGIC_HIGH * (array_at(data, (1,), np.uint8)[0] != 0)
    _trace(card, record_at(card.rack, RACK).edge)
    _put(done, np.int32, 1)
    return 0


@_exported("DAQmxControlWatchdogTask", intp, int32)
def _control_watchdog(handle: int, clear_expiration: int) -> int:
    code = _enter(handle, Kind.WATCHDOG.value, _NOT_WATCHDOG, 0)
    if code:
        return code
    card = record_at(record_at(handle, TASK).card, CARD)
    rack = record_at(card.rack, RACK)
    if clear_expiration:
        card.expired = card.armed = 0
    elif card.expired:
        return _TOO_LATE_TO_RESET
    card.deadline = rack.edge_time + rack.elapsed + card.patience
    return 0
