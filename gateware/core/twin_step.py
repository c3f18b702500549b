"""One step of the core in integers, compiled: bit for bit what the gateware does between two samples' ends.

The twins of `watch.py` and `sequencer.py` are here. Nothing allocates, so other kernels can call `step`.
"""

from ...controller import interlock
from ...controller.compiled import inlined, subroutine
from . import formats as f
from .registers import CLEAR, FORCE, TABLE_SHIFT, TICKET_BITS
from .twin_datapath import apply_law
from .twin_oscillator import enabled, is_locked, turn
from .twin_recorder import add_moments, add_to_burst
from .twin_state import BANK_A, COOLING, ENABLE, MODE, NONE, M, R, TwinState

_LOST_LOCK, _RUNAWAY = int(interlock.Cause.LOST_LOCK), int(interlock.Cause.RUNAWAY)


@subroutine
def step(core: TwinState, sum_1: int, sum_2: int, over_range: bool, edge: int) -> tuple[int, int]:
    """Take one sample, and return its two DAC codes; `core.seen` has more.

    `sum_1` and `sum_2` are the sums of the sample's ADC words, and `over_range` whether any was at a rail.
    `edge` is the last clock of the sample, from 0, in which the reference rose, or -1.
    """
    r, m = core.registers, core.memory
    locked, ready = is_locked(core), r[R.ready] != 0
    m[M.over_range] += over_range
    readings = apply_law(core, sum_1, sum_2)
    add_moments(core)
    add_to_burst(core, readings)
    _sequencer(core, _watch(core), locked, ready, turn(core, edge))
    r[R.samples] += 1
    core.seen[ENABLE], core.seen[MODE] = enabled(core), min(r[R.live], BANK_A)
    return core.seen[0], core.seen[1]


@inlined
def at_rail(total: int, clocks: int) -> bool:
    """Whether ADC words that are as equal as their sum allows touch a rail."""
    return total < (f.LOWEST_CODE + 1) * clocks or total > (f.HIGHEST_CODE - 1) * clocks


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
        causes = (
            interlock.react(limits, core.policy, min(r[R.live], BANK_A), r[R.findings], sums.energy) & ~r[R.ignored]
        )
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
def _sequencer(core: TwinState, causes: int, locked: bool, ready: bool, passed_zero: bool) -> None:
    r, m = core.registers, core.memory
    live, wanted, command = r[R.live], r[R.wanted], r[R.command]
    m[M.finished] = live
    if live >= BANK_A and not locked:
        causes |= _LOST_LOCK
    if causes:
        r[R.cause] |= causes
        r[R.live] = r[R.wanted] = min(interlock.fall_back(causes), wanted)
    elif command & (1 << TICKET_BITS) - 1 != r[R.ticket]:
        r[R.ticket], target = command & (1 << TICKET_BITS) - 1, command >> TABLE_SHIFT & 3
        if command & CLEAR:
            r[R.cause] = 0
        forbidden = r[R.cause] & _RUNAWAY if target == COOLING else r[R.cause]
        r[R.refused] = target != NONE and (forbidden != 0 or not r[R.sealed] >> target & r[R.sealed] >> COOLING & 1)
        if not r[R.refused]:
            r[R.wanted], m[M.forced] = target, command & FORCE
            if target >= BANK_A and live < BANK_A:
                m[M.tuned] = target
    elif wanted < BANK_A:
        r[R.live] = wanted
    elif locked and (live >= BANK_A or m[M.forced] or (ready and live != NONE)) and (passed_zero or live == NONE):
        r[R.live] = m[M.tuned] = wanted
    elif live == NONE:
        r[R.live] = COOLING
