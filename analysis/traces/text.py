"""CSV and other tables of text."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...controller.compiled import Array
from ...controller.errors import InputError
from ...controller.lab.document import decode
from .layout import Layout, cells_of, find_layout, is_blank, is_number, to_number
from .trace import Column, truncated
from .units import stated_rate

_MOST_BYTES = 2_000_000_000
_BLOCK = 1 << 19  # characters; the first must reach well past the header
_FIRST_LINES = 1200
_LENGTH_KEYS = ("record length", "segmentsize")


def text_columns(path: Path, decimal: str | None) -> list[Column]:
    if path.stat().st_size > _MOST_BYTES:
        raise InputError("is over the limit of 2 GB for text; save a shorter part, or a binary format")
    text = decode(path.read_bytes()).rstrip("\0")
    if re.search("[\0-\x08\x0e-\x19]", text[:4096]):
        raise InputError("is in no format that can be read; save it as LeCroy, TDMS, HDF5, MAT, NPY, NPZ or CSV")
    layout = find_layout(next(_blocks(text), [])[:_FIRST_LINES], decimal)
    end = _end_of_table(text, layout)
    parts, numbers, done = [], [], 0
    for lines in _blocks(text, end):
        skipped = max(0, layout.first - done)
        rows, filled = _parse(lines[skipped:], done + skipped + 1, layout)
        parts.append(rows)
        numbers.append(filled)
        done += len(lines)
    table = np.concatenate(parts)
    for key, value in layout.settings:
        stated = key.lower() in _LENGTH_KEYS and re.fullmatch(r"(\d+)\.0(?: \w+)?", value)
        if stated and int(stated[1]) > len(table):
            raise truncated(f"it holds {len(table):,} of the {int(stated[1]):,} rows that its header states")
    rate, empty = stated_rate(layout.settings), _first_empty_line(np.concatenate(numbers))
    return [
        Column(name, len(table), lambda k=k: table[:, k], unit, rate, empty_line=empty)
        for k, (name, unit) in enumerate(layout.labels)
    ]


def _first_empty_line(filled: NDArray[np.int32]) -> int:
    """Among the rows, or 0. Empty lines that follow every row are only their spacing."""
    steps = np.diff(filled)
    wider = np.flatnonzero(steps > steps.min(initial=len(filled)))
    return int(filled[wider[0]]) + 1 if len(wider) else 0


def _blocks(text: str, end: int | None = None) -> Iterator[list[str]]:
    start, end = 0, len(text) if end is None else end
    while start < end:
        stop = text.find("\n", start + _BLOCK, end)
        stop = end if stop < 0 else stop
        yield text[start:stop].split("\n")
        start = stop + 1


def _end_of_table(text: str, layout: Layout) -> int:
    """Where the rows end and any closing remarks begin. Refuses a last row that was cut short."""
    end = len(text)
    for _ in range(1000):
        start = text.rfind("\n", 0, end) + 1
        cells = cells_of(text[start:end], layout.separator)[layout.places[0] :]
        if not start or (cells and not is_blank(text[start:end]) and re.match(r"""[\s"'=+−-]*[.,]?\d|nan""", cells[0])):
            break
        end = start - 1
    if end == len(text):  # no line end follows it
        *before, last = (cells_of(line, layout.separator) for line in text[-4096:].split("\n")[-9:])
        place = layout.places[-1]

        def form(cells: list[str]) -> str:
            """Its decimals and exponent, digit by digit."""
            return re.sub(r"\d", "0", re.sub(r"^[+-]?\d*|[+-]", "", cells[place])) if place < len(cells) else ""

        forms = set(map(form, before))
        cut = len(before) == 8 and len(forms) == 1 and len(form(last)) < len(forms.pop())
        if cut or place >= len(last) or not is_number(last[place]):
            raise truncated(f"its last line, {text.count(chr(10)) + 1:,}, ends in mid-row")
    return end


def _parse(lines: list[str], first_number: int, layout: Layout) -> tuple[Array, NDArray[np.int32]]:
    """The rows, and the numbers of their lines. An unusual block is read cell by cell, so that a fault can be named."""
    filled = np.arange(len(lines), dtype=np.int32)
    if (table := _at_once(lines, layout)) is None:
        filled = filled[[not is_blank(line) for line in lines]]
        if (table := _at_once([lines[k] for k in filled.tolist()], layout)) is None:
            table = np.array([_row(lines[k], first_number + k, layout) for k in filled.tolist()])
    return table.reshape(-1, len(layout.places)), filled + first_number


def _at_once(lines: list[str], layout: Layout) -> Array | None:
    """None unless each line is a plain row. NumPy would pass over spare cells, and lines after a stray quote."""
    separator = None if layout.separator == " " else layout.separator
    if any(len(line.split(separator)) > layout.width for line in lines):
        return None
    if layout.decimal == ",":
        if separator == "," or any("." in line for line in lines):
            return None
        lines = [line.replace(",", ".") for line in lines]
    try:
        table = np.loadtxt(lines, delimiter=separator, usecols=layout.places, quotechar='"', comments=None, ndmin=2)
    except ValueError:
        return None
    return table if len(table) == len(lines) else None


def _row(line: str, number: int, layout: Layout) -> list[float]:
    cells, values = cells_of(line, layout.separator), []
    if len(cells) <= layout.places[-1]:
        raise InputError(f"line {number:,} is truncated or no row of samples: {line[:40]!r}; mend or remove it")
    if len(cells) > layout.width and is_number(cells[layout.width]):
        raise InputError(f"line {number:,} holds more numbers than the other rows: {line[:40]!r}; mend it")
    for place in layout.places:
        try:
            values.append(to_number(cells[place], layout.decimal))
        except ValueError:
            found = (
                f"{cells[place][:30]!r}, not a number with {layout.decimal!r} for decimals" if cells[place] else "a gap"
            )
            raise InputError(f"line {number:,}, column {place + 1} holds {found}; mend it") from None
    return values
