"""Sums of the true state's products, by phase, in block RAM."""

# Amaranth has no type annotations, and what pyright infers of it is wrong.
# pyright: reportAttributeAccessIssue=false, reportGeneralTypeIssues=false, reportOperatorIssue=false
# pyright: reportInvalidTypeForm=false, reportIndexIssue=false, reportArgumentType=false, reportCallIssue=false

from typing import Any

from amaranth import Array, Cat, Const, Module, Mux, Signal, signed
from amaranth.lib import data, memory, wiring
from amaranth.lib.wiring import In, Out

from ..primitives import wire
from . import formats as f

SETTLING_CLOCKS = 2 * f.MOMENT_SLOTS + 4  # from a snapshot until its products are all in


class Tally(wiring.Component):
    """On `take`, adds each product of `MOMENT_PAIRS` to its 64-bit sum in `bin`; one every other clock.

    The sums wrap and are never cleared: a reader takes differences. `address` brings `sum` one clock later.
    """

    take: In(1)
    state: In(data.ArrayLayout(signed(f.MOMENT_BITS), f.MECHANICAL))
    bin: In(range(f.MOMENT_BINS))
    address: In(range(f.MOMENT_BINS * f.MOMENT_SLOTS))
    sum: Out(64)

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        m.submodules.sums = sums = memory.Memory(shape=64, depth=f.MOMENT_BINS * f.MOMENT_SLOTS, init=[])
        reader, fetch, store = sums.read_port(), sums.read_port(), sums.write_port()
        m.d.comb += [reader.addr.eq(self.address), self.sum.eq(reader.data)]

        snapshot, bin_ = Signal.like(self.state), Signal.like(self.bin)
        idle = 2 * len(f.MOMENT_PAIRS)
        count = Signal(range(idle + 1), init=idle)
        with m.If(self.take):
            m.d.sync += [snapshot.eq(self.state), bin_.eq(self.bin), count.eq(0)]
        with m.Elif(count != idle):
            m.d.sync += count.eq(count + 1)

        values, pair = [*snapshot, Const(1, signed(f.MOMENT_BITS))], count[1:]
        left, right = Signal(signed(f.MOMENT_BITS)), Signal(signed(f.MOMENT_BITS))
        for side, operand in enumerate((left, right)):
            m.d.sync += operand.eq(Array(values[indices[side]] for indices in f.MOMENT_PAIRS)[pair])
        product, before, adding = Signal((left * right).shape()), Signal(64), Signal(3)
        addresses = [Cat(pair, bin_), *(Signal.like(self.address, name=f"address{k}") for k in (1, 2, 3))]
        m.d.sync += [addresses[k].eq(addresses[k - 1]) for k in (1, 2, 3)]
        m.d.sync += [
            adding.eq(Cat(~count[0] & (count != idle), adding)),
            product.eq(left * right),
            before.eq(fetch.data),
            store.data.eq(before + product),
        ]
        shared = wire(m, Mux(adding[2], addresses[3], addresses[0]))  # fetches and stores alternate on one port
        m.d.comb += [fetch.addr.eq(shared), store.addr.eq(shared), store.en.eq(adding[2])]
        return m
