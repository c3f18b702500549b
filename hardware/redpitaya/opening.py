"""From a lab file to a connected board."""

import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ...controller.errors import InputError
from ...controller.lab.redpitaya import RedPitaya as Section
from ...controller.lab.schema import Lab
from ...controller.model import Model
from ...gateware.core.formats import CLOCK
from . import analog
from .board import Address, Board
from .device import RedPitaya
from .image import Image, read_image


def address_of(section: Section) -> Address:
    if section.host is None:
        raise InputError(
            'redpitaya.host: is missing; add the board\'s name, such as "rp-f0xxxx.local", or use --virtual'
        )
    return Address(section.host, section.ssh_port, section.port, section.user)


def image_of(section: Section) -> Image | None:
    return read_image(Path(section.image).expanduser()) if section.image else None


def board_of(section: Section, image: Image | None = None, **options: Any) -> Board:
    """See `Board` for the options."""
    return Board(address_of(section), image, timeout=section.timeout, **options)


def review_lab(lab: Lab, warn: Callable[[str], None]) -> None:
    """What can be said of `lab` before a board is touched, or a virtual one compiled."""
    clocks = lab.loop.sample_time * CLOCK
    if not math.isclose(clocks, whole := max(round(clocks), 1), rel_tol=1e-6):
        raise InputError(f'loop.sample_time: a Red Pitaya counts in clocks of 8 ns; the nearest is "{8 * whole} ns"')
    # The emulator plays both drives from the enable line, so no test would show that one is not wired.
    drive = Model(lab).drive
    if drive.pumps and (drive.interaction.modulated or drive.interaction.parked != drive.interaction.mean):
        warn(
            "this lab drives both the coupling and the trap power, but a Red Pitaya has one drive output; each "
            "needs a source that follows the board's sync and enable lines"
        )


def open_redpitaya(lab: Lab, *, password: str | None = None, warn: Callable[[str], None] = warnings.warn) -> RedPitaya:
    """The board that the [redpitaya] section of `lab` names. One that is running is not disturbed.

    The password comes from REDPITAYA_PASSWORD unless it is given. `warn` is called before an image is loaded,
    and for a lab that needs more than the board's outputs.
    """
    section = lab.redpitaya
    if section.host:
        analog.converter_overrides(lab, section)  # refuses a faulty lab file before the board is touched
    review_lab(lab, warn)
    return RedPitaya(board_of(section, image_of(section), password=password, warn=warn))
