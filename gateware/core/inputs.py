"""From the ADC's words to the operand y: the mean over the sample, trimmed, less the tabulated offset."""

# Amaranth has no type annotations, and what pyright infers of it is wrong.
# pyright: reportAttributeAccessIssue=false, reportGeneralTypeIssues=false, reportOperatorIssue=false

from typing import Any

from amaranth import Cat, Const, Elaboratable, Module, Mux, Signal, signed

from ..bus import RegisterFile
from ..primitives import delayed
from . import formats as f
from .beat import Beat, half
from .store import Column


class Input(Elaboratable):
    """One channel. `reading`, `y` and `railed` hold in the clock after the tick."""

    def __init__(self, channel: int, registers: RegisterFile, beat: Beat, word: Any, offsets: Column) -> None:
        self._channel, self._registers, self._beat, self._word, self._offsets = channel, registers, beat, word, offsets
        self.reading = Signal(signed(f.DECIMATOR_BITS - f.GAIN_POINT))
        self.y, self.railed = Signal(signed(f.STATE_BITS)), Signal()

    def elaborate(self, platform: Any) -> Module:
        m, r, beat, word = Module(), self._registers, self._beat, self._word
        current = beat.sample[0]

        # One DSP scales each word as it adds it, so the mean is there at once.
        total = Signal(signed(f.DECIMATOR_BITS))
        start = Cat(half(f.GAIN_POINT, current.index[0]), r[f"input_trim_{self._channel + 1}"]).as_signed()
        at_rail = (word == f.LOWEST_CODE) | (word == f.HIGHEST_CODE)
        with m.If(beat.valid):
            m.d.sync += total.eq(word * r["input_gain"] + Mux(beat.first, start, total))
            m.d.sync += self.railed.eq(at_rail | (self.railed & ~beat.first))
        m.d.comb += self.reading.eq(total[f.GAIN_POINT :])

        # The offset depends on the phase alone, and is worked out while the sample is taken: the slope, then the level.
        m.d.comb += self._offsets.look_up(current.table, current.bin, beat.after[2])
        off_centre = beat.phase[-f.BIN_BITS - 8 : -f.BIN_BITS]
        sloped = delayed(m, self._offsets.value * delayed(m, Cat(1, off_centre[:-1], ~off_centre[-1]).as_signed()))
        drop = f.READING_POINT + f.OFF_CENTRE_POINT - f.SAMPLE_POINT
        level = Cat(half(drop, current.index[0]), Const(0, f.OFF_CENTRE_POINT - drop), self._offsets.value)
        offset = Signal.like(sloped + level.as_signed())
        with m.If(beat.after[4]):
            m.d.sync += offset.eq(sloped + level.as_signed())
        m.d.comb += self.y.eq(self.reading.shift_left(f.SAMPLE_POINT - f.READING_POINT) - offset.shift_right(drop))
        return m
