"""An engine is a controller that can be closed round the simulated plant, a stretch of samples at a time."""

from typing import Protocol

import numpy as np

from ..controller.compiled import Array, inlined, kernel
from ..controller.loop import law_of
from ..controller.simd import Values, write
from ..controller.step import Law, step
from ..controller.tables import GainTables
from .plant import PHASE, Plant, actuate, sense

# The columns of a trace, which has a row for each sample. The true state, the estimate and the phase are those at
# the sample's start; readings, innovations and outputs are in volts.
TRUE, ESTIMATE, READING, INNOVATION, OUTPUT = slice(0, 4), slice(4, 8), slice(8, 10), slice(10, 12), slice(12, 14)
START_PHASE, COLUMNS = 14, 15


class Engine(Protocol):
    """Starts at rest and at phase 0, with the modulation running."""

    name: str

    def advance(self, plant: Plant, noise: Array, trace: Array) -> None:
        """Run one sample for each row of `noise`, and fill the same row of `trace`. May raise `LevitangleError`."""
        ...


class FloatEngine:
    """The kernel of `Controller`, compiled into one loop with the plant."""

    name = "sim"

    def __init__(self, tables: GainTables) -> None:
        self._law = law_of(tables)

    def advance(self, plant: Plant, noise: Array, trace: Array) -> None:
        _advance(plant, tuple(plant.state.tolist()), self._law, tuple(self._law.estimate.tolist()), noise, trace)


@inlined
def note(row: Array, true: Values, estimate: Values, volts: Values, phase: float) -> None:
    """Fill one row of a trace. `volts` is the readings, innovations and outputs."""
    write(row, 0, true[:4] + estimate[:4] + volts + (phase,))


@kernel
def _advance(plant: Plant, state: Values, law: Law, estimate: Values, noise: Array, trace: Array) -> None:
    for k in range(len(noise)):
        phase, row = plant.clock[PHASE], np.uint64(k)
        after, y1, y2 = sense(plant, state, noise[row])
        updated, innovation, outputs = step(law, estimate, y1, y2)
        actuate(plant, outputs)
        note(trace[row], state, estimate, (y1, y2) + innovation + outputs, phase)
        state, estimate = after, updated
    write(plant.state, 0, state)
    write(law.estimate, 0, estimate)
