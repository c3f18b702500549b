"""Sums of products by phase, kept without gaps: one bank adds up while the host reads the other."""

# Amaranth has no type annotations, and what pyright infers of it is wrong.
# pyright: reportAttributeAccessIssue=false, reportGeneralTypeIssues=false, reportOperatorIssue=false

from collections.abc import Sequence
from typing import Any

import numpy as np
from amaranth import Cat, Module, Mux, Signal, signed
from amaranth.lib import wiring
from amaranth.lib.memory import Memory
from numpy.typing import NDArray

from .primitives import delayed, select
from .registers import Words

BINS, SLOTS = 128, 4
WORDS_PER_TERM = 2 * BINS
PRODUCT_CLOCKS = 4  # from `start` to the first of `products`


class Moments(wiring.Elaboratable):
    """Adds a * b, for each of `terms`, to a 64-bit sum for the bin `bin`. a has up to 25 signed bits, and b 18.

    Four terms share a multiplier and two BRAM36. So `start` may come every fourth clock, and the factors must hold
    for the four clocks after it. `bin` and `swap` are taken with `start`; with `swap`, the sums so far are frozen,
    and this sample begins new ones. The host reads the frozen sums: `read_data` follows `read_index` within
    three clocks, in the order of `unpack`. `products[k]` carries terms 4 k to 4 k + 3 on consecutive clocks.
    """

    def __init__(self, terms: Sequence[tuple[Any, Any]]) -> None:
        self._lanes = [terms[k : k + SLOTS] for k in range(0, len(terms), SLOTS)]
        self.start, self.swap, self.bin = Signal(), Signal(), Signal(range(BINS))
        self.read_index, self.read_data = Signal(range(len(self._lanes) * SLOTS * WORDS_PER_TERM)), Signal(32)
        self.products = [Signal(signed(43), name=f"product_{k}") for k in range(len(self._lanes))]

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        active, slot, bank, row = Signal(), Signal(range(SLOTS)), Signal(), Signal(range(BINS))
        with m.If(self.start):
            m.d.sync += [active.eq(1), slot.eq(0), row.eq(self.bin), bank.eq(bank ^ self.swap)]
        with m.Elif(active):
            m.d.sync += [active.eq(slot != SLOTS - 1), slot.eq(slot + 1)]

        # Clearing a bank would take time. A bin that has had no sample since the swap counts as zero instead.
        touched, frozen_touched, keep = Signal(BINS), Signal(BINS), Signal()
        with m.If(active & (slot == 0)):
            m.d.sync += keep.eq(touched.bit_select(row, 1))
            for k in range(BINS):
                with m.If(row == k):
                    m.d.sync += touched[k].eq(1)
        with m.If(self.start & self.swap):
            m.d.sync += [touched.eq(0), frozen_touched.eq(touched)]

        address, bank, keep = delayed(m, Cat(row, slot)), delayed(m, bank), delayed(m, keep)
        read_bank, write_bank = delayed(m, bank), delayed(m, bank, 2)
        write_address, writing = delayed(m, address, 2), delayed(m, active, 3)
        asked, frozen_sums = self.read_index[1 : 1 + len(address)], []
        for k, terms in enumerate(self._lanes):
            a, b = (delayed(m, select(slot, factors)) for factors in zip(*terms, strict=True))
            m.d.comb += self.products[k].eq(delayed(m, a * b, 2))
            before, stored = Signal(signed(64)), []
            for side in (0, 1):
                memory = m.submodules[f"sums_{k}_{side}"] = Memory(shape=64, depth=SLOTS * BINS, init=[])
                write, read = memory.write_port(), memory.read_port()
                m.d.comb += [
                    read.addr.eq(Mux(bank == side, address, asked)),
                    write.addr.eq(write_address),
                    write.data.eq(before + self.products[k]),
                    write.en.eq(writing & (write_bank == side)),
                ]
                stored.append(read.data)
            m.d.sync += before.eq(Mux(keep, Mux(read_bank, stored[1], stored[0]), 0))
            frozen_sums.append(delayed(m, Mux(read_bank, stored[0], stored[1]).word_select(self.read_index[0], 32)))
        filled = delayed(m, frozen_touched.bit_select(asked[: len(row)], 1))
        m.d.sync += self.read_data.eq(Mux(filled, select(self.read_index[1 + len(address) :], frozen_sums), 0))
        return m


def unpack(words: Words) -> NDArray[np.int64]:
    """The frozen sums, shape (term, bin), from the words read."""
    return np.ascontiguousarray(words, "<u4").view("<i8").reshape(-1, BINS)
