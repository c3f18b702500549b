"""The controller core's block of the register map."""

from collections.abc import Iterator
from typing import Any

from ...controller.interlock import Cause
from ..registers import Block, Register, Window
from .formats import (
    ANGLE_BITS,
    CODE_BITS,
    COEFFICIENT_BITS,
    DRIVE_BITS,
    FRACTION_POINT,
    GAIN_POINT,
    HIGHEST_CODE,
    LOWEST_CODE,
    READING_BITS,
    READING_POINT,
    STATE_BITS,
    WINDOW_BITS,
    Table,
)

IDENTITY = int.from_bytes(b"LVTG")
RUNNING, MODULATING, SEAL = "running", "modulating", "seal"
GUARDS = {
    RUNNING: "Ignored unless the core is idle, with no command waiting. A write unseals all three tables.",
    MODULATING: "Ignored while a periodic table is live or wanted, or a command waits. A write unseals both banks.",
}
# The fields of `command`, above its ticket.
TICKET_BITS, TABLE_SHIFT, CLEAR, FORCE = 8, 8, 1 << 10, 1 << 11
TABLE_WINDOWS = {Table.COOLING: "cooling", Table.A: "bank_a", Table.B: "bank_b"}
BURST_WINDOWS = ("burst_1", "burst_2", "burst_bins")


def _both(name: str, width: int, meaning: str, **options: Any) -> Iterator[Register]:
    return (Register(f"{name}_{k}", width, meaning.format(k), **options) for k in (1, 2))


_SETTING: dict[str, Any] = {"writable": True, "guard": RUNNING}
_LEVEL: dict[str, Any] = _SETTING | {"signed": True}
_LIMIT: dict[str, Any] = {"writable": True, "guard": MODULATING}
_POWER_BITS, _ENERGY_BITS = 2 * READING_BITS - 1 + WINDOW_BITS, STATE_BITS + COEFFICIENT_BITS + 1 + WINDOW_BITS

_REGISTERS = [
    Register("identity", 32, "The letters LVTG.", reset=IDENTITY),
    Register("layout", 32, "A hash of this map and of the number formats; the host must have the same."),
    Register("build", 32, "A hash of the design that was built."),
    Register("states", 4, "How many states the core holds."),
    # Status
    Register("live", 2, "The table in use: 0 none (safe levels), 1 cooling, 2 bank A, 3 bank B."),
    Register("wanted", 2, "The table that will be live once the interlocks and the phase allow."),
    Register("cause", len(Cause), "The latched causes of a trip, a bit each."),
    Register("ticket", TICKET_BITS, "The ticket of the last command taken."),
    Register("refused", 1, "That command named an unsealed table, or a latched cause forbade it."),
    Register("sealed", len(Table), "Bit t is set while table t is whole and may go live."),
    Register("ready", 1, "The particles are seen, and cold enough to entangle."),
    Register("locked", 1, "The phase follows the reference; always set when not following."),
    Register("findings", 8, "What the last window showed, in the bits of `cause`, whether or not it tripped."),
    Register("phase_error", ANGLE_BITS, "At the last edge of the reference, in 2^-24 periods.", signed=True),
    Register("samples", 63, "Samples since reset."),
    Register("energy", _ENERGY_BITS, "The last window's sum of X1^2 + P1^2 + X2^2 + P2^2, in 128 state units^2."),
    *_both("power", _POWER_BITS, "The last window's sum of innovation {} squared, in (code / 16)^2."),
    Register("checksum_cooling", 32, "The CRC-32 with which the cooling table was last sealed."),
    Register("checksum_bank_a", 32, "The same for bank A."),
    Register("checksum_bank_b", 32, "The same for bank B."),
    # Commands
    Register(
        "command",
        FORCE.bit_length(),
        "Taken once for each new ticket (bits 0-7). Bits 8-9: the table wanted. Bit 10: clear `cause`. "
        "Bit 11: do not wait for `ready`.",
        writable=True,
    ),
    Register(
        "ignored", len(Cause), "Causes that do not trip, for control experiments. Lost lock always does.", writable=True
    ),
    Register("seal", 32, "Write the CRC-32 of the table just written, to seal it.", writable=True, guard=SEAL),
    *_both("probe", CODE_BITS, "Added to output {}, in codes, except while entangling.", writable=True, signed=True),
    Register("probe_rate", 32, "Makes the probe a square wave, of this many 2^-32 cycles a sample.", writable=True),
    Register("probe_samples", 32, "The probe acts for this many samples after a burst's first.", writable=True),
    *(
        Register(f"label_{name}", 64, f"For the host alone: whose table `{name}` is.", writable=True)
        for name in TABLE_WINDOWS.values()
    ),
    # Records
    Register("moments_request", TICKET_BITS, "A new ticket freezes the moments, and begins new sums.", writable=True),
    Register("moments_done", TICKET_BITS, "The ticket of the frozen moments."),
    Register("moments_tables", len(Table), "Bit t is set if table t was live during them."),
    Register("moments_first", 63, "Their first sample."),
    Register("burst_request", TICKET_BITS, "A new ticket begins a burst.", writable=True),
    Register("burst_done", TICKET_BITS, "The ticket of the last burst that filled the buffer."),
    Register("burst_tables", len(Table), "Bit t is set if table t was live during the burst."),
    Register("burst_first", 63, "Its first sample."),
    Register("burst_phase", 32, "That sample's phase plus 1/512, in 2^-32 periods."),
    # The loop
    Register("step_clocks", 16, "ADC words in a sample. Less than the build's least counts as that.", **_SETTING),
    Register(
        "input_gain",
        GAIN_POINT + READING_POINT,
        "2^25 / `step_clocks`, rounded down: turns their sum into their mean.",
        **_LEVEL,
    ),
    *_both("input_trim", READING_BITS, "Added to the mean of input {}, in code / 16.", **_LEVEL),
    Register("delay_steps", 7, "The whole samples in the loop's delay; at most 126.", **_SETTING),
    Register("delay_fraction", FRACTION_POINT, "The rest of that delay, in 2^-16 samples.", **_SETTING),
    Register(
        "padded", 1, "Holds each output back for 1 + `pad_steps` `step_clocks` + `pad_clocks` clocks.", **_SETTING
    ),
    Register("pad_steps", 7, "See `padded`.", **_SETTING),
    Register("pad_clocks", 16, "See `padded`; less than `step_clocks`.", **_SETTING),
    Register("coarse", 8, "Bit i: the coefficients of state i have 16 bits after the point, not 20.", **_SETTING),
    Register("state_scales", 64, "For the host alone. Byte i is s: state i counts in units of 2^-s.", **_SETTING),
    Register("drive_span", 32, "For the host alone. A float32: the swing of the drive per unit of duty.", **_SETTING),
    *_both("minimum", CODE_BITS, "The lowest code of output {}.", reset=LOWEST_CODE, **_LEVEL),
    *_both("maximum", CODE_BITS, "The highest code of output {}.", reset=HIGHEST_CODE, **_LEVEL),
    *_both("bias", CODE_BITS, "The code of output {} that gives no force.", **_LEVEL),
    *_both("safe", CODE_BITS, "The code of output {} while idle.", **_LEVEL),
    Register(
        "parked", DRIVE_BITS, "The drive's duty while the modulation is off, in 2^-16.", reset=1 << 15, **_SETTING
    ),
    # The modulation
    Register("phase_trim", ANGLE_BITS, "Added to the phase for sync, drive and reference, in 2^-24 periods.", **_LIMIT),
    Register("follow", 1, "Lock the phase to the reference input.", **_LIMIT),
    Register("lock_shift", 5, "An error of the phase changes its rate by 2^-this of it, a clock.", **_LIMIT),
    Register("lock_pull", 44, "The most that the integrator changes the rate, in 2^-48 periods a clock.", **_LIMIT),
    Register("lock_tolerance", ANGLE_BITS - 1, "Lock takes 16 edges in a row within this `phase_error`.", **_LIMIT),
    Register("lock_timeout", 20, "Lock is lost after this many samples without an edge.", **_LIMIT),
    # The interlocks
    Register("limit_window", WINDOW_BITS, "Samples in a window; less than 8 counts as 8.", **_LIMIT),
    Register("limit_over_range", WINDOW_BITS, "The most samples in it with an input at a rail.", **_LIMIT),
    Register("limit_saturated", WINDOW_BITS, "The most samples in it with an output clipped.", **_LIMIT),
    *_both("limit_dead", _POWER_BITS, "The least `power_{}`.", **_LIMIT),
    *_both("limit_noisy", _POWER_BITS, "The most `power_{}`.", **_LIMIT),
    Register("limit_cold", _ENERGY_BITS, "The most `energy` at which entangling starts.", **_LIMIT),
    Register("limit_hot", _ENERGY_BITS, "The most `energy` at which it goes on.", **_LIMIT),
    Register("limit_settle", 16, "Cold windows in a row, without a finding, that make `ready`.", reset=1, **_LIMIT),
    Register("limit_runaway", 16, "The score of growth at which cooling lets go.", reset=1, **_LIMIT),
]
_WINDOWS = [
    Window("cooling", 0x0_1000, 1 << 10, "The cooling table.", writable=True),
    Window("moments", 0x0_8000, 1 << 13, "The frozen moments: for each of 20 terms, 128 bins of 64 bits."),
    Window("burst_1", 0x1_0000, 1 << 12, "For each sample, input 1 in code / 16 (bits 0-17) and output 1 (18-31)."),
    Window("burst_2", 0x1_4000, 1 << 12, "The same for channel 2."),
    Window("burst_bins", 0x1_8000, 1 << 12, "For each sample, the bin of the tables at its start."),
    Window("bank_a", 0x4_0000, 1 << 16, "Periodic table A.", writable=True),
    Window("bank_b", 0x8_0000, 1 << 16, "Periodic table B.", writable=True),
]
CORE = Block("core", 0, _REGISTERS, _WINDOWS)
