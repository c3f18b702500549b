"""Reads an FPGA image far enough to know its chip and its build, and that it is whole.

An image is the 7-series configuration stream without a header, in little-endian words: padding, a sync word, then
packets that each write one configuration register.
"""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ...controller.errors import InputError
from ...controller.storage import PathLike

IDCODES = {"xc7z010": 0x0372_2093, "xc7z020": 0x0372_7093}
SYNC = 0xAA99_5566
COMMAND, IDCODE, USER_ACCESS = 4, 12, 13  # configuration registers; the build script puts its hash in the last
DESYNCHRONISE = 13  # the command that ends a stream
_MOST_BYTES = 16 << 20
_REBUILD = "give the .bin that `levitangle gateware build` makes"


@dataclass(frozen=True)
class Image:
    """`build` is None for an image that does not state one."""

    name: str
    chip: str
    build: int | None
    content: bytes = field(repr=False)


def chip_of(device: int) -> str:
    """The chip whose IDCODE has `device` in bits 12 to 16."""
    return next((chip for chip, code in IDCODES.items() if code >> 12 & 0x1F == device), f"unknown chip ({device:#x})")


def read_image(path: PathLike) -> Image:
    try:
        if not Path(path).is_file():
            raise InputError(f"{path}: no such file; {_REBUILD}")
        with Path(path).open("rb") as file:
            return parse_image(file.read(_MOST_BYTES + 1), str(path))
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check its permissions") from None


def parse_image(content: bytes, name: str) -> Image:
    start = content.find(SYNC.to_bytes(4, "little"), 0, 1024)
    if start < 0 and SYNC.to_bytes(4, "big") in content[:1024]:
        raise InputError(f"{name}: is a .bit file, or its words are not byte-swapped; {_REBUILD}")
    if start < 0 or start % 4 or len(content) > _MOST_BYTES:
        raise InputError(f"{name}: is not an FPGA image; {_REBUILD}")
    words = np.frombuffer(content, "<u4", len(content) // 4)
    written: dict[int, int] = {}
    at = start // 4 + 1
    while at < len(words) and written.get(COMMAND) != DESYNCHRONISE:
        header = int(words[at])
        if header >> 29 not in (1, 2):
            break
        count = header & (0x7FF if header >> 29 == 1 else 0x7FF_FFFF)
        if header >> 27 == 0b00110 and count == 1 and at + 1 < len(words):
            written[header >> 13 & 0x1F] = int(words[at + 1])
        at += 1 + count
    if written.get(COMMAND) != DESYNCHRONISE or IDCODE not in written:
        raise InputError(f"{name}: is truncated or damaged; copy it again, or build it again")
    code = written[IDCODE] & 0x0FFF_FFFF
    chip = next((chip for chip, known in IDCODES.items() if known == code), f"chip with IDCODE {code:#010x}")
    return Image(name, chip, written.get(USER_ACCESS), content)
