"""The emulator's state, and the chain of multipliers that steps it.

There is one multiplier for each column, and the eight lines of a step follow each other down the chain. With tick 0
as the step's slot 0:

    tick 1                the sum of the step's eight force words is ready
    tick i + c            line i meets column c
    tick i + 11           its sum is ready
    tick i + 12           state i is ready, which is just when the next step's line 0 meets its column
"""

# Amaranth has no type annotations, and what pyright infers of it is wrong.
# pyright: reportAttributeAccessIssue=false, reportGeneralTypeIssues=false, reportOperatorIssue=false
# pyright: reportInvalidTypeForm=false, reportIndexIssue=false, reportArgumentType=false, reportCallIssue=false

from typing import Any

from amaranth import Array, Cat, Const, Module, Mux, Signal, signed
from amaranth.lib import data, wiring
from amaranth.lib.wiring import In, Out

from ..core.formats import CODE_BITS
from ..primitives import delayed, saturate
from . import formats as f

_SUM_BITS = 46
SIGNAL = signed(_SUM_BITS - (f.SIGNAL_SUM_POINT - f.OUTPUT_POINT))
_ROUNDED = f.STATE_SUM_POINT - f.STATE_POINT


class Dynamics(wiring.Component):
    """`addresses[c]` must bring `coefficients[c]` one tick later. States stay at zero until `warm`.

    `row` is read in slot 6. `warm`, `lost` and `kick_number` are read in slot 1; a new number adds `kick` once.
    """

    run: In(1)
    tick: In(1)
    slot: In(3)
    warm: In(1)
    row: In(range(f.ROWS))
    noise: In(signed(f.GAUSSIAN_BITS))
    force: In(data.ArrayLayout(signed(CODE_BITS), 2))
    lost: In(2)
    kick: In(data.ArrayLayout(signed(f.STATE_BITS), f.MECHANICAL))
    kick_number: In(8)
    addresses: Out(data.ArrayLayout(range(f.ROWS * f.LINES), len(f.COLUMNS)))
    coefficients: In(data.ArrayLayout(signed(f.COEFFICIENT_BITS), len(f.COLUMNS)))
    state: Out(data.ArrayLayout(signed(f.STATE_BITS), f.STATES))
    signal: Out(data.ArrayLayout(SIGNAL, 2))

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        at = Signal(f.STEP_TICKS)  # the slot, one-hot
        m.d.comb += self.addresses[f.CONSTANT].eq(self.addresses[1])
        with m.If(self.tick):
            m.d.sync += at.eq((1 << self.slot)[: len(at)].rotate_left(1))
            m.d.sync += self.addresses[0][:3].eq(self.slot + 2)
            with m.If(at[6]):
                m.d.sync += self.addresses[0][3:].eq(self.row)
            m.d.sync += [self.addresses[c].eq(self.addresses[c - 1]) for c in range(1, f.CONSTANT)]

            states = [self.state[i][bits - f.OPERAND_BITS : bits].as_signed() for i, bits in enumerate(f.WIDTHS)]
            total = self._chain(m, [self.noise, self.noise, *self._forces(m, at), *states])
            self._update(m, at, total)

            early, signal = Signal(SIGNAL), total[-SIGNAL.width :]
            m.d.sync += early.eq(signal)
            with m.If(at[2]):
                m.d.sync += [self.signal[0].eq(early), self.signal[1].eq(signal)]
        with m.If(~self.run):
            m.d.sync += self.state.eq(0)
        return m

    def _forces(self, m: Module, at: Signal) -> list[Signal]:
        """Each force, summed over a step, and held while the lines pass its column."""
        sums, held = ([Signal(signed(CODE_BITS + 3), name=f"{name}{k}") for k in (0, 1)] for name in ("sum", "held"))
        waiting = Signal.like(held[1])
        m.d.sync += [total.eq(Mux(at[1], 0, total) + force) for total, force in zip(sums, self.force, strict=True)]
        with m.If(at[1]):
            m.d.sync += [held[0].eq(sums[0]), waiting.eq(sums[1])]
        m.d.sync += held[1].eq(waiting)
        return held

    def _chain(self, m: Module, operands: list[Any]) -> Any:
        """Widths are exact, since Yosys miscompiles a padded product or sum."""
        total = Cat(Const(1 << (_ROUNDED - 1), f.CONSTANT_SHIFT), self.coefficients[f.CONSTANT]).as_signed()
        for column, operand in enumerate(operands):
            total = delayed(m, (total + delayed(m, operand * self.coefficients[column]))[:_SUM_BITS].as_signed())
        return total

    def _update(self, m: Module, at: Signal, total: Any) -> None:
        kicked, kicking, moving = Signal.like(self.kick_number), Signal(), Signal(f.STATES)
        with m.If(at[1]):
            present = Cat(
                (~self.lost[0]).replicate(2), (~self.lost[1]).replicate(2), Const(-1, f.STATES - f.MECHANICAL)
            )
            m.d.sync += [
                moving.eq(Mux(self.warm, present, 0)),
                kicking.eq(kicked != self.kick_number),
                kicked.eq(Mux(self.warm, self.kick_number, 0)),
            ]
        before, line = Signal(signed(f.STATE_BITS + 1)), Signal(3)
        kick = Mux(kicking & ~line[2], Array(self.kick)[line[:2]], 0)
        m.d.sync += [line.eq(self.slot - 1), before.eq(Array(self.state)[line] + kick)]
        after = before + total[_ROUNDED:].as_signed()
        for i, bits in enumerate(f.WIDTHS):
            with m.If(at[(i + 3) % f.STEP_TICKS]):
                m.d.sync += self.state[i].eq(Mux(moving[i], saturate(after, bits), 0))
