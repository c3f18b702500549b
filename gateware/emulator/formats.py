"""The emulator's sizes, number formats and timing, which its gateware, twin and quantiser share.

Time is counted in ticks. A tick is one clock, or several for a slow trap. Each step of eight ticks multiplies one
table row, a matrix of eight lines, by the vector of `COLUMNS`:

    state[i] += line i,      for i in 0..5
    signal[k] = line 6 + k,  for k in 0..1

The detector outputs are `signal` plus shot noise that is new on every tick. `signal` is tabulated to be the plant
as it will be when the outputs carry it, so the emulator adds no delay to a loop.
"""

STATES = 6
MECHANICAL = 4  # X1, P1, X2, P2
STEP_TICKS = LINES = 8

# A line's noise is its own Gaussian draw, and some of the line before's: enough to correlate X with P.
COLUMNS = ("earlier noise", "noise", "force 1", "force 2", *(f"state {i}" for i in range(STATES)), "constant")
EARLIER_NOISE, NOISE, FORCE, STATE, CONSTANT = 0, 1, 2, 4, 4 + STATES
BINS = PARKED_ROW = 127  # row b covers the phases from b / 127 to (b + 1) / 127; one more is for a parked drive
ROWS = 128
COEFFICIENT_BITS = 18

# Each *_POINT is a number of fractional bits.
GAUSSIAN_BITS, GAUSSIAN_POINT = 16, 12
STATE_BITS, STATE_POINT = 32, 19  # so states saturate at 4096 zero-point lengths
WIDTHS = (STATE_BITS,) * MECHANICAL + (STATE_BITS - 2,) * (STATES - MECHANICAL)  # less range, for faster decays
OPERAND_BITS = 25  # the multipliers see this many of a state's top bits
MOMENT_BITS, MOMENT_POINT = 18, 5  # what the moments and peaks see of it
STATE_SUM_POINT, SIGNAL_SUM_POINT = 31, 22  # of a line's sum, in lengths or in converter codes
CONSTANT_SHIFT = 17
SHOT_GAIN_POINT = 4
OUTPUT_POINT = GAUSSIAN_POINT + SHOT_GAIN_POINT
PHASE_BITS, TRIM_BITS = 32, 16

MOMENT_BINS, MOMENT_SLOTS = 128, 16
MOMENT_PAIRS = tuple((i, j) for i in range(MECHANICAL + 1) for j in range(i, MECHANICAL + 1))  # of (X1..P2, 1)
SNAPSHOT_TICKS = 32

DELAY_BITS = 9
DELAY_DEPTH = 1 << DELAY_BITS
WARM_UP_TICKS = 1024  # from the start, while the delay line fills and the generators forget their seed

# Ticks, counted from the start of the window whose mean force a step applies.
ROW_CHOSEN = 6  # the phase is read, to choose the step's row
OUTPUT_CENTRE = 33  # the middle of the eight ticks for which the outputs carry its signal
SNAPSHOT_LAG = 18  # from the moment that a snapshot shows to the reading of the phase that bins it
