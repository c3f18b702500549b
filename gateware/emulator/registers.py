"""The emulator's block of the register map."""

from ..registers import Block, Register, Window
from . import formats as f

RUNNING = "running"  # the guard: the set-up and the table ignore writes while `run` is set
_AXES = ("X1", "P1", "X2", "P2")


def _setting(name: str, width: int, meaning: str, signed: bool = False, reset: int = 0) -> Register:
    return Register(name, width, meaning, writable=True, signed=signed, reset=reset, guard=RUNNING)


def _control(name: str, width: int, meaning: str, signed: bool = False) -> Register:
    return Register(name, width, meaning, writable=True, signed=signed)


EMULATOR = Block(
    "emulator",
    0x20000,
    [
        _control("run", 1, "0 holds the pair at rest and the outputs at zero"),
        _setting("tick_clocks", 16, "clocks in a tick; eight ticks make a step", reset=1),
        _setting("seed", 32, "of the noise"),
        _setting("phase_rate", f.PHASE_BITS, "the drive's phase per tick, in 2^-32 periods"),
        _setting("sync_phase", f.PHASE_BITS, "the phase after a rising edge of the sync line"),
        _setting("reference_trim", f.TRIM_BITS, "added to the phase for the reference output, in 2^-16 periods"),
        _setting("bin_trim", f.TRIM_BITS, "added to the phase for the moments' bins, in 2^-16 periods"),
        *(
            _setting(f"shot_{ij}", f.COEFFICIENT_BITS, f"entry {ij} of the shot noise's factor, in 1/16 codes", True)
            for ij in ("11", "21", "22")
        ),
        _control("follow_sync", 1, "1 follows the sync line; 0 runs free, as a lab's own generator"),
        _control("delay", f.DELAY_BITS, "ticks by which the forces are delayed"),
        _control("blocked", 2, "a bit for each detector: it gives zero volts"),
        _control("lost", 2, "a bit for each particle: it is held at the origin"),
        _control("clipped", 2, "a bit for each detector: it gives full scale"),
        _control("ungated", 1, "modulate whatever the enable line says"),
        _control("reference_off", 1, "hold the reference output low"),
        *(_control(f"kick_{axis}", f.STATE_BITS, f"a kick's change of {axis}, in 2^-19", True) for axis in _AXES),
        _control("kick_number", 8, "a new value kicks once; so does any but 0 at a start"),
        _control("recording", 1, "add to the moments; clear it to read them"),
        _control("peak_number", 8, "a new value brings the peaks up to date"),
        *(
            Register(f"peak_{axis}", f.MOMENT_BITS - 1, f"the largest size of {axis} between two peak numbers, in 2^-5")
            for axis in _AXES[::2]
        ),
        Register("warm", 1, "the pair moves: 1024 ticks have passed since the start"),
        Register("modulated_steps", 32, "counts the steps in which the drive ran; wraps"),
    ],
    [
        Window(
            "moments",
            0x28000,
            2 * f.MOMENT_BINS * f.MOMENT_SLOTS,
            "64-bit sums of the true state's products, by bin and pair; they wrap, and are never cleared",
        ),
        Window(
            "table",
            0x30000,
            16 * f.ROWS * f.LINES,
            "18-bit coefficients, by column, row and line; ignores writes while running",
            writable=True,
        ),
    ],
)
KICKS = tuple(f"kick_{axis}" for axis in _AXES)
PEAKS = tuple(f"peak_{axis}" for axis in _AXES[::2])
