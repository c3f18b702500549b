"""What becomes of an output: it is padded on its way to the DAC, and comes back as the force that acts."""

# Amaranth has no type annotations, and what pyright infers of it is wrong.
# pyright: reportAttributeAccessIssue=false, reportGeneralTypeIssues=false, reportOperatorIssue=false

from typing import Any

from amaranth import Cat, Const, Elaboratable, Module, Mux, Signal, signed
from amaranth.lib.memory import Memory

from ..bus import RegisterFile
from ..primitives import clip, delayed, wire
from . import formats as f
from .beat import Beat, half
from .formats import Table

_CODE, _FORCE = signed(f.CODE_BITS), signed(f.CODE_BITS + 1)


class Output(Elaboratable):
    """One channel.

    Attributes:
        wanted: in; the unclipped code, from `latency_clocks` - 1 after the tick until the next step has used it.
        code, clipped: the same within the limits, and whether it had to be clipped.
        acting, flight, newest: the operands, each in the clock in which its slot takes it.
        take_newest: that clock for `newest`, unless it counts as zero. Registered, since the clip leaves no time.
    """

    def __init__(self, channel: int, build: f.Build, registers: RegisterFile, beat: Beat) -> None:
        self._build, self._registers, self._beat = build, registers, beat
        self._low, self._high, self._bias = (registers[f"{n}_{channel + 1}"] for n in ("minimum", "maximum", "bias"))
        self.wanted = Signal(signed(f.TOTAL_BITS - f.OUTPUT_POINT))
        self.code, self.clipped, self.dac = Signal(_CODE), Signal(), Signal(_CODE)
        self.acting, self.newest = Signal(signed(_FORCE.width + f.ACTING_POINT + 1)), Signal(_FORCE)
        self.take_newest = Signal()
        self.flight = Signal(signed(_FORCE.width + f.HISTORY.bit_length()))

    def elaborate(self, platform: Any) -> Module:
        m, beat, ready = Module(), self._beat, self._build.latency_clocks - 1
        below, above = wire(m, self.wanted < self._low), wire(m, self.wanted > self._high)
        inside = self.wanted[: f.CODE_BITS].as_signed()
        m.d.comb += [
            self.code.eq(Mux(below, self._low, Mux(above, self._high, inside))),
            self.clipped.eq(below | above),
        ]

        # The newest output is needed again at once, so its bias comes off beside the clipping and not after it.
        low, high, ran = delayed(m, self._low - self._bias), delayed(m, self._high - self._bias), Signal()
        with m.If(beat.tick):
            m.d.sync += ran.eq((beat.sample[1].table != Table.NONE) & (beat.sample[0].table != Table.NONE))
        m.d.comb += self.newest.eq(Mux(below, low, Mux(above, high, inside - self._bias)))
        m.d.sync += self.take_newest.eq(ran & beat.after[1 + self._build.state_slots])

        m.submodules.history = history = Memory(shape=_CODE, depth=f.HISTORY, init=[])
        write = history.write_port()
        m.d.comb += [write.addr.eq(beat.sample[ready].index), write.data.eq(self.code), write.en.eq(beat.after[ready])]
        self._recall(m, history.read_port(domain="comb"))
        self._pad(m, history.read_port(domain="comb"), ready)
        return m

    def _recall(self, m: Module, port: Any) -> None:
        """Outputs from before the loop last started count as zero, which keeps the running sum exact."""
        r, beat, current = self._registers, self._beat, self._beat.sample[0]
        running, age, old_enough = current.table != Table.NONE, Signal(range(f.HISTORY)), Signal()
        starting, ending, previous = Signal(_FORCE), Signal(_FORCE), Signal(_FORCE)
        address = Signal.like(current.index)
        with m.If(beat.tick):
            m.d.sync += [
                address.eq(current.index - r["delay_steps"]),
                old_enough.eq(running & (age >= r["delay_steps"])),
                age.eq(Mux(running, age + ~age.all(), 0)),
            ]
        m.d.comb += port.addr.eq(address)
        m.d.sync += starting.eq(Mux(old_enough & running, port.data - self._bias, 0))
        with m.If(beat.after[1]):
            m.d.sync += ending.eq(starting)
            m.d.sync += self.flight.eq(Mux(beat.sample[1].table != Table.NONE, self.flight + previous - starting, 0))
        with m.If(beat.after[2 + self._build.state_slots]):
            m.d.sync += previous.eq(Mux(self.take_newest, self.newest, 0))

        drop = f.FRACTION_POINT - f.ACTING_POINT
        moved = delayed(m, delayed(m, ending - starting) * r["delay_fraction"])
        base = delayed(m, Cat(half(drop, current.index[0]), Const(0, f.ACTING_POINT), starting).as_signed(), 2)
        m.d.comb += self.acting.eq(delayed(m, moved + base).shift_right(drop))

    def _pad(self, m: Module, port: Any, ready: int) -> None:
        """Whatever path an output takes, the limits are applied in the clock before the DAC's register."""
        r, beat = self._registers, self._beat
        due, left, held = Signal.like(port.addr), Signal.like(r["pad_clocks"]), Signal(_CODE)
        with m.If(beat.after[ready - 1]):
            m.d.sync += due.eq(beat.sample[ready - 1].index - r["pad_steps"])
        m.d.comb += port.addr.eq(due)
        m.d.sync += left.eq(Mux(beat.after[ready], r["pad_clocks"], left - left.any()))
        whole_steps = delayed(m, r["pad_clocks"] == 0)
        at_once = delayed(m, ~r["padded"] | ((r["pad_steps"] == 0) & (r["pad_clocks"] == 0)))
        with m.If(at_once & beat.after[ready]):
            m.d.sync += held.eq(self.code)
        with m.Elif(~at_once & Mux(beat.after[ready], whole_steps, left == 1)):
            m.d.sync += held.eq(port.data)
        m.d.sync += self.dac.eq(Mux(beat.after[ready] & ~r["padded"], self.code, clip(held, self._low, self._high)))
