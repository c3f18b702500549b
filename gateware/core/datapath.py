"""The step law: a grid of multipliers, four to each row of `formats.py`, fed by four shared operands.

For four states, in clocks after the tick:

    clock       0      1      2      3      4      5      6      7      8
    slot 0      table  pick   times  pair   total                              acting, y
    slot 1             table  pick   times  pair   total  x                    states
    slot 2                    table  pick   times  pair   total  clip   DAC    flight, newest

The new x is picked in clock 6 and the new output in clock 7, just when a step that began at clock 4 needs them.
"""

# Amaranth has no type annotations, and what pyright infers of it is wrong.
# pyright: reportAttributeAccessIssue=false, reportGeneralTypeIssues=false, reportOperatorIssue=false

from typing import Any

from amaranth import Cat, Const, Elaboratable, Module, Mux, Signal, signed

from ..bus import RegisterFile
from ..primitives import any_of, delayed, overflows, paired_products, saturate, wire
from . import formats as f
from .beat import Beat, half
from .formats import Table
from .inputs import Input
from .outputs import Output
from .store import Store

_TOTAL = 4  # the clock in which slot 0 is added to its row's total


class Datapath(Elaboratable):
    """`states`, `innovations` and `overflowed` hold in clock `estimate_clock` after the tick."""

    def __init__(self, build: f.Build, registers: RegisterFile, beat: Beat, store: Store, adc: Any) -> None:
        self._build, self._registers, self._beat, self._store = build, registers, beat, store
        self.inputs = [Input(k, registers, beat, adc[k], store.offsets[k]) for k in (0, 1)]
        self.outputs = [Output(k, build, registers, beat) for k in (0, 1)]
        self.states = [Signal(signed(f.STATE_BITS), name=f"state_{i}") for i in range(build.states)]
        self.innovations = [Signal(signed(f.READING_BITS), name=f"innovation_{k}") for k in (0, 1)]
        self.overflowed, self.estimate_clock = Signal(), _TOTAL + build.state_slots + 1
        self.probe = [Signal(signed(f.CODE_BITS + 1), name=f"probe_{k}") for k in (0, 1)]  # in

    def elaborate(self, platform: Any) -> Module:
        m, n = Module(), self._build.states
        for k in (0, 1):
            m.submodules[f"input_{k + 1}"], m.submodules[f"output_{k + 1}"] = self.inputs[k], self.outputs[k]
        sums = self._products(m)
        m.d.comb += self.overflowed.eq(any_of([self._state(m, i, sums[i]) for i in range(n)]))
        for k in (0, 1):
            self._output(m, k, sums[n + k])
            self._innovation(m, k, sums[n + 2 + k])
        return m

    def _products(self, m: Module) -> list[list[Any]]:
        """For each row, the two sums of two products that a slot gives."""
        beat, last = self._beat, self._build.state_slots + 1
        values = [*(o.acting for o in self.outputs), *(i.y for i in self.inputs), *self.states]
        values += [Const(0)] * (-len(values) % f.LANES)
        values += [*(o.flight for o in self.outputs), *(o.newest for o in self.outputs)]
        taken = [beat.after[1 + i // f.LANES] for i in range(len(values) - 2)] + [o.take_newest for o in self.outputs]
        gated = [Mux(now, value, 0) for now, value in zip(taken, values, strict=True)]
        operands = [delayed(m, any_of(gated[k :: f.LANES])) for k in range(f.LANES)]

        # Between steps the tables already show slot 0 of the sample being taken.
        slot, sample = Signal(range(last + 1)), Signal.like(beat.sample[0])
        m.d.sync += slot.eq(any_of([Mux(beat.after[k], k + 1, 0) for k in range(last)]))
        with m.If(~beat.during(range(last))):
            m.d.sync += sample.eq(beat.sample[0])
        for row, columns in zip(self._build.rows, self._store.rows, strict=True):
            m.d.comb += [column.look_up(sample.table, sample.bin, slot - row.slots.start) for column in columns]
        return [
            paired_products(m, list(zip(operands, (c.value for c in row), strict=True))) for row in self._store.rows
        ]

    def _state(self, m: Module, i: int, sums: list[Any]) -> Any:
        """The total keeps every bit of every product, and starts at a half, so that truncating it rounds."""
        beat, coarse, total = self._beat, self._registers["coarse"][i], Signal(signed(f.TOTAL_BITS), name=f"total_{i}")
        rough, fine = total.shift_right(f.COARSE_POINT), total.shift_right(f.FINE_POINT)
        m.d.comb += self.states[i].eq(Mux(coarse, saturate(rough, f.STATE_BITS), saturate(fine, f.STATE_BITS)))
        overflowed = wire(m, Mux(coarse, overflows(rough, f.STATE_BITS), overflows(fine, f.STATE_BITS)))
        extreme = Cat((~total[-1]).replicate(f.STATE_BITS - 1), total[-1]).as_signed()
        idle = delayed(m, beat.sample[_TOTAL - 1].table == Table.NONE)
        with m.If(delayed(m, beat.during(range(_TOTAL - 1, self.estimate_clock - 1)))):
            m.d.sync += total.eq(total + sums[0] + sums[1])
            with m.If(idle):
                m.d.sync += total.eq(Mux(coarse, 1 << f.COARSE_POINT - 1, 1 << f.FINE_POINT - 1))
        with m.Elif(overflowed):
            m.d.sync += total.eq(Mux(coarse, extreme.shift_left(f.COARSE_POINT), extreme.shift_left(f.FINE_POINT)))
        return overflowed

    def _output(self, m: Module, k: int, sums: list[Any]) -> None:
        r, beat, level = self._registers, self._beat, Signal(signed(f.CODE_BITS + 2))
        table = beat.sample[0].table
        with m.If(beat.tick):
            rest = Mux(table == Table.NONE, r[f"safe_{k + 1}"], r[f"bias_{k + 1}"])
            m.d.sync += level.eq(rest + Mux(table >= Table.A, 0, self.probe[k]))
        start = Cat(half(f.OUTPUT_POINT, beat.sample[_TOTAL].index[0]), level).as_signed()
        total = self._total(m, self._build.rows[-4], start, sums)
        m.d.comb += self.outputs[k].wanted.eq(total[f.OUTPUT_POINT :])

    def _innovation(self, m: Module, k: int, sums: list[Any]) -> None:
        point = f.INNOVATION_POINT + f.READING_POINT - f.SAMPLE_POINT
        y, odd = delayed(m, self.inputs[k].y), self._beat.sample[2].index[0]
        rounding = delayed(m, y + ((1 << f.INNOVATION_POINT - 1 - point) - 1) + ~odd, _TOTAL - 1)
        start = Cat(self._beat.sample[_TOTAL + 1].index[0].replicate(point), rounding).as_signed()
        total = self._total(m, self._build.rows[-1], start, sums)
        m.d.comb += self.innovations[k].eq(saturate(total.shift_right(f.INNOVATION_POINT), f.READING_BITS))

    def _total(self, m: Module, row: f.Row, start: Any, sums: list[Any]) -> Signal:
        total, first = Signal(signed(f.TOTAL_BITS)), _TOTAL + row.slots.start
        with m.If(delayed(m, self._beat.during(range(first - 1, first - 1 + len(row.slots))))):
            m.d.sync += total.eq(Mux(self._beat.after[first] | (len(row.slots) == 1), start, total) + sums[0] + sums[1])
        return total
