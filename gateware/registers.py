"""How registers are declared. The gateware, its twin, the host's view and the manual all read these declarations.

The bus carries aligned 32-bit words. A register wider than that takes two, the low word first. Every address
answers: one that holds nothing reads as zero and ignores writes. No write toggles, increments or triggers by its
mere arrival, so each can be repeated.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..controller.errors import InputError

BASE, REGION_BYTES = 0x4070_0000, 1 << 20
Words = NDArray[np.uint32]


@dataclass(frozen=True)
class Register:
    """A number of up to 64 bits. A signed one reads back sign-extended.

    The host writes a `writable` register, and the gateware any other. `guard` names a condition under which writes
    are ignored; the block's owner says when it holds.
    """

    name: str
    width: int
    meaning: str
    writable: bool = False
    signed: bool = False
    reset: int = 0
    guard: str = ""

    @property
    def words(self) -> int:
        return 1 if self.width <= 32 else 2

    def wrap(self, bits: int) -> int:
        """The value that the low `width` of `bits` stand for."""
        half = (1 << self.width - 1) if self.signed else 0
        return (bits + half) % (1 << self.width) - half


@dataclass(frozen=True)
class Window:
    """A memory. `words` is a power of two, and `offset`, in bytes from `BASE`, a multiple of its size."""

    name: str
    offset: int
    words: int
    meaning: str
    writable: bool = False

    def __post_init__(self) -> None:
        if self.words & (self.words - 1) or self.offset % (4 * self.words) or self.offset >= REGION_BYTES:
            raise ValueError(f"window {self.name} must be a power of two long, aligned, and within the region")


class Block:
    """Registers at consecutive words from `offset`, in bytes from `BASE`, and windows at their own offsets."""

    def __init__(self, name: str, offset: int, registers: Iterable[Register], windows: Iterable[Window] = ()) -> None:
        self.name, self.offset = name, offset
        self.registers = {register.name: register for register in registers}
        self.windows = {window.name: window for window in windows}
        self.offsets: dict[str, int] = {}
        for register in self.registers.values():
            self.offsets[register.name], offset = offset, offset + 4 * register.words
        self.end = offset
        self.offsets |= {window.name: window.offset for window in self.windows.values()}

    def index(self, name: str) -> int:
        """A register's place in the block, and so in a `RegisterValues`."""
        return list(self.registers).index(name)

    def spans(self) -> list[range]:
        """The byte offsets that the block occupies."""
        return [range(self.offset, self.end), *(range(w.offset, w.offset + 4 * w.words) for w in self.windows.values())]


class Port(Protocol):
    """Whatever carries words to the registers: a board, the twin, or the simulated RTL. Addresses include `BASE`."""

    def read(self, address: int, count: int) -> Words: ...

    def write(self, address: int, words: Words) -> None: ...


class View:
    """The host's view of a block: `view["name"]` reads a register, and assigning to it writes."""

    def __init__(self, port: Port, block: Block) -> None:
        self.port, self.block = port, block

    def __getitem__(self, name: str) -> int:
        return self.read(name)[name]

    def __setitem__(self, name: str, value: int) -> None:
        register, value = self.block.registers[name], int(value)
        if not register.writable or register.wrap(value) != value:
            problem = f"cannot hold {value} in {register.width} bits" if register.writable else "is read-only"
            raise InputError(f"register {name} {problem}; see docs/registers.md")
        words = [value >> 32 * k & 0xFFFF_FFFF for k in range(register.words)]
        self.port.write(BASE + self.block.offsets[name], np.array(words, np.uint32))

    def read(self, *names: str) -> dict[str, int]:
        """Several registers in one transfer."""
        registers, offsets = self.block.registers, self.block.offsets
        first = min(offsets[name] for name in names)
        end = max(offsets[name] + 4 * registers[name].words for name in names)
        data = self.port.read(BASE + first, (end - first) // 4).astype("<u4").tobytes()
        fields = {name: data[offsets[name] - first :][: 4 * registers[name].words] for name in names}
        return {name: registers[name].wrap(int.from_bytes(field, "little")) for name, field in fields.items()}

    def read_window(self, name: str, count: int, start: int = 0) -> Words:
        return self.port.read(self._window_address(name, start, count), count)

    def write_window(self, name: str, words: ArrayLike, start: int = 0) -> None:
        """Negative words go as two's complement."""
        flat = np.asarray(words).astype(np.uint32, casting="unsafe").ravel()
        self.port.write(self._window_address(name, start, len(flat)), flat)

    def _window_address(self, name: str, start: int, count: int) -> int:
        window = self.block.windows[name]
        if not 0 <= start <= start + count <= window.words:
            raise InputError(f"window {name} has {window.words} words, not {start + count}; see docs/registers.md")
        return BASE + window.offset + 4 * start


class RegisterValues:
    """A twin's registers: `values[block.index(name)]`, in an array that kernels can share."""

    def __init__(self, block: Block) -> None:
        self.values = np.array([register.reset for register in block.registers.values()], np.int64)
        self._words = {
            block.offsets[register.name] + 4 * word: (index, register, 32 * word)
            for index, register in enumerate(block.registers.values())
            for word in range(register.words)
        }

    def at(self, offset: int) -> Register | None:
        return self._words[offset][1] if offset in self._words else None

    def read(self, offset: int) -> int:
        if offset not in self._words:
            return 0
        index, _, shift = self._words[offset]
        return int(self.values[index]) >> shift & 0xFFFF_FFFF

    def write(self, offset: int, word: int) -> None:
        """The caller checks the guard."""
        if offset in self._words and self._words[offset][1].writable:
            index, register, shift = self._words[offset]
            value = register.wrap(int(self.values[index]) & ~(0xFFFF_FFFF << shift) | int(word) << shift)
            self.values[index] = (value + (1 << 63)) % (1 << 64) - (1 << 63)
