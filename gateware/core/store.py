"""The tables: two periodic banks in block RAM, the cooling gains in registers, and the rules for writing them."""

# Amaranth has no type annotations, and what pyright infers of it is wrong.
# pyright: reportAttributeAccessIssue=false, reportGeneralTypeIssues=false, reportOperatorIssue=false

from collections.abc import Sequence
from typing import Any

from amaranth import Cat, Elaboratable, Module, Mux, Signal, signed
from amaranth.lib.crc.catalog import CRC32_ISO_HDLC
from amaranth.lib.memory import Memory

from ..bus import RegisterFile
from ..primitives import any_of, delayed, select, wire
from . import formats as f
from .formats import Table
from .registers import MODULATING, RUNNING, SEAL, TABLE_WINDOWS

_WORD = signed(f.COEFFICIENT_BITS)


class Column:
    """Some of a bin's words, in a memory of their own. `value` is word `words[slot]`, two clocks later."""

    def __init__(self, words: Sequence[int]) -> None:
        self.words = words
        self.table, self.bin, self.slot = Signal(2), Signal(f.BIN_BITS), Signal(range(len(words)))
        self.value = Signal(_WORD, name=f"coefficient_{words[0]}")

    def look_up(self, table: Any, bin: Any, slot: Any = 0) -> list[Any]:
        return [self.table.eq(table), self.bin.eq(bin), self.slot.eq(slot)]


class Store(Elaboratable):
    """Word 0 opens a table and unseals it. After that only the next word in order is taken, so the running CRC is
    that of the table's content. The table is sealed when it is whole and the host names the same CRC.

    Bit t of `protected` forbids opening table t.
    """

    def __init__(self, build: f.Build, registers: RegisterFile) -> None:
        self._build, self._registers = build, registers
        self.rows = [
            [Column(range(row.words.start + lane, row.words.stop, f.LANES)) for lane in range(f.LANES)]
            for row in build.rows
        ]
        self.offsets = [Column(range(build.offsets + 2 * k, build.offsets + 2 * k + 2)) for k in (0, 1)]
        self.drive = Column([build.drive])
        self.rates = {table: Signal(f.PHASE_BITS, name=f"rate_{table.name}") for table in (Table.A, Table.B)}
        self.protected = Signal(len(Table))
        self.loading, self.whole, self.storing = Signal(2), Signal(), Signal()

    def elaborate(self, platform: Any) -> Module:
        m, windows = Module(), {table: self._registers.windows[name] for table, name in TABLE_WINDOWS.items()}
        cooling, periodic = windows[Table.COOLING], windows[Table.A]
        table = delayed(m, any_of([Mux(window.selected, int(t), 0) for t, window in windows.items()]))
        index = wire(m, Mux(cooling.selected, cooling.index, periodic.index))
        self._load(m, table, index, any_of([window.write for window in windows.values()]), periodic.write_data)

        word = delayed(m, Mux(cooling.selected, cooling.index, periodic.index[f.BIN_BITS :]))
        bin, written = delayed(m, periodic.index[: f.BIN_BITS]), periodic.write_data
        columns = [*(column for row in self.rows for column in row), *self.offsets, self.drive]
        answers = [self._column(m, column, table, word, bin, written) for column in columns]
        answers = [delayed(m, any_of(answers[k : k + 3])) for k in range(0, len(answers), 3)]
        answers.append(self._cooling_copy(m, table, word, written))
        for bank, rate in self.rates.items():
            for k in range(f.RATE_WORDS):
                hit = delayed(m, (table == bank) & (word == self._build.drive + 1) & (bin == k))
                answers.append(Mux(hit, rate.word_select(k, f.RATE_WORD_BITS), 0))
                with m.If(hit & self.storing):
                    m.d.sync += rate.word_select(k, f.RATE_WORD_BITS).eq(written)
        answer = delayed(m, any_of(answers))
        m.d.comb += [window.read_data.eq(answer) for window in windows.values()]
        return m

    def _load(self, m: Module, table: Any, index: Any, write: Any, written: Any) -> None:
        r, filled = self._registers, Signal(len(index))
        first, following = delayed(m, index == 0), delayed(m, index == filled)
        opening = wire(m, write & first & ~self.protected.bit_select(table, 1))
        continuing = wire(m, write & following & (table == self.loading) & ~self.whole)
        last = [self._build.table_words(kind) - 1 for kind in (Table.COOLING, Table.A)]
        with m.If(opening):
            m.d.sync += [self.loading.eq(table), filled.eq(1), self.whole.eq(0)]
        with m.Elif(continuing):
            m.d.sync += [filled.eq(filled + 1), self.whole.eq(filled == Mux(table == Table.COOLING, *last))]
        with m.If(r.written[RUNNING] | r.written[MODULATING]):
            m.d.sync += [self.loading.eq(Table.NONE), self.whole.eq(0)]

        # A byte a clock, while the bus still holds the word.
        m.submodules.crc = crc = CRC32_ISO_HDLC(data_width=8).create()
        byte_turns: Any = Signal(4)
        m.d.sync += byte_turns.eq(Cat(opening | continuing, byte_turns))
        m.d.comb += [
            self.storing.eq(byte_turns[0]),
            crc.start.eq(delayed(m, opening)),
            crc.valid.eq(byte_turns.any()),
            crc.data.eq(any_of([Mux(turn, written.word_select(k, 8), 0) for k, turn in enumerate(byte_turns)])),
        ]
        sealing = r.written[SEAL] & self.whole & delayed(m, crc.crc == written)
        for t, name in TABLE_WINDOWS.items():
            stale = r.written[RUNNING] | (r.written[MODULATING] & (t != Table.COOLING))
            with m.If(stale | (opening & (table == t))):
                m.d.sync += r["sealed"][t].eq(0)
            with m.Elif(sealing & (self.loading == t)):
                m.d.sync += [r["sealed"][t].eq(1), r[f"checksum_{name}"].eq(written)]

    def _cooling_copy(self, m: Module, table: Any, word: Any, written: Any) -> Any:
        """The cooling table is read back from a copy, which takes a tenth of the logic of reading its registers."""
        m.submodules.cooling_copy = copy = Memory(shape=_WORD, depth=self._build.drive, init=[])
        write, read = copy.write_port(), copy.read_port(domain="comb")
        hit = delayed(m, (table == Table.COOLING) & (word < self._build.drive))
        m.d.comb += [write.addr.eq(word), write.data.eq(written), write.en.eq(self.storing & hit), read.addr.eq(word)]
        return delayed(m, Mux(hit, read.data, 0))

    def _column(self, m: Module, column: Column, table: Any, word: Any, bin: Any, written: Any) -> Any:
        """Build one column. Returns what the host reads from it, or zero if it asks for another."""
        hits = [delayed(m, word == number) for number in column.words]
        periodic, cooling = delayed(m, table[1]), delayed(m, table == Table.COOLING)
        memory = Memory(shape=_WORD, depth=2 * f.BINS << len(column.slot), init=[], attrs={"ram_style": "block"})
        m.submodules[f"column_{column.words[0]}"] = memory
        write, read_back, read = memory.write_port(), memory.read_port(), memory.read_port()
        # One net, or Vivado may see three ports and build the memory twice.
        address = wire(m, Cat(bin, table[0], any_of([Mux(hit, slot, 0) for slot, hit in enumerate(hits)])))
        m.d.comb += [
            write.addr.eq(address),
            write.data.eq(written),
            write.en.eq(self.storing & periodic & any_of(hits)),
            read_back.addr.eq(address),
            read.addr.eq(Cat(column.bin, column.table[0], column.slot)),
        ]

        kept = [Signal(_WORD, name=f"cooling_{number}") for number in column.words if number != self._build.drive]
        for hit, register in zip(hits, kept, strict=False):
            with m.If(self.storing & cooling & hit):
                m.d.sync += register.eq(written)
        live, slot = delayed(m, column.table), delayed(m, column.slot)
        m.d.sync += column.value.eq(Mux(live[1], read.data, Mux(live[0], select(slot, kept), 0)))
        return Mux(delayed(m, periodic & any_of(hits)), read_back.data, 0)
