"""The twin of `System`: the twins of the core and of the emulator, joined clock by clock."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...controller.compiled import inlined, kernel
from ..core.formats import HIGHEST_CODE, LOWEST_CODE, Table
from ..core.twin import Twin
from ..core.twin_oscillator import enabled, sync_level
from ..core.twin_state import R, TwinState, output_clocks, step_clocks
from ..core.twin_step import step
from ..emulator.twin import ENABLE, LINE_COUNT, SYNC, EmulatorState, EmulatorTwin, Lines, advance
from ..registers import BASE, REGION_BYTES, RegisterValues, Words
from .rack import HISTORY, LONGEST_RUN, Rack, Wires, carry, run_length
from .registers import BOARD, HOUSEKEEPING, Route
from .system import build_hash

_ROUTE, _CONTROLLER, _SELF_TEST = BOARD.index("route"), int(Route.CONTROLLER), int(Route.SELF_TEST)
_QUEUE = 256  # DAC words on their way; more than the longest delay in samples
# Entries of `SystemState.held`; from _SUM on, there is one for each channel.
_POSITION, _LAST, _RAILED, _EDGE, _WAS_HIGH, _PUSHED, _POPPED = range(7)
_SUM, _DAC, _PINS, _HELD = range(7, 15, 2)


class SystemState(NamedTuple):
    core: TwinState
    emulator: EmulatorState
    registers: NDArray[np.int64]
    held: NDArray[np.int64]
    queue: NDArray[np.int64]  # (entry): the clock at which it is due, and the two words
    from_core: Lines
    from_emulator: Lines


class SystemTwin:
    """A `Port` to a whole board, in which accesses take no time."""

    def __init__(self, states: int = 4, emulator: bool = True) -> None:
        self.core, self.emulator = Twin(states, build_hash(states, emulator)), EmulatorTwin()
        self._registers, self._parts = RegisterValues(BOARD), [self.core, self.emulator][: 1 + emulator]
        self._registers.values[BOARD.index("has_emulator")] = emulator
        held, lines = np.zeros(_HELD, np.int64), np.zeros((2, LONGEST_RUN, LINE_COUNT), np.int32)
        held[_EDGE] = -1
        queue = np.zeros((_QUEUE, 3), np.int64)
        self.state = SystemState(self.core.state, self.emulator.state, self._registers.values, held, queue, *lines)

    def read(self, address: int, count: int) -> Words:
        address &= ~3
        words = (address + 4 * np.arange(count) == HOUSEKEEPING).astype(np.uint32)
        first, inside = _ours(address, count)
        if ours := words[inside].size:
            for part in self._parts:
                words[inside] |= part.read(first, ours)
            for offset, k in _board_words(address, count):
                words[k] = self._registers.read(offset)
        return words

    def write(self, address: int, words: Words) -> None:
        address &= ~3
        first, inside = _ours(address, len(words))
        if len(words[inside]):
            for part in self._parts:
                part.write(first, words[inside])
        if self.emulator in self._parts and self.core.state.registers[R.live] == Table.NONE:
            for offset, k in _board_words(address, len(words)):
                self._registers.write(offset, int(words[k]))


def _ours(address: int, count: int) -> tuple[int, slice]:
    """The first address of a transfer that is in our region, and which of its words are."""
    start, stop = (min(max((edge - address) // 4, 0), count) for edge in (BASE, BASE + REGION_BYTES))
    return address + 4 * start, slice(start, stop)


def _board_words(address: int, count: int) -> list[tuple[int, int]]:
    """The board's registers among a transfer's words: the offset of each, and its place."""
    places = ((offset, (BASE + offset - address) // 4) for offset in range(BOARD.offset, BOARD.end, 4))
    return [(offset, k) for offset, k in places if 0 <= k < count]


class TwinRack(Rack):
    """Boards as twins."""

    def __init__(self, boards: int = 1, states: int = 4, emulator: bool = True) -> None:
        super().__init__(boards)
        self.ports = self.boards = [SystemTwin(states, emulator) for _ in range(boards)]

    def _run(self, now: int, end: int, stride: int) -> None:
        _run((self.boards[0].state, self.boards[-1].state), self._wires, now, end, stride)


@kernel
def _run(systems: tuple[SystemState, SystemState], wires: Wires, now: int, end: int, stride: int) -> None:
    while now < end:
        clocks = run_length(now, end, stride)
        for board in range(len(wires.links)):
            carry(wires, board, now, clocks)
            _advance(systems[board], wires.inputs, wires.history[board, now % HISTORY :], now, clocks)
        now += clocks


@inlined
def _advance(system: SystemState, inputs: Lines, outputs: Lines, now: int, clocks: int) -> None:
    """Go from one sample's end to the next. Until then, what the core puts out is already decided."""
    core, held, route = system.core, system.held, system.registers[_ROUTE]
    from_core, from_emulator = system.from_core, system.from_emulator
    to_core, to_emulator = (from_emulator, from_core) if route & _SELF_TEST else (inputs, inputs)
    first = 0
    while first < clocks:
        # The core knows a clock ahead which word is a sample's last, whatever is then written to `step_clocks`.
        sample_end = first + (1 if held[_LAST] else max(2, step_clocks(core) - held[_POSITION]))
        end = min(clocks, sample_end)
        _core_outputs(system, now, first, end)
        advance(system.emulator, to_emulator, from_emulator, first, end)
        _core_inputs(held, to_core, first, end)
        if end == sample_end:
            _end_sample(system, now + end - 1)
        first, held[_LAST] = end, end == sample_end - 1

    source = from_core if route == _CONTROLLER else from_emulator
    for k in range(np.uint64(clocks)):
        if route != _SELF_TEST:
            held[_PINS], held[_PINS + 1] = source[k, 0], source[k, 1]
            outputs[k, SYNC], outputs[k, ENABLE] = source[k, SYNC], source[k, ENABLE]
        else:
            outputs[k, SYNC] = outputs[k, ENABLE] = 0
        outputs[k, 0], outputs[k, 1] = held[_PINS], held[_PINS + 1]


@inlined
def _core_outputs(system: SystemState, now: int, first: int, end: int) -> None:
    core, held, lines = system.core, system.held, system.from_core
    enable = enabled(core)
    for clock in range(first, end):
        entry, k = system.queue[held[_POPPED] & (_QUEUE - 1)], np.uint64(clock)
        if held[_POPPED] < held[_PUSHED] and entry[0] <= now + clock:
            held[_DAC], held[_DAC + 1], held[_POPPED] = entry[1], entry[2], held[_POPPED] + 1
        lines[k, 0], lines[k, 1] = held[_DAC], held[_DAC + 1]
        lines[k, SYNC], lines[k, ENABLE] = sync_level(core, held[_POSITION] + clock - first), enable


@inlined
def _core_inputs(held: NDArray[np.int64], lines: Lines, first: int, end: int) -> None:
    for k in range(np.uint64(first), np.uint64(end)):
        word1, word2, high = lines[k, 0], lines[k, 1], lines[k, SYNC]
        held[_SUM] += word1
        held[_SUM + 1] += word2
        held[_RAILED] |= min(word1, word2) == LOWEST_CODE or max(word1, word2) == HIGHEST_CODE
        if high > held[_WAS_HIGH]:
            held[_EDGE] = held[_POSITION]
        held[_WAS_HIGH], held[_POSITION] = high, held[_POSITION] + 1


@inlined
def _end_sample(system: SystemState, last_clock: int) -> None:
    core, held = system.core, system.held
    entry = system.queue[held[_PUSHED] & (_QUEUE - 1)]
    entry[0] = last_clock + output_clocks(core)
    entry[1], entry[2] = step(core, held[_SUM], held[_SUM + 1], held[_RAILED] != 0, held[_EDGE])
    held[_POSITION] = held[_RAILED] = held[_SUM] = held[_SUM + 1] = 0
    held[_EDGE], held[_PUSHED] = -1, held[_PUSHED] + 1
    held[_POPPED] = max(held[_POPPED], held[_PUSHED] - _QUEUE + 1)
