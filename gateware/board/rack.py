"""One or two simulated boards on a common clock, and the cables between them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...controller.compiled import Array, inlined, kernel
from ...controller.errors import InputError
from ..core.formats import HIGHEST_CODE, LOWEST_CODE
from ..emulator.twin import ENABLE, LINE_COUNT, SYNC, Lines
from ..registers import Port

HISTORY = 4096  # clocks of each board's outputs that are kept
LONGEST_RUN = 256  # clocks that boards run without hearing from each other
LINE_CLOCKS = 3  # from one system's digital output to another's input: a register, and a synchroniser


@dataclass(frozen=True)
class Cable:
    """All that joins one board's outputs to a board's inputs: ADC words = gain @ DAC words + offset, clipped.

    `clocks` is the delay from word to word, both converters included. `sync` and `enable` say if those are plugged in.
    """

    clocks: int = 14
    gain: ArrayLike = ((1, 0), (0, 1))
    offset: ArrayLike = (0, 0)
    sync: bool = True
    enable: bool = True


class Wires(NamedTuple):
    """The cables, as kernels take them. The first axis is the board."""

    links: NDArray[np.int64]  # into it: the source or -1, then the fields of `Cable` but for the next
    levels: Array  # (board, channel): gain, gain, offset
    history: Lines  # (board, HISTORY, line): its outputs
    inputs: Lines  # (LONGEST_RUN, line)


class Rack(ABC):
    """`ports[k]` reaches board k's registers. Inputs without a cable are zero. `clocks` is the time so far."""

    ports: Sequence[Port]

    def __init__(self, boards: int) -> None:
        if boards not in (1, 2):
            raise InputError(f"a rack holds one board or two, not {boards}")
        self.clocks = 0
        self._wires = Wires(
            np.full((boards, 4), -1),
            np.zeros((boards, 2, 3)),
            np.zeros((boards, HISTORY, LINE_COUNT), np.int32),
            np.zeros((LONGEST_RUN, LINE_COUNT), np.int32),
        )

    def connect(self, source: int, target: int, cable: Cable | None) -> None:
        """Feed board `target` from `source`, which may be itself; None unplugs it. It can be changed at any time."""
        boards = range(len(self.ports))
        if source not in boards or target not in boards or (cable and not 1 <= cable.clocks <= HISTORY - LONGEST_RUN):
            raise InputError(f"a cable joins boards of the rack, and takes 1 to {HISTORY - LONGEST_RUN} clocks")
        self._wires.links[target] = (source, cable.clocks, cable.sync, cable.enable) if cable else -1
        if cable:
            self._wires.levels[target] = np.column_stack([np.asarray(cable.gain), np.asarray(cable.offset)])

    def run(self, clocks: int) -> None:
        """Let time pass."""
        cabled = self._wires.links[self._wires.links[:, 0] >= 0]
        stride = min([LONGEST_RUN, *cabled[:, 1], *[LINE_CLOCKS] * bool(cabled[:, 2:].any())])
        end = self.clocks + max(0, int(clocks))
        while self.clocks < end:  # in pieces, so that Ctrl-C is heard
            stop = min(end, self.clocks + (1 << 20))
            self._run(self.clocks, stop, int(stride))
            self.clocks = stop

    def outputs(self, board: int = 0, clocks: int = 1) -> Lines:
        """(DAC 1, DAC 2, sync, enable) on each of the last `clocks`, which are `HISTORY` at most."""
        return self._wires.history[board, np.arange(self.clocks - min(clocks, HISTORY), self.clocks) % HISTORY]

    @abstractmethod
    def _run(self, now: int, end: int, stride: int) -> None:
        """Run each board in turn for `run_length` clocks on what `carry` brings it, and so on until `end`."""


@inlined
def run_length(now: int, end: int, stride: int) -> int:
    return min(stride, end - now, HISTORY - now % HISTORY)


@inlined
def carry(wires: Wires, board: int, now: int, clocks: int) -> None:
    """Fill `wires.inputs` for a board's next clocks."""
    link, levels, inputs = wires.links[board], wires.levels[board], wires.inputs
    if link[0] < 0:
        for k in range(clocks):
            inputs[k, 0] = inputs[k, 1] = inputs[k, SYNC] = inputs[k, ENABLE] = 0
        return
    sent = wires.history[link[0]]
    for k in range(clocks):
        words, lines = sent[(now + k - link[1]) & (HISTORY - 1)], sent[(now + k - LINE_CLOCKS) & (HISTORY - 1)]
        for channel in range(2):
            level = levels[channel, 0] * words[0] + levels[channel, 1] * words[1] + levels[channel, 2]
            inputs[k, channel] = min(max(np.rint(level), LOWEST_CODE), HIGHEST_CODE)
        inputs[k, SYNC], inputs[k, ENABLE] = lines[SYNC] & link[2], lines[ENABLE] & link[3]


@kernel
def carry_from_python(
    links: NDArray[np.int64], levels: Array, history: Lines, inputs: Lines, board: int, now: int, end: int, stride: int
) -> int:
    """`carry` for `run_length` clocks, which it returns."""
    clocks = run_length(now, end, stride)
    carry(Wires(links, levels, history, inputs), board, now, clocks)
    return clocks
