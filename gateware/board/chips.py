"""The FPGAs that a STEMlab 125-14 comes with."""

from typing import NamedTuple

from ...controller.errors import InputError
from ..tools.synthesis import Resources


class Chip(NamedTuple):
    part: str
    capacity: Resources
    states_with_emulator: int  # the most for which the emulator fits too


CHIPS = {
    "xc7z010": Chip("xc7z010clg400-1", Resources(dsp=80, bram36=60, lut=17_600, flip_flops=35_200), 4),
    "xc7z020": Chip("xc7z020clg400-1", Resources(dsp=220, bram36=140, lut=53_200, flip_flops=106_400), 8),
}


def chip_named(name: str) -> Chip:
    if name not in CHIPS:
        raise InputError(f"there is no design for the chip {name[:40]!r}; use {' or '.join(CHIPS)}")
    return CHIPS[name]
