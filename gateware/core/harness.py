"""The real gateware under Verilator, behind the twin's interface."""

import ctypes
import weakref
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ...controller import interlock
from ...controller.errors import LevitangleError
from .. import verilator
from ..register_map import LAYOUT
from ..registers import View, Words
from .driver import checksum
from .formats import OUTPUT_POINT, SAMPLE_POINT, Build, Table
from .registers import CORE, TABLE_SHIFT
from .twin import SimulatedCore, checked_samples, checked_words
from .twin_step import COLUMNS, Integers

DAC, SYNC, ENABLE, DRIVE, LOCKED, PINS = slice(0, 2), 2, 3, 4, 5, 6  # the columns of `SimulatedRtl.pins`
_HOST_ONLY = ("coefficients", "driver", "harness", "memory_files", "quantiser", "twin", "twin_step", "wiring")


class SimulatedRtl(SimulatedCore):
    """The first use of a build compiles it, which takes under a minute.

    `step(handle, step_clocks, sum 1, sum 2, address of a row)` is a C function that kernels can call.
    """

    def __init__(self, states: int = 4, build: int = 0) -> None:
        self.build = Build(states)
        self._library = _library(states, build)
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


def measure_speed(rtl: SimulatedRtl) -> tuple[int, int]:
    """The shortest step, and the clocks from a sample's last ADC word to its DAC word, at the pins of a fresh core.

    A table that passes input 1 to output 1 is loaded. The step is the spacing of the DAC's changes under a ramp, and
    the latency the least delay from a single ADC word to the DAC's response.
    """
    r, build = View(rtl, CORE), rtl.build
    words = np.zeros(build.table_words(Table.COOLING), np.int32)
    words[build.rows[-4].start + 2] = 1 << OUTPUT_POINT - SAMPLE_POINT
    r["input_gain"], r["delay_steps"] = 1 << 23, 2
    r.write_window("cooling", words)
    r["seal"], r["command"] = checksum(words), 1 | Table.COOLING << TABLE_SHIFT

    def changes(adc: Integers) -> Integers:
        return 1 + np.flatnonzero(np.diff(rtl.pins(adc.reshape(-1, rtl.step_clocks, 2))[1][:, DAC.start]))

    clocks = np.arange(10 * rtl.step_clocks)[:, None].repeat(2, axis=1)
    changes(0 * clocks)
    latency = min(changes(1000 * (clocks == word))[0] - word for word in range(2 * rtl.step_clocks))
    return int(np.diff(changes(50 * clocks)).max()), int(latency)


@cache
def _library(states: int, build: int) -> ctypes.CDLL:
    def sources() -> dict[str, str]:
        from .rtl import Core

        return {"core.v": verilator.verilog_of(Core(states, build), "core")}

    here = Path(__file__).parent
    design = [path for folder in (here, here.parent) for path in folder.glob("*.py") if path.stem not in _HOST_ONLY]
    key = repr((states, build, LAYOUT, list(interlock.Cause), verilator.source_key(*design)))
    library = verilator.cached_library(key, sources, "core", (here / "harness.cpp").read_text(encoding="utf-8"))
    # Pointers pass as integers, which numba can hand on.
    for name, arguments in {"create": 0, "destroy": 1, "transfer": 5, "step": 5, "run": 6, "run_words": 7}.items():
        function = getattr(library, name)
        function.argtypes = [ctypes.c_int64] * arguments
        function.restype = ctypes.c_int64 if name in ("create", "transfer") else None
    return library
