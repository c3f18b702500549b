"""The FPGA of a virtual board: which image it holds, and what the processor finds on its bus."""

import math
import threading
from enum import StrEnum
from typing import Protocol

import numpy as np

from ...controller.errors import InputError
from ...gateware.core.formats import CLOCK
from ...gateware.registers import BASE, REGION_BYTES, Words
from ...hardware.redpitaya import image as images

_BUS = range(0x4000_0000, 0x8000_0000)
_STREAMING_BUS = range(0x4000_0000, 0x4040_0000)
_MOST_CLOCKS = 1 << 17  # in one go, so that other threads get their turn


class Logic(Protocol):
    """Our design on one board: the twin, or the RTL."""

    def read(self, address: int, count: int) -> Words: ...

    def write(self, address: int, words: Words) -> None: ...

    def restart(self, build: int) -> None:
        """As after loading the image with this build hash."""
        ...


class Clocked(Protocol):
    clocks: int

    def run(self, clocks: int) -> None: ...


class Time:
    """The simulated time of all the boards in a rack. Hold `lock` to reach into their logic."""

    def __init__(self, rack: Clocked) -> None:
        self.lock, self._rack = threading.RLock(), rack

    def now(self) -> float:
        return self._rack.clocks / CLOCK

    def sleep(self, seconds: float) -> None:
        clocks = math.ceil(seconds * CLOCK - 1e-6)
        for done in range(0, clocks, _MOST_CLOCKS):
            with self.lock:
                self._rack.run(min(clocks - done, _MOST_CLOCKS))


class Holding(StrEnum):
    NOTHING = "nothing"
    FOREIGN = "foreign"  # the vendor's image, or pyrpl's
    STREAMING = "streaming"  # the vendor's image for that, whose bus ends before our addresses
    OURS = "ours"


class BusError(Exception):
    """An access that would kill the server."""


class Fpga:
    """A board starts with the vendor's image.

    Attributes:
        frozen: the bus was touched while no image could answer, and so the whole board hangs.
        loads: how many times an image was loaded.
        foreign_words: what was written to an image that is not ours, by address.
    """

    def __init__(self, chip: str, logic: Logic, time: Time) -> None:
        self.chip, self.holding, self.frozen, self.loads = chip, Holding.FOREIGN, False, 0
        self.foreign_words: dict[int, int] = {}
        self._logic, self._time = logic, time

    def load(self, content: bytes) -> bool:
        """An image that states a build counts as ours. A damaged one, or another chip's, leaves the FPGA blank."""
        try:
            image = images.parse_image(content, "image")
        except InputError:
            image = None
        with self._time.lock:
            self.loads += 1
            self._logic.restart(image.build or 0 if image else 0)
            if image is None or image.chip != self.chip:
                self.holding = Holding.NOTHING
            else:
                self.holding = Holding.FOREIGN if image.build is None else Holding.OURS
        return self.holding != Holding.NOTHING

    def read(self, address: int, count: int) -> Words:
        with self._time.lock:
            if self._answers(address):
                return self._logic.read(BASE + address % REGION_BYTES, count)
            found = [self.foreign_words.get(at, at == _BUS.start) for at in range(address, address + 4 * count, 4)]
            return np.array(found, np.uint32)

    def write(self, address: int, words: Words) -> None:
        with self._time.lock:
            if self._answers(address):
                self._logic.write(BASE + address % REGION_BYTES, words)
            elif self.holding == Holding.FOREIGN:
                self.foreign_words.update(zip(range(address, address + 4 * len(words), 4), words.tolist(), strict=True))

    def _answers(self, address: int) -> bool:
        """Whether our registers are at this address."""
        if address not in (_STREAMING_BUS if self.holding == Holding.STREAMING else _BUS) or address % 4:
            raise BusError
        self.frozen |= self.holding == Holding.NOTHING
        return self.holding == Holding.OURS and address // REGION_BYTES == BASE // REGION_BYTES


def virtual_image(chip: str, build: int | None) -> bytes:
    """A well-formed configuration stream with no frames, which only a virtual board can run."""

    def packet(register: int, value: int) -> list[int]:
        return [0x3000_0001 | register << 13, value]

    words = [0xFFFF_FFFF] * 12 + [images.SYNC, *packet(images.IDCODE, images.IDCODES[chip])]
    words += [] if build is None else packet(images.USER_ACCESS, build)
    return np.array(words + packet(images.COMMAND, images.DESYNCHRONISE), "<u4").tobytes()
