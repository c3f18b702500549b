"""`System`'s real gateware under Verilator."""

import ctypes
from collections.abc import Callable

import numpy as np

from ...controller.errors import LevitangleError
from ..bus import ACK_CLOCKS
from ..core.formats import CODE_BITS
from ..emulator.twin import LINE_COUNT, Lines
from ..registers import Words
from ..verilator import cached_library, verilog_of
from .rack import HISTORY, Rack, carry_from_python
from .system import System, build_hash

ACCESS_CLOCKS = ACK_CLOCKS + 1
_PATIENCE = 8  # times the clocks that a transfer should take

# For any top with the ports of `System`. A transfer goes on, word by word, while the clock runs.
DRIVER = f"constexpr int kCodeBits = {CODE_BITS}, kLines = {LINE_COUNT};"
DRIVER += """
#include "Vtop.h"
struct Board {
    VerilatedContext context;
    Vtop* top;
    uint32_t address = 0, *words = nullptr;
    int64_t left = 0;
    bool writing = false, waiting = false;
};
static int32_t extended(uint32_t word) { return int32_t(word << (32 - kCodeBits)) >> (32 - kCodeBits); }
static uint32_t cut(int32_t word) { return word & ((1 << kCodeBits) - 1); }
extern "C" {
EXPORT Board* make() {
    Board* board = new Board;
    board->context.threads(1);
    board->top = new Vtop(&board->context);
    return board;
}
EXPORT void destroy(Board* board) { delete board->top; delete board; }
EXPORT void begin(Board* board, uint32_t address, uint32_t* words, int64_t count, int writing) {
    board->address = address; board->words = words; board->left = count; board->writing = writing;
}
EXPORT int64_t left(Board* board) { return board->left; }
EXPORT void run(Board* board, const int32_t* in, int32_t* out, int64_t clocks) {
    Vtop& top = *board->top;
    for (; clocks--; in += kLines, out += kLines) {
        top.adc___05F0 = cut(in[0]); top.adc___05F1 = cut(in[1]); top.sync_in = in[2]; top.enable_in = in[3];
        bool starting = board->left && !board->waiting;
        top.bus___05Fwen = starting && board->writing; top.bus___05Fren = starting && !board->writing;
        if (starting) { top.bus___05Faddr = board->address; top.bus___05Fwdata = *board->words; board->waiting = true; }
        top.clk = 0; top.eval();
        out[0] = extended(top.dac___05F0); out[1] = extended(top.dac___05F1);
        out[2] = top.sync_out; out[3] = top.enable_out;
        if (board->waiting && top.bus___05Fack) {
            board->waiting = false;
            if (board->left) {
                if (!board->writing) *board->words = top.bus___05Frdata;
                board->words++; board->address += 4; board->left--;
            }
        }
        top.clk = 1; top.eval();
    }
}
}
"""


def system_library(states: int = 4, emulator: bool = True) -> ctypes.CDLL:
    """Built on first use, and cached."""

    def sources() -> dict[str, str]:
        return {"system.v": verilog_of(System(states, emulator), "system")}

    return cached_library(build_hash(states, emulator), sources, "system", DRIVER)


class SystemRtl:
    """A `Port` to a simulated board. A word takes `ACCESS_CLOCKS`, which `wait` must let pass."""

    def __init__(self, library: ctypes.CDLL, wait: Callable[[int], object] | None = None) -> None:
        pointer, count = ctypes.c_void_p, ctypes.c_int64
        library.make.restype, library.left.restype = pointer, count
        library.destroy.argtypes = library.left.argtypes = [pointer]
        library.begin.argtypes = [pointer, ctypes.c_uint32, pointer, count, ctypes.c_int]
        library.run.argtypes = [pointer, pointer, pointer, count]
        self._library, self._board, self._words = library, library.make(), np.zeros(0, np.uint32)
        self._wait = wait or (lambda clocks: self.run(np.zeros((clocks, LINE_COUNT), np.int32)))

    def __del__(self) -> None:
        self._library.destroy(self._board)

    def run(self, inputs: Lines) -> Lines:
        """From (ADC 1, ADC 2, sync, enable) on each clock to (DAC 1, DAC 2, sync, enable)."""
        inputs = np.ascontiguousarray(inputs, np.int32).reshape(-1, LINE_COUNT)
        outputs = np.empty_like(inputs)
        self.run_at(inputs.ctypes.data, outputs.ctypes.data, len(inputs))
        return outputs

    def run_at(self, inputs: int, outputs: int, clocks: int) -> None:
        """`run`, on the addresses of two arrays."""
        self._library.run(self._board, inputs, outputs, clocks)

    def read(self, address: int, count: int) -> Words:
        return self._transfer(address, np.zeros(count, np.uint32), writing=False)

    def write(self, address: int, words: Words) -> None:
        self._transfer(address, np.array(words, np.uint32), writing=True)

    def _transfer(self, address: int, words: Words, writing: bool) -> Words:
        self._words, patience = words, _PATIENCE * ACCESS_CLOCKS * (len(words) + 1)
        self._library.begin(self._board, address, words.ctypes.data, len(words), writing)
        while left := self._library.left(self._board):
            if patience < 0:
                raise LevitangleError(f"the simulated gateware did not answer at 0x{address:08X}; please report this")
            self._wait(left * ACCESS_CLOCKS)
            patience -= left * ACCESS_CLOCKS
        return words


class RtlRack(Rack):
    """Boards as gateware. Every board runs on during an access to any. `library` replaces the usual model."""

    def __init__(
        self, boards: int = 1, states: int = 4, emulator: bool = True, library: ctypes.CDLL | None = None
    ) -> None:
        super().__init__(boards)
        library = library or system_library(states, emulator)
        self.ports = self.boards = [SystemRtl(library, self.run) for _ in range(boards)]

    def _run(self, now: int, end: int, stride: int) -> None:
        wires = self._wires
        inputs, outputs, row = wires.inputs.ctypes.data, wires.history.ctypes.data, wires.history.strides[1]
        while now < end:
            clocks = 0
            for k, board in enumerate(self.boards):
                clocks = carry_from_python(*wires, k, now, end, stride)
                board.run_at(inputs, outputs + (k * HISTORY + now % HISTORY) * row, clocks)
            now += clocks
