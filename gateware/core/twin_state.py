"""All that the core's twin holds, in arrays that its kernels share."""

from collections import namedtuple
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ...controller.compiled import inlined
from . import formats as f
from .registers import CORE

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
FIRST_ESTIMATE, FIRST_INNOVATION, ENABLE, MODE, COLUMNS = 2, 6, 8, 9, 10
OUTPUT, ESTIMATE = slice(0, FIRST_ESTIMATE), slice(FIRST_ESTIMATE, FIRST_INNOVATION)
INNOVATION = slice(FIRST_INNOVATION, ENABLE)

NONE, COOLING, BANK_A = int(f.Table.NONE), int(f.Table.COOLING), int(f.Table.A)  # as kernels can take them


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
def step_clocks(core: TwinState) -> int:
    return max(core.registers[R.step_clocks], core.memory[M.least_step])


@inlined
def output_clocks(core: TwinState) -> int:
    """From the clock of a sample's last ADC word to the first clock of its DAC word."""
    r = core.registers
    return core.memory[M.latency] + r[R.padded] * (1 + r[R.pad_steps] * step_clocks(core) + r[R.pad_clocks])
