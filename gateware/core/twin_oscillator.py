"""The twin of `oscillator.py`: the phase, its lock, and the sync and enable lines."""

from ...controller.compiled import inlined
from . import formats as f
from .twin_state import BANK_A, NONE, M, R, TwinState, step_clocks, wrap

_PHASE_MASK, _ANGLE_SHIFT = (1 << f.PHASE_BITS) - 1, f.PHASE_BITS - f.ANGLE_BITS


@inlined
def enabled(core: TwinState) -> bool:
    """The enable line, during the next sample."""
    return core.registers[R.live] >= BANK_A and is_locked(core)


@inlined
def is_locked(core: TwinState) -> bool:
    return not core.registers[R.follow] or core.memory[M.good_edges] == f.LOCK_EDGES


@inlined
def sync_level(core: TwinState, clock: int) -> bool:
    """The sync line in a clock of the next sample."""
    angle = (_phase_at(core, clock - f.SYNC_CLOCKS) >> _ANGLE_SHIFT) + core.registers[R.phase_trim]
    return wrap(angle, f.ANGLE_BITS) >= 0


@inlined
def turn(core: TwinState, edge: int) -> bool:
    """Move the phase across the sample, and steer it. Returns whether it passed zero."""
    r, m, clocks = core.registers, core.memory, step_clocks(core)
    last, before_last, end = _phase_at(core, clocks - 1), _phase_at(core, clocks - 2), _phase_at(core, clocks)
    passed_zero = m[M.phase_before] >> f.PHASE_BITS - 1 > last >> f.PHASE_BITS - 1
    following = r[R.follow] and r[R.live] != NONE
    error = wrap((_phase_at(core, max(edge, 0)) >> _ANGLE_SHIFT) + r[R.phase_trim], f.ANGLE_BITS)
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
def _phase_at(core: TwinState, clock: int) -> int:
    """The phase accumulator in a clock of the next sample, from -2 to its end."""
    m = core.memory
    if clock < 0:
        return m[M.phase_before] if clock == -1 else m[M.phase_before_that]
    if clock > 0 and core.registers[R.live] == NONE:
        return f.PHASE_ORIGIN
    return m[M.phase] + clock * m[M.rate] & _PHASE_MASK
