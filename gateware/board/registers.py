"""The board's own block of the register map: what the converters and the digital lines are connected to."""

from enum import IntEnum

from ..registers import Block, Register

HOUSEKEEPING = 0x4000_0000  # reads 1, as in the other images that Red Pitaya software may probe


class Route(IntEnum):
    CONTROLLER = 0  # the controller has the pins
    SELF_TEST = 1  # the controller runs the emulator; the DACs hold their last words, and the lines are low
    PLANT = 2  # the emulator has the pins, for a controller on another board
    SHOWN_TEST = 3  # a self-test, with the emulated detectors on the DACs, for an oscilloscope


BOARD = Block(
    "board",
    0x21000,
    [
        Register("has_emulator", 1, "The image was built with the emulator."),
        Register(
            "route",
            2,
            "The pins serve 0: the controller, 1: nothing (self-test), 2: the emulator, 3: a self-test's detectors. "
            "A write is ignored unless the core is idle, and without an emulator.",
            writable=True,
            guard="busy",
        ),
    ],
)
