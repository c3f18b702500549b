"""The emulator's twin: compiled, and equal to the gateware on every clock and in every register.

Lines are rows of four integers, one row a clock: two converter words, the sync or reference, and the enable.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ...controller.compiled import inlined, kernel, subroutine
from ..core.formats import CODE_BITS, HIGHEST_CODE
from ..registers import BASE, RegisterValues, Words
from . import formats as f
from .gaussian import LATENCY, draw, first_state, segments
from .registers import EMULATOR, KICKS, PEAKS

Lines: TypeAlias = NDArray[np.int32]
SYNC, ENABLE, LINE_COUNT = 2, 3, 4

_RUN, _TICK_CLOCKS, _PHASE_RATE, _SYNC_PHASE, _REFERENCE_TRIM, _BIN_TRIM, _SHOT, _FOLLOW_SYNC, _DELAY = map(
    EMULATOR.index,
    "run tick_clocks phase_rate sync_phase reference_trim bin_trim shot_11 follow_sync delay".split(),  # noqa: SIM905
)
_BLOCKED, _LOST, _CLIPPED, _UNGATED, _REFERENCE_OFF, _KICK_NUMBER, _RECORDING, _WARM, _MODULATED_STEPS = map(
    EMULATOR.index,
    "blocked lost clipped ungated reference_off kick_number recording warm modulated_steps".split(),  # noqa: SIM905
)
_KICK, _PEAK = EMULATOR.index(KICKS[0]), EMULATOR.index(PEAKS[0])

# Entries of `EmulatorState.held`; from _OUTPUT on, there is one for each channel.
_TICKS, _WAIT, _PHASE, _WAS_HIGH, _REFERENCE, _NEXT_ROW, _ROW, _KICKED, _EARLIER_NOISE = range(9)
_OUTPUT, _DELAYED, _SUM, _FORCE, _COMPUTED, _EARLY, _SIGNAL, _HELD = range(9, 25, 2)
_COLUMNS, _PAIRS = len(f.COLUMNS), np.array(f.MOMENT_PAIRS)
_SHOT_LATENCY = LATENCY + 2


class EmulatorState(NamedTuple):
    """One emulator, as kernels take it."""

    registers: NDArray[np.int64]
    table: NDArray[np.int32]  # (row, line, column)
    segments: NDArray[np.int32]
    generators: NDArray[np.uint64]  # (stream, word)
    held: NDArray[np.int64]
    state: NDArray[np.int64]
    operands: NDArray[np.int64]
    delay_line: NDArray[np.int32]
    largest: NDArray[np.int64]
    moments: NDArray[np.int64]  # (bin, slot)


class EmulatorTwin:
    """A `Port` to the emulator's block, in which accesses take no time. It reads zero outside that block."""

    def __init__(self) -> None:
        self._registers = RegisterValues(EMULATOR)
        self.state = EmulatorState(
            registers=self._registers.values,
            table=np.zeros((f.ROWS, f.LINES, _COLUMNS), np.int32),
            segments=segments(),
            generators=np.zeros((3, 2), np.uint64),
            held=np.zeros(_HELD, np.int64),
            state=np.zeros(f.STATES, np.int64),
            operands=np.zeros(f.STATES, np.int64),
            delay_line=np.zeros((f.DELAY_DEPTH, 2), np.int32),
            largest=np.zeros(2, np.int64),
            moments=np.zeros((f.MOMENT_BINS, f.MOMENT_SLOTS), np.int64),
        )

    def run(self, inputs: Lines) -> Lines:
        """From (force, force, sync, enable) on each clock to (detector, detector, reference, 0)."""
        inputs = np.ascontiguousarray(inputs, np.int32).reshape(-1, LINE_COUNT)
        outputs = np.zeros_like(inputs)
        _run(self.state, inputs, outputs)
        return outputs

    def read(self, address: int, count: int) -> Words:
        offsets, words = _offsets(address, count), np.zeros(count, np.uint32)
        for k in np.flatnonzero((offsets >= EMULATOR.offset) & (offsets < EMULATOR.end)):
            words[k] = self._registers.read(int(offsets[k]))
        inside, index = _within("moments", offsets, 2 * self.state.moments.size)
        words[inside] = self.state.moments.astype("<i8", copy=False).view("<u4").ravel()[index]
        inside, index = _within("table", offsets, self.state.table.size)
        words[inside] = self._entries().flat[index].astype(np.uint32)
        return words

    def write(self, address: int, words: Words) -> None:
        offsets, values = _offsets(address, len(words)), self._registers.values
        for k in np.flatnonzero((offsets >= EMULATOR.offset) & (offsets < EMULATOR.end)):
            self._write_register(int(offsets[k]), int(words[k]))
        if not values[_RUN]:
            inside, index = _within("table", offsets, self.state.table.size)
            spare = 32 - f.COEFFICIENT_BITS
            self._entries().flat[index] = (np.asarray(words, np.uint32)[inside] << spare).view(np.int32) >> spare

    def _entries(self) -> NDArray[np.int32]:
        """The table in the bus's order."""
        return self.state.table.transpose(2, 0, 1)

    def _write_register(self, offset: int, word: int) -> None:
        state, values, register = self.state, self._registers.values, self._registers.at(offset)
        if register is None or (register.guard and values[_RUN]):
            return
        before = self._registers.read(offset)
        self._registers.write(offset, word)
        if self._registers.read(offset) == before:
            return
        if register.name == "peak_number":
            values[_PEAK : _PEAK + 2], state.largest[:] = state.largest, 0
        elif register.name == "run" and values[_RUN]:
            state.held[:], state.state[:] = 0, 0
            state.held[_WAS_HIGH] = 1
            state.generators[:] = [first_state(stream, int(values[EMULATOR.index("seed")])) for stream in range(3)]
        elif register.name == "run":
            values[_WARM] = 0


def _offsets(address: int, count: int) -> NDArray[np.int64]:
    return address - BASE + 4 * np.arange(count, dtype=np.int64)


def _within(window: str, offsets: NDArray[np.int64], words: int) -> tuple[NDArray[np.bool_], NDArray[np.int64]]:
    """Which offsets fall on a window's first `words`, and on which of them."""
    index = (offsets - EMULATOR.offsets[window]) // 4
    inside = (index >= 0) & (index < words)
    return inside, index[inside]


@kernel
def _run(emulator: EmulatorState, inputs: Lines, outputs: Lines) -> None:
    advance(emulator, inputs, outputs, 0, len(inputs))


@inlined
def advance(emulator: EmulatorState, inputs: Lines, outputs: Lines, first: int, end: int) -> None:
    """Run the clocks of the rows from `first` to `end`. No output depends on the input of its own clock."""
    registers, held = emulator.registers, emulator.held
    for clock in range(np.uint64(first), np.uint64(end)):
        outputs[clock, 0], outputs[clock, 1], outputs[clock, SYNC] = held[_OUTPUT], held[_OUTPUT + 1], held[_REFERENCE]
        if not registers[_RUN]:
            held[_OUTPUT] = held[_OUTPUT + 1] = held[_REFERENCE] = 0
        elif held[_WAIT] > 1:
            held[_WAIT] -= 1
        else:
            held[_WAIT] = registers[_TICK_CLOCKS]
            _tick(emulator, inputs[clock, 0], inputs[clock, 1], inputs[clock, SYNC], inputs[clock, ENABLE])


@inlined
def _tick(emulator: EmulatorState, force1: int, force2: int, sync: int, enable: int) -> None:
    registers, held, line = emulator.registers, emulator.held, emulator.delay_line
    ticks, phase = held[_TICKS], held[_PHASE]
    slot, coarse = ticks & (f.STEP_TICKS - 1), phase >> (f.PHASE_BITS - f.TRIM_BITS)
    if ticks >= _SHOT_LATENCY:
        _detect(emulator)
    elif ticks < f.STEP_TICKS + 1 - LATENCY:
        held[_EARLIER_NOISE] = _gaussian(emulator, 2)

    if slot == 1:
        _end_window(emulator, coarse)
    elif slot == 2:
        held[_SIGNAL], held[_SIGNAL + 1] = held[_EARLY], held[_EARLY + 1]
    elif slot == 5:
        modulating = enable | registers[_UNGATED]
        held[_NEXT_ROW] = (coarse * f.BINS) >> f.TRIM_BITS if modulating else f.PARKED_ROW
        registers[_MODULATED_STEPS] = (registers[_MODULATED_STEPS] + modulating) & 0xFFFF_FFFF

    old, new = np.uint64((ticks - 1 - registers[_DELAY]) & (f.DELAY_DEPTH - 1)), np.uint64(ticks & (f.DELAY_DEPTH - 1))
    for k in range(2):
        held[_SUM + k] += held[_DELAYED + k]
        held[_DELAYED + k] = line[old, k]
    line[new, 0], line[new, 1] = force1, force2

    edge = registers[_FOLLOW_SYNC] & sync & ~held[_WAS_HIGH]
    held[_PHASE] = registers[_SYNC_PHASE] if edge else (phase + registers[_PHASE_RATE]) & ((1 << f.PHASE_BITS) - 1)
    held[_REFERENCE] = ~((coarse + registers[_REFERENCE_TRIM]) >> (f.TRIM_BITS - 1) | registers[_REFERENCE_OFF]) & 1
    held[_WAS_HIGH], held[_TICKS] = sync, ticks + 1
    registers[_WARM] = ticks + 1 >= f.WARM_UP_TICKS


@inlined
def _gaussian(emulator: EmulatorState, stream: int) -> Any:
    words = emulator.generators
    value, words[stream, 0], words[stream, 1] = draw(words[stream, 0], words[stream, 1], emulator.segments)
    return value


@inlined
def _saturated(value: int, bits: int) -> int:
    return max(min(value, (1 << (bits - 1)) - 1), -(1 << (bits - 1)))


@inlined
def _detect(emulator: EmulatorState) -> None:
    registers, held = emulator.registers, emulator.held
    first, second = _gaussian(emulator, 0), _gaussian(emulator, 1)
    noise = (first * registers[_SHOT], first * registers[_SHOT + 1] + second * registers[_SHOT + 2])
    dark = registers[_BLOCKED] if registers[_WARM] else 3
    for k in range(2):
        word = _saturated((held[_SIGNAL + k] + noise[k]) >> f.OUTPUT_POINT, CODE_BITS)
        held[_OUTPUT + k] = 0 if dark >> k & 1 else HIGHEST_CODE if registers[_CLIPPED] >> k & 1 else word


@subroutine
def _end_window(emulator: EmulatorState, coarse_phase: int) -> None:
    """A window of forces ends, and the step of the window before it reaches the state."""
    held = emulator.held
    if emulator.registers[_WARM] and held[_TICKS] & (f.SNAPSHOT_TICKS - 1) == 1:
        _snapshot(emulator, coarse_phase)
    held[_EARLY], held[_EARLY + 1] = held[_COMPUTED], held[_COMPUTED + 1]
    if held[_TICKS] > 2 * f.STEP_TICKS:
        _step(emulator)
    held[_ROW] = held[_NEXT_ROW]
    for k in range(2):
        held[_FORCE + k], held[_SUM + k] = held[_SUM + k], 0


@inlined
def _step(emulator: EmulatorState) -> None:
    registers, held, state, operands = emulator.registers, emulator.held, emulator.state, emulator.operands
    row, warm, rounded = emulator.table[np.uint64(held[_ROW])], registers[_WARM], f.STATE_SUM_POINT - f.STATE_POINT
    kicking = held[_KICKED] != registers[_KICK_NUMBER]
    held[_KICKED] = registers[_KICK_NUMBER] if warm else 0
    for i in range(f.STATES):
        operands[i] = state[i] >> (f.WIDTHS[i] - f.OPERAND_BITS)
    for i in range(f.LINES):
        noise = _gaussian(emulator, 2)
        total = (np.int64(row[i, f.CONSTANT]) << f.CONSTANT_SHIFT) + (1 << (rounded - 1))
        total += row[i, f.EARLIER_NOISE] * held[_EARLIER_NOISE] + row[i, f.NOISE] * noise
        total += row[i, f.FORCE] * held[_FORCE] + row[i, f.FORCE + 1] * held[_FORCE + 1]
        for j in range(f.STATES):
            total += row[i, f.STATE + j] * operands[j]
        held[_EARLIER_NOISE] = noise
        if i >= f.STATES:
            held[_COMPUTED + i - f.STATES] = total >> (f.SIGNAL_SUM_POINT - f.OUTPUT_POINT)
        elif warm and not registers[_LOST] >> (i // 2) & 1:
            kick = registers[_KICK + i] if kicking and i < f.MECHANICAL else 0
            state[i] = _saturated(state[i] + kick + (total >> rounded), f.WIDTHS[i])
        else:
            state[i] = 0


@inlined
def _snapshot(emulator: EmulatorState, coarse_phase: int) -> None:
    registers, seen = emulator.registers, emulator.operands
    for i in range(f.MECHANICAL):
        seen[i] = emulator.state[i] >> (f.STATE_BITS - f.MOMENT_BITS)
    seen[f.MECHANICAL] = 1
    for k in range(2):
        emulator.largest[k] = max(emulator.largest[k], seen[2 * k], ~seen[2 * k])
    if registers[_RECORDING]:
        trimmed = (coarse_phase + registers[_BIN_TRIM]) & ((1 << f.TRIM_BITS) - 1)
        sums = emulator.moments[np.uint64(trimmed * f.MOMENT_BINS >> f.TRIM_BITS)]
        for slot in range(len(_PAIRS)):
            sums[slot] += seen[_PAIRS[slot, 0]] * seen[_PAIRS[slot, 1]]
