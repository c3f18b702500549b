"""The emulator as the host sees it: on a board, in the twin, or in the simulated gateware."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...controller.compiled import Array
from ...controller.errors import InputError, LevitangleError
from ..registers import Port, View
from . import formats as f
from .registers import EMULATOR, KICKS, PEAKS
from .tables import EmulatorTables

FAULTS = ("blocked", "lost", "clipped", "reference_off")
LARGEST_STATE = 2 ** (f.STATE_BITS - 1 - f.STATE_POINT)
_UNIT = 2.0**-f.MOMENT_POINT


class EmulatorDriver:
    """States are (X1, P1, X2, P2) in zero-point lengths, and channels count from 0. Every write may be repeated."""

    def __init__(self, port: Port) -> None:
        self.registers = View(port, EMULATOR)
        self._sums = np.zeros((f.MOMENT_BINS, f.MOMENT_SLOTS), np.int64)

    def load(self, tables: EmulatorTables, *, follow_sync: bool = True, ungated: bool = False) -> None:
        """Stop, take `tables`, and read them back.

        Without `follow_sync` the emulator is the lab's own generator, and the controller must follow its reference.
        An `ungated` generator ignores the enable line.
        """
        self.stop()
        settings = tables.registers | {"follow_sync": int(follow_sync), "ungated": int(ungated)}
        for name, value in settings.items():
            self.registers[name] = value
        self.registers.write_window("table", tables.coefficients)
        stored = self.registers.read_window("table", tables.coefficients.size).view(np.int32)
        if self.registers.read(*settings) != settings or not np.array_equal(stored, tables.coefficients.ravel()):
            raise LevitangleError("the emulator's tables did not read back; check that the image has an emulator")

    def start(self, state: ArrayLike = (0, 0, 0, 0), seed: int = 0) -> None:
        """A new pair, with no fault, moments or peak. It appears at `state` after 1024 ticks, 8 us for most labs."""
        words = _kick_words(state)
        self.stop()
        self.clear()
        for name, value in (*zip(KICKS, words, strict=True), ("kick_number", 1), ("seed", seed % 2**32)):
            self.registers[name] = value
        self.peak()
        self._sums = self._read_sums()
        self.registers["recording"] = self.registers["run"] = 1

    def stop(self) -> None:
        self.registers["run"] = 0

    def kick(self, change: ArrayLike) -> None:
        """Add `change` to the state at the next step. Leave three steps between kicks, and wait until it is warm."""
        for name, word in zip(KICKS, _kick_words(change), strict=True):
            self.registers[name] = word
        self._renumber("kick_number")

    def inject(self, fault: str, channel: int = 0) -> None:
        """Begin one of `FAULTS`. The reference has no channel."""
        if fault not in FAULTS or channel not in (0, 1):
            raise InputError(f"the emulator has no fault {fault!r} on channel {channel}; use {', '.join(FAULTS)}")
        self.registers[fault] |= 1 if fault == "reference_off" else 1 << channel

    def clear(self) -> None:
        """End every fault. A lost particle comes back at rest."""
        for fault in FAULTS:
            self.registers[fault] = 0

    def peak(self) -> Array:
        """The largest |X| of each particle since the last call. A runaway stops at `LARGEST_STATE`."""
        self._renumber("peak_number")
        return (np.array(list(self.registers.read(*PEAKS).values())) + 1) * _UNIT

    def moments(self) -> Array:
        """Sums of z z' since the last call, shape (128, 6, 6), with bin b centred on phase b / 128.

        z is (1, s, X1, P1, X2, P2), and s the phase off the bin's centre, in bins. The emulator takes every fourth
        step, and none while it is being read.
        """
        self.registers["recording"] = 0
        before, self._sums = self._sums, self._read_sums()
        self.registers["recording"] = 1
        return _in_lengths(self._sums - before)

    def _read_sums(self) -> NDArray[np.int64]:
        words = self.registers.read_window("moments", EMULATOR.windows["moments"].words)
        return np.ascontiguousarray(words, "<u4").view("<i8").reshape(self._sums.shape).copy()

    def _renumber(self, name: str) -> None:
        self.registers[name] = (self.registers[name] + 1) % 2 ** EMULATOR.registers[name].width


def _kick_words(change: ArrayLike) -> list[int]:
    values = np.asarray(change, dtype=float)
    if values.shape != (f.MECHANICAL,) or not (np.abs(values) < LARGEST_STATE - 1).all():
        raise InputError(f"the emulator takes four numbers (X1, P1, X2, P2), each within {LARGEST_STATE - 1} lengths")
    return [round(value * 2**f.STATE_POINT) for value in values.tolist()]


def _in_lengths(raw: NDArray[np.int64]) -> Array:
    """Undo the truncation of the snapshots, and take the sums in s from the mean's slope across the bins."""
    sums, places = np.zeros((f.MOMENT_BINS, 6, 6)), (2, 3, 4, 5, 0)
    for slot, (i, j) in enumerate(f.MOMENT_PAIRS):
        sums[:, places[i], places[j]] = sums[:, places[j], places[i]] = raw[:, slot]
    count, centring = sums[:, 0, 0].copy(), np.diag([1, 1, *[_UNIT] * 4])
    centring[2:, 0] = _UNIT / 2
    sums = centring @ sums @ centring.T
    sums[:, 2:, 2:] -= count[:, None, None] * np.eye(4) * _UNIT**2 / 12
    if count.min() > count.mean() / 4:  # else the steps visit few phases, and s is not spread evenly
        mean = sums[:, 0, 2:] / count[:, None]
        slope = (np.roll(mean, -1, axis=0) - np.roll(mean, 1, axis=0)) / 2
        sums[:, 1, 1] = count / 12
        sums[:, 1, 2:] = sums[:, 2:, 1] = slope * count[:, None] / 12
    return sums
