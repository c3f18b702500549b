"""The core's number formats and the layout of its tables, for the gateware, the twin and the quantiser alike.

The core runs the step law of `controller/law.py` with the innovation substituted, so that each result is one dot
product with operands that are known before the step begins:

    x += (transition - I - kalman observation) x + (...) acting + kalman y
    v  = bias + (...) x + (...) acting + (...) y + (...) flight + (...) newest
    e  = y - observation x

y is the sample less its offset, `acting` the force during the sample, `newest` the previous output, and `flight` the
sum of the outputs between those two. The operands pass in slots of four, one slot a clock:

    slot 0           acting 1, acting 2, y 1, y 2
    slot 1 (and 2)   the states
    last slot        flight 1, flight 2, newest 1, newest 2

Products are summed exactly, and rounded once. Ties go up on even samples and down on odd ones.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from ...controller.errors import InputError

CLOCK = 125e6  # Hz
CLOCK_NS = 1e9 / CLOCK
CODE_BITS, COEFFICIENT_BITS, STATE_BITS, TOTAL_BITS = 14, 18, 25, 48
LOWEST_CODE, HIGHEST_CODE = -(1 << CODE_BITS - 1), (1 << CODE_BITS - 1) - 1
LANES = 4

# Bits after the binary point, for values that are counted in converter codes.
READING_POINT = 4  # the mean of a sample, the offsets, and the innovation
SAMPLE_POINT = 6  # y
ACTING_POINT = 2
READING_BITS = CODE_BITS + READING_POINT
# Bits after the binary point, for coefficients. The state's are fine (up to 1/8) or coarse (up to 2), row by row.
FINE_POINT, COARSE_POINT, OUTPUT_POINT, INNOVATION_POINT = 20, 16, 14, 16
GAIN_POINT, FRACTION_POINT, OFF_CENTRE_POINT = 21, 16, 9
DECIMATOR_BITS = GAIN_POINT + READING_BITS + 1
NARROWING = STATE_BITS - COEFFICIENT_BITS  # bits that the second factor of a moment drops

PHASE_BITS, ANGLE_BITS, BIN_BITS, DRIVE_BITS = 48, 24, 8, 16
BINS = 1 << BIN_BITS
PHASE_ORIGIN = 1 << PHASE_BITS - BIN_BITS - 1  # phase 0: half a bin, so that the top bits give the nearest bin
RATE_WORDS, RATE_WORD_BITS = 3, 16
SYNC_CLOCKS = 2  # from the phase to the sync output
LOCK_EDGES, INTEGRAL_SHIFT = 16, 3

HISTORY = 128  # outputs remembered
SHORTEST_DELAY = 12  # clocks that an output needs to come back as `acting`
VERDICT_STEPS, SHORTEST_WINDOW, WINDOW_BITS = 5, 8, 19

# The sums by phase, as pairs of indices into (X1, P1, X2, P2, innovation 1, innovation 2, 1).
# The interlocks tap the first six.
MOMENT_TERMS = (
    *((i, i) for i in range(6)),
    (4, 5),
    *((i, j) for i in range(4) for j in range(i + 1, 4)),
    *((i, 6) for i in range(7)),
)


class Table(IntEnum):
    """The tables that can be live. With none, the outputs are at their safe levels."""

    NONE = 0
    COOLING = 1
    A = 2
    B = 3


class Row(NamedTuple):
    """One dot product: where its coefficients begin among a bin's words, and the slots that it takes."""

    start: int
    slots: range

    @property
    def words(self) -> slice:
        return slice(self.start, self.start + LANES * len(self.slots))


@dataclass(frozen=True)
class Build:
    """What is fixed when the gateware is built. A design with fewer states runs on it too."""

    states: int = 4

    def __post_init__(self) -> None:
        if not (isinstance(self.states, int) and 4 <= self.states <= 8):
            raise InputError(
                f"the gateware holds 4 to 8 states, not {self.states}; leave out resonances, drifts or bandwidths"
            )

    @property
    def state_slots(self) -> int:
        return -(-self.states // LANES)

    @property
    def step_clocks(self) -> int:
        """The shortest step."""
        return 3 + self.state_slots

    @property
    def latency_clocks(self) -> int:
        """From the clock that shows a sample's last ADC word to the first that shows its DAC word."""
        return 7 + self.state_slots

    @property
    def burst_samples(self) -> int:
        """As many as the xc7z010's block RAM has room for."""
        return 4096 if self.states <= 4 else 2048

    @property
    def rows(self) -> list[Row]:
        """The states, then the two outputs, then the two innovations."""
        last, start, rows = self.state_slots, 0, []
        for slots in [range(last + 1)] * self.states + [range(last + 2)] * 2 + [range(1, last + 1)] * 2:
            rows.append(Row(start, slots))
            start = rows[-1].words.stop
        return rows

    @property
    def offsets(self) -> int:
        """Where the words slope 1, offset 1, slope 2 and offset 2 begin."""
        return self.rows[-1].words.stop

    @property
    def drive(self) -> int:
        """The drive's word, which is a bin's last. The cooling table ends before it."""
        return self.offsets + 4

    def table_words(self, table: int) -> int:
        """A periodic table holds each word for all the bins in turn, then the phase's rate."""
        return self.drive if table == Table.COOLING else (self.drive + 1) * BINS + RATE_WORDS
