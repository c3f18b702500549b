"""The real gateware under Verilator, behind the twin's interface."""

import ctypes
import weakref
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ...controller.errors import LevitangleError
from .. import verilator
from ..fingerprint import fingerprint
from ..registers import View, Words
from .formats import CODE_BITS, READING_BITS, STATE_BITS, Build
from .registers import CORE
from .twin import SimulatedCore, checked_samples, checked_words
from .twin_state import COLUMNS, FIRST_ESTIMATE, FIRST_INNOVATION, MODE, Integers
from .twin_state import ENABLE as ENABLE_COLUMN

DAC, SYNC, ENABLE, DRIVE, LOCKED, PINS = slice(0, 2), 2, 3, 4, 5, 6  # the columns of `SimulatedRtl.pins`
_CONSTANTS = (
    f"constexpr int kCodeBits = {CODE_BITS}, kStateBits = {STATE_BITS}, kReadingBits = {READING_BITS}, kPins = {PINS},"
    f" kEstimate = {FIRST_ESTIMATE}, kInnovation = {FIRST_INNOVATION}, kEnable = {ENABLE_COLUMN}, kMode = {MODE},"
    f" kColumns = {COLUMNS};\n"
)


class SimulatedRtl(SimulatedCore):
    """The first use of a build compiles it, which takes under a minute.

    `step(handle, step_clocks, sum 1, sum 2, address of a row)` is a C function that kernels can call.
    """

    def __init__(self, states: int = 4) -> None:
        self.build = Build(states)
        self._library = _library(states)
        self.handle, self.step = self._library.create(), self._library.step
        weakref.finalize(self, self._library.destroy, self.handle)

    @property
    def step_clocks(self) -> int:
        return max(View(self, CORE)["step_clocks"], self.build.step_clocks)

    def read(self, address: int, count: int) -> Words:
        return self._transfer(address, np.zeros(count, np.uint32), write=False)

    def write(self, address: int, words: Words) -> None:
        self._transfer(address, np.array(words, np.uint32).ravel(), write=True)

    def run(self, sums: ArrayLike, edges: ArrayLike | None = None) -> Integers:
        clocks = self.step_clocks
        sums, edges = checked_samples(sums, edges, clocks)
        rows = np.empty((len(sums), COLUMNS), np.int64)
        self._library.run(self.handle, len(sums), clocks, *(array.ctypes.data for array in (sums, edges, rows)))
        return rows

    def run_words(self, words: ArrayLike, edges: ArrayLike | None = None) -> Integers:
        return self.pins(words, edges)[0]

    def pins(self, words: ArrayLike, edges: ArrayLike | None = None) -> tuple[Integers, Integers]:
        """`run_words`, and the core's pins in the clock of each word."""
        clocks = self.step_clocks
        words = checked_words(words, clocks)
        _, edges = checked_samples(words.sum(axis=1), edges, clocks)
        rows, pins = np.empty((len(words), COLUMNS), np.int64), np.empty((len(words) * clocks, PINS), np.int64)
        self._library.run_words(self.handle, len(words), clocks, *(a.ctypes.data for a in (words, edges, rows, pins)))
        return rows, pins

    def _transfer(self, address: int, words: Words, write: bool) -> Words:
        done = self._library.transfer(self.handle, address, len(words), write, words.ctypes.data)
        if done < len(words):
            raise LevitangleError(f"the RTL did not acknowledge address {address + 4 * done:#x}; please report this")
        return words


@cache
def _library(states: int) -> ctypes.CDLL:
    def sources() -> dict[str, str]:
        from .rtl import Core

        return {"core.v": verilator.verilog_of(Core(states), "core")}

    here = Path(__file__).parent
    driver = _CONSTANTS + (here / "harness.cpp").read_text(encoding="utf-8")
    library = verilator.cached_library((states, fingerprint(here / "rtl.py")), sources, "core", driver)
    # Pointers pass as integers, which numba can hand on.
    for name, arguments in {"create": 0, "destroy": 1, "transfer": 5, "step": 5, "run": 6, "run_words": 7}.items():
        function = getattr(library, name)
        function.argtypes = [ctypes.c_int64] * arguments
        function.restype = ctypes.c_int64 if name in ("create", "transfer") else None
    return library
