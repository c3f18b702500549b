"""LeCroy waveforms (templates LECROY_2_2 and 2_3), from a .trc file or as the oscilloscope sends them."""

import struct
from pathlib import Path
from typing import Any

import numpy as np

from ...controller.errors import InputError
from .trace import Column, refuse_size, truncated

MARK = b"WAVEDESC"
_DESCRIPTOR = 346  # bytes


def lecroy_columns(path: Path, start: int) -> list[Column]:
    """`start` is where the descriptor begins."""
    with path.open("rb") as file:
        file.seek(start)
        descriptor = file.read(_DESCRIPTOR)
    if len(descriptor) < _DESCRIPTOR:
        raise truncated("it ends inside its LeCroy header")
    order = "<" if descriptor[34] else ">"

    def field(kind: str, offset: int) -> Any:
        return struct.unpack_from(order + kind, descriptor, offset)[0]

    def text(offset: int) -> str:
        return field("48s", offset).partition(b"\0")[0].decode("latin-1")

    code = np.dtype(order + ("i2" if field("h", 32) else "i1"))
    blocks = [field("I", offset) for offset in range(36, 60, 4)]  # the lengths of all that precedes the samples
    count, segments, step = field("I", 116), max(1, field("I", 144)), field("f", 176)
    if blocks[0] < _DESCRIPTOR or count * code.itemsize > field("I", 60) or count % segments or segments > 1 << 17:
        raise InputError("has a damaged LeCroy header; copy or save it again")
    if field("h", 316) not in (0, 1, 7, 8) or text(244).lower() not in ("s", ""):
        raise InputError("is a LeCroy spectrum, histogram or envelope, not a waveform; save the channel itself")
    held = max(0, path.stat().st_size - start - sum(blocks)) // code.itemsize
    if held < count:
        raise truncated(f"it holds {held:,} of the {count:,} samples that its header states")
    refuse_size(count)

    def load() -> Any:
        return np.fromfile(path, code, count, offset=start + sum(blocks)) * field("f", 156) - field("f", 160)

    name = f"C{field('h', 344) + 1}" if 0 <= field("h", 344) < 8 else ""
    rate = 1 / (step * max(1, field("i", 136))) if step > 0 else None  # a transfer may take every nth point
    return [Column(name, count, load, text(196), rate, (count // segments,) * segments)]
