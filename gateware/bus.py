"""The system bus, and the gateware of a block of registers."""

# Amaranth has no type annotations, and what pyright infers of it is wrong.
# pyright: reportAttributeAccessIssue=false, reportGeneralTypeIssues=false, reportOperatorIssue=false

from typing import Any

from amaranth import Cat, Const, Module, Mux, Shape, Signal
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from .primitives import any_of, delayed, wire
from .registers import REGION_BYTES, Block, Window

# As the initiator sees it. `wen` or `ren` is high for one clock; `addr` (bytes; bits above the region and the lowest
# two are ignored) and `wdata` are held until `ack`, which comes ACK_CLOCKS later with `rdata`.
SystemBus = wiring.Signature(
    {"addr": Out(32), "wdata": Out(32), "wen": Out(1), "ren": Out(1), "rdata": In(32), "ack": In(1)}
)
WINDOW_CLOCKS = 4  # that a window has to turn `index` into `read_data`
ACK_CLOCKS = WINDOW_CLOCKS + 3
_OFFSET_BITS = REGION_BYTES.bit_length() - 1


class WindowPort:
    """`selected`, `index` and `write_data` are steady from the clock before `write` until the acknowledgement."""

    def __init__(self, window: Window, index: Any, write_data: Signal) -> None:
        self.index, self.write_data = index, write_data
        self.selected = Signal(name=f"{window.name}_selected")
        self.write = Signal(name=f"{window.name}_write")
        self.read_data = Signal(32, name=f"{window.name}_read_data")


class RegisterFile(wiring.Component):
    """The gateware of `block`. It acknowledges every address, and reads zero outside the block.

    `file[name]` is a register's signal, which the owner drives unless it is writable, and `file.windows[name]` a
    `WindowPort`. The owner drives `guarded[guard]` to have writes ignored; `written[guard]` is high in the clock of
    a write that is not. Reading the low word of a wide register freezes its high word for the next read.
    """

    bus: Any

    def __init__(self, block: Block) -> None:
        super().__init__({"bus": In(SystemBus)})
        self._block, self._word, self._data = block, Signal(_OFFSET_BITS - 2), Signal(32)
        self._signals = {
            name: Signal(Shape(register.width, register.signed), init=register.reset, name=name)
            for name, register in block.registers.items()
        }
        guards = dict.fromkeys(register.guard for register in block.registers.values())
        self.guarded = {guard: Signal(name=f"guarded_{guard}") for guard in guards}
        self.written = {guard: Signal(name=f"written_{guard}") for guard in guards}
        self.windows = {
            name: WindowPort(window, self._word[: window.words.bit_length() - 1], self._data)
            for name, window in block.windows.items()
        }

    def __getitem__(self, name: str) -> Signal:
        return self._signals[name]

    def elaborate(self, platform: Any) -> Module:
        m, bus, block = Module(), self.bus, self._block
        m.d.sync += [self._word.eq(bus.addr[2:_OFFSET_BITS]), self._data.eq(bus.wdata)]
        writing, reading = delayed(m, bus.wen), delayed(m, bus.ren, 2)

        low_words, high_words, wide, frozen_hits = [], [], [], []
        guarded_words = dict.fromkeys(self.guarded, 0)  # a bit for each word
        place = self._word[: (block.offset // 4 ^ block.end // 4).bit_length()]
        near = wire(m, self._word[len(place) :] == block.offset // 4 >> len(place))
        for name, register in block.registers.items():
            signal, first = self[name], block.offsets[name] // 4 % 2 ** len(place)
            extended = Cat(signal, (signal[-1] if register.signed else Const(0, 1)).replicate(64 - register.width))
            for k in range(register.words):
                hit = delayed(m, near & (place == first + k))
                if k == 0 or register.writable:
                    low_words.append(Mux(hit, extended.word_select(k, 32), 0))
                else:
                    frozen_hits.append(hit)
                if register.words == 2 and k == 0 and not register.writable:
                    wide.append(hit)
                    high_words.append(Mux(hit, extended[32:], 0))
                if register.writable:
                    guarded_words[register.guard] |= 1 << first + k
                    with m.If(hit & self.written[register.guard]):
                        m.d.sync += signal[32 * k : min(32 * k + 32, register.width)].eq(self._data)
        for guard, words in guarded_words.items():
            strobe = delayed(m, writing & near) & delayed(m, Const(words, 2 ** len(place)).bit_select(place, 1))
            m.d.comb += self.written[guard].eq(strobe & ~self.guarded[guard])

        frozen, word = Signal(32), Signal(32)
        with m.If(reading):
            m.d.sync += word.eq(any_of([*low_words, Mux(any_of(frozen_hits), frozen, 0)]))
            with m.If(any_of(wide)):
                m.d.sync += frozen.eq(any_of(high_words))

        answers: list[Any] = [word]
        for name, window in block.windows.items():
            port = self.windows[name]
            m.d.comb += port.selected.eq(self._word[len(port.index) :] == window.offset // (4 * window.words))
            m.d.sync += port.write.eq(writing & port.selected & window.writable)
            answers.append(Mux(delayed(m, port.selected), port.read_data, 0))
        m.d.sync += bus.rdata.eq(any_of(answers))
        m.d.comb += bus.ack.eq(delayed(m, bus.wen | bus.ren, ACK_CLOCKS))
        return m
