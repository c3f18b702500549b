"""The loop: wait, read, count, step, write, count. One kernel, with no Python and no GIL for any sample.

The outputs for the sample read at edge e are latched at edge e + 1. When the PC is late, the card goes on holding
older ones. The filter then coasts over the samples that were lost, under the forces that really acted, so that the
estimate and the modulation's phase stay those of the card's clock.
"""

from typing import Any

import numpy as np

from ...controller import step as law
from ...controller.compiled import Array, inlined, kernel
from ...controller.simd import Values, read, write
from .. import guarded
from ..guarded import Guard, guarded_step, modulating, phase_of
from . import port as driver
from .port import WARM_UP, Port

MISSED_EDGES = 1  # the loop's code for `guarded.trip`
NO_COUNT = 1  # what `run` returns if the counter does not follow the clock
_MOST_REPEATS = 8
_TWO = (0.0, 0.0)

LOOP = np.dtype(
    [
        ("padding", "i8"),  # samples by which the outputs are held back
        ("drives", "i8", 2),  # each drive's place among the outputs, or 0
        ("parked", "f8", 2),
        ("bias", "f8", 2),
        ("reach", "f8"),  # of the outputs, in volts
        ("reset_every", "i8"),  # edges between resets of the watchdog
        ("allowed", "f8"),  # the share of edges that may be missed for ever
        ("patience", "f8"),  # and how many more at a time
        ("debt", "f8"),  # missed edges beyond that share
        ("turns", "i8"),
        ("missed", "i8"),
        ("late_writes", "i8"),
        ("longest_gap", "i8"),
        ("edge", "i8"),  # of the last sample
        ("reset_at", "i8"),
        ("enabled", "i8"),
        ("held", "f8", 2),  # the forces, above their bias, before the last write
        ("written", "f8", 2),  # those of the last write
        ("latched_at", "i8"),  # and the edge that latches them
    ]
)


@kernel
def run(port: Port, loop: Any, guard: Guard, drives: Array, like: Values) -> int:
    """Until `port.stop`, or a negative code from the driver, which is returned. `drives` is (bank, phase, 2)."""
    estimate, code, repeats = read(guard.estimate, 0, like), 0, 0
    while not port.stop and code >= 0:
        code = driver.wait(port)
        code = code if code < 0 else driver.take_sample(port)
        if code < 0:
            break
        lost = port.edge - loop.edge - 1
        repeats = repeats + 1 if lost < 0 else 0  # once is a stall between the read and the count
        if repeats > _MOST_REPEATS:
            return NO_COUNT
        if repeats:
            continue
        loop.turns += 1
        if (lost or loop.debt) and loop.turns > WARM_UP:  # the clock starts well before the loop does
            _keep_score(loop, guard, lost)
        for left in range(lost, -1, -1):
            y1, y2 = (np.nan, np.nan) if left else (port.inputs[0], port.inputs[1])
            estimate, _ = guarded_step(guard, estimate, y1, y2, True)
            loop.edge += 1
            if left:
                _correct(loop, guard, loop.written if loop.edge + 1 >= loop.latched_at else loop.held)
        code = _put_out(port, loop, guard, drives)
    write(guard.estimate, 0, estimate)
    return min(code, 0)


@inlined
def _keep_score(loop: Any, guard: Guard, lost: int) -> None:
    loop.missed += lost
    loop.longest_gap = max(loop.longest_gap, lost)
    loop.debt = min(max(0.0, loop.debt + lost - loop.allowed * (lost + 1)), 2 * loop.patience)
    if loop.debt > loop.patience and (modulating(guard) or guard.control[guarded.STARTING]):
        guarded.trip(guard, 0, MISSED_EDGES)


@inlined
def _put_out(port: Port, loop: Any, guard: Guard, drives: Array) -> int:
    """Write the forces and the drives, then see to the enable line and the watchdog."""
    on, due = modulating(guard), read(guard.history, guard.counters[law.NEWEST] + 2 * loop.padding, _TWO)
    levels = drives[guard.control[guarded.BANK], np.uint64(int(phase_of(guard) * drives.shape[1]))]
    for k in range(2):
        port.outputs[k] = min(max(due[k] + loop.bias[k], -loop.reach), loop.reach)
        if loop.drives[k]:
            port.outputs[loop.drives[k]] = min(max(levels[k] if on else loop.parked[k], -loop.reach), loop.reach)
    code = driver.write(port)
    code = code if code < 0 else driver.count_edges(port)  # NI promises no warning for a late analog write
    for k in range(2):
        if loop.latched_at <= port.edge:  # else this write has replaced the last before any edge took it
            loop.held[k] = loop.written[k]
        loop.written[k] = due[k]
    loop.latched_at = port.edge + 1
    if port.edge > loop.edge:
        loop.late_writes += loop.turns > WARM_UP
        _correct(loop, guard, loop.held)
    if code >= 0 and on != loop.enabled:
        code, loop.enabled = driver.set_enable(port, on), on
    if code >= 0 and loop.edge >= loop.reset_at:
        code, loop.reset_at = driver.reset_watchdog(port), loop.edge + loop.reset_every
    return code


@inlined
def _correct(loop: Any, guard: Guard, acting: Array) -> None:
    """The outputs that were due at the next edge never came; tell the filter, and any burst, what acts instead."""
    control, depth = guard.control, len(guard.history) >> 1
    place = (guard.counters[law.NEWEST] + 2 * loop.padding) % depth
    row = control[guarded.SAMPLE] - 1 - loop.padding - control[guarded.BURST_START]
    for k in range(2):
        guard.history[place + k] = guard.history[place + depth + k] = acting[k]
        if 0 <= row < control[guarded.BURST_LENGTH]:
            guard.capture[row, 2 + k] = acting[k] + loop.bias[k]
