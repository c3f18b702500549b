"""The real gateware under Verilator as an engine."""

from typing import Any

import numpy as np

from ..controller.compiled import Array, kernel
from ..controller.simd import Values, write
from ..controller.tables import GainTables
from ..gateware.core.harness import SimulatedRtl
from ..gateware.core.quantiser import quantise
from ..gateware.core.twin_state import COLUMNS, Integers
from .engine import note
from .fixed_engine import CoreEngine, estimate_of, volts_of, word_sums
from .plant import PHASE, Plant, actuate, sense


class RtlEngine(CoreEngine):
    """The core's time stands still after each sample until its output is ready; the plant applies the delay."""

    name = "rtl"

    def __init__(self, tables: GainTables) -> None:
        fixed = quantise(tables)
        self._rtl, self._seen = SimulatedRtl(fixed.build.states), np.zeros(COLUMNS, np.int64)
        super().__init__(self._rtl, fixed)

    def _run(self, plant: Plant, noise: Array, trace: Array) -> None:
        core = (self._rtl.handle, self._rtl.step_clocks, self._seen.ctypes.data)
        _advance(plant, tuple(plant.state.tolist()), self._rtl.step, core, self._seen, self._scales, noise, trace)


@kernel
def _advance(
    plant: Plant,
    state: Values,
    step: Any,
    core: tuple[int, int, int],
    seen: Integers,
    scales: Array,
    noise: Array,
    trace: Array,
) -> None:
    for k in range(len(noise)):
        phase, row, estimate = plant.clock[PHASE], np.uint64(k), estimate_of(seen, scales)
        after, y1, y2 = sense(plant, state, noise[row])
        first, second = word_sums(scales, y1, y2)
        step(core[0], core[1], first, second, core[2])
        volts = volts_of(seen, scales)
        actuate(plant, volts[2:])
        note(trace[row], state, estimate, (y1, y2) + volts, phase)
        state = after
    write(plant.state, 0, state)
