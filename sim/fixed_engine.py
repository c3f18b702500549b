"""The gateware's bit-exact twin as an engine, interlocks included."""

import numpy as np

from ..controller.compiled import Array, inlined, kernel
from ..controller.errors import LevitangleError
from ..controller.interlock import Cause, explain
from ..controller.simd import Values, write
from ..controller.tables import GainTables
from ..gateware.core import formats
from ..gateware.core.driver import Driver
from ..gateware.core.quantiser import FixedTables, quantise
from ..gateware.core.twin import SimulatedCore, Twin
from ..gateware.core.twin_state import FIRST_ESTIMATE, FIRST_INNOVATION, Integers, TwinState
from ..gateware.core.twin_step import at_rail, step
from .engine import note
from .plant import PHASE, Plant, actuate, sense

_START_STEPS = 2  # one takes the command, and the next makes the table live
# Entries of `scales`; the last three have one for each channel.
_CLOCKS, _STATE, _SUM, _READING, _OUTPUT = 0, 1, 2, 4, 6


class CoreEngine:
    """A simulated core, loaded through its registers as a board is, and entangling from rest at phase 0.

    The plant's ADC gives one mean for each sample, which becomes the nearest sum of 14-bit words. The plant starts
    off its orbit and has not been cooled, so the interlocks are armed only once the loop has had time to settle.
    """

    def __init__(self, core: SimulatedCore, fixed: FixedTables) -> None:
        self._driver, settings = Driver(core), fixed.settings
        self._driver.command(self._driver.load(fixed), force=True)
        self._driver.registers["ignored"] = ~Cause(0)
        core.run(np.zeros((_START_STEPS, 2), np.int64))
        self._unarmed = 2 * settings["limit_settle"] * settings["limit_window"]
        clocks, units = settings["step_clocks"], fixed.units
        per_volt = clocks / np.array(fixed.wiring.input_step)
        self._scales = np.array([clocks, units.state[0], *per_volt, *units.reading, *units.output])

    def advance(self, plant: Plant, noise: Array, trace: Array) -> None:
        if 0 < self._unarmed <= len(noise):
            self._run(plant, noise[: self._unarmed], trace[: self._unarmed])
            self._driver.registers["ignored"] = 0
            noise, trace, self._unarmed = noise[self._unarmed :], trace[self._unarmed :], 0
        self._unarmed = max(0, self._unarmed - len(noise))
        self._run(plant, noise, trace)
        if cause := self._driver.registers["cause"]:
            raise LevitangleError(f"the interlocks tripped: {explain(cause)[0]}")

    def _run(self, plant: Plant, noise: Array, trace: Array) -> None:
        raise NotImplementedError


class FixedEngine(CoreEngine):
    name = "fixed"

    def __init__(self, tables: GainTables) -> None:
        fixed = quantise(tables)
        self._twin = Twin(fixed.build.states)
        super().__init__(self._twin, fixed)

    def _run(self, plant: Plant, noise: Array, trace: Array) -> None:
        _advance(plant, tuple(plant.state.tolist()), self._twin.state, self._scales, noise, trace)


@inlined
def word_sums(scales: Array, y1: float, y2: float) -> tuple[int, int]:
    """A reading that is NaN gives the lower rail."""
    low, high = formats.LOWEST_CODE * scales[_CLOCKS], formats.HIGHEST_CODE * scales[_CLOCKS]
    first, second = np.rint(y1 * scales[_SUM]), np.rint(y2 * scales[_SUM + 1])
    return int(min(first, high) if first > low else low), int(min(second, high) if second > low else low)


@inlined
def estimate_of(seen: Integers, scales: Array) -> Values:
    unit, at = scales[_STATE], FIRST_ESTIMATE
    return seen[at] * unit, seen[at + 1] * unit, seen[at + 2] * unit, seen[at + 3] * unit


@inlined
def volts_of(seen: Integers, scales: Array) -> Values:
    """The two innovations and the two outputs."""
    innovations = seen[FIRST_INNOVATION] * scales[_READING], seen[FIRST_INNOVATION + 1] * scales[_READING + 1]
    return innovations + (seen[0] * scales[_OUTPUT], seen[1] * scales[_OUTPUT + 1])


@kernel
def _advance(plant: Plant, state: Values, core: TwinState, scales: Array, noise: Array, trace: Array) -> None:
    clocks = int(scales[_CLOCKS])
    for k in range(len(noise)):
        phase, row, estimate = plant.clock[PHASE], np.uint64(k), estimate_of(core.seen, scales)
        after, y1, y2 = sense(plant, state, noise[row])
        first, second = word_sums(scales, y1, y2)
        step(core, first, second, at_rail(first, clocks) or at_rail(second, clocks), -1)
        volts = volts_of(core.seen, scales)
        actuate(plant, volts[2:])
        note(trace[row], state, estimate, (y1, y2) + volts, phase)
        state = after
    write(plant.state, 0, state)
