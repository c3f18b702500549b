"""The twin of `recorder.py`: moments by phase, and bursts with their probe."""

from ...controller.compiled import inlined
from ..moments import BINS as MOMENT_BINS
from . import formats as f
from .twin_state import FIRST_ESTIMATE, FIRST_INNOVATION, M, R, TwinState

_TERMS = len(f.MOMENT_TERMS)
_POWER, _CROSS_POWER, _CROSS, _LINEAR, _COUNT = map(f.MOMENT_TERMS.index, ((4, 4), (4, 5), (0, 1), (0, 6), (6, 6)))


@inlined
def add_moments(core: TwinState) -> None:
    """Also adds to the interlocks' sums, which tap the same products."""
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
    cross = _CROSS
    for i in range(4):
        state = seen[FIRST_ESTIMATE + i]
        square = state * (state >> f.NARROWING)
        sums[i] += square
        sums[_LINEAR + i] += state
        m[M.energy] += square
        for j in range(i + 1, 4):
            sums[cross] += state * (seen[FIRST_ESTIMATE + j] >> f.NARROWING)
            cross += 1
    for k in range(2):
        innovation = seen[FIRST_INNOVATION + k]
        sums[_POWER + k] += innovation * innovation
        sums[_LINEAR + 4 + k] += innovation
        m[M.power_1 + k] += innovation * innovation
    sums[_CROSS_POWER] += seen[FIRST_INNOVATION] * seen[FIRST_INNOVATION + 1]
    sums[_COUNT] += 1


@inlined
def add_to_burst(core: TwinState, readings: tuple[int, int]) -> None:
    """Also moves the probe on."""
    r, m, seen = core.registers, core.memory, core.seen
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
