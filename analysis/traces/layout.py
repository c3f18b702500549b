"""Working out a table's separator, decimal mark and header from its first lines."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from statistics import median_high

from ...controller.errors import InputError
from .units import hertz_in, seconds_in, split_label, volts_in

_NUMBER = re.compile(r"(?i)[+-]?(?:(?:\d[\d.,]*|[.,]\d+)(?:e[+-]?\d+)?|nan|inf(?:inity)?)", re.ASCII)
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(?:\.\d{3})+(?:,\d*)?"),
}
_PLAIN = str.maketrans({"−": "-", "–": "-", "'": None, "’": None, "\u200b": None, "\ufeff": None})  # noqa: RUF001
_NO_VALUE = re.compile(r"(?i:#?n/?a|null|none|over\w*)|#[A-Z/0]+[!?]")
_SPOILT_DECIMAL = r"[+-]?\d*[.,][\d\s.,;eE+-]*+.?[\d\s.,;eE+-]*"
_LAST_ROWS = 200  # of the first lines: they are past any header
_LONGEST_ROW = 5000  # characters


@dataclass(frozen=True)
class Layout:
    """Of a row's `width` cells, those at `places` hold numbers. `first` is the index of the first such line."""

    separator: str
    decimal: str
    width: int
    places: tuple[int, ...]
    first: int
    labels: tuple[tuple[str, str], ...]  # the name and unit at each place
    settings: tuple[tuple[str, str], ...]


def cells_of(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = " ".join(line.split())
    cells = next(csv.reader([line[:_LONGEST_ROW]], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _bare(cell: str) -> str:
    """Without spreadsheets' marks for text, typographic signs, and spaces between thousands."""
    return re.sub(r"(?<=\d)\s(?=\d{3}(?!\d))", "", unicodedata.normalize("NFKC", cell).translate(_PLAIN).strip('=" '))


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(_bare(cell)))


def to_number(cell: str, decimal: str) -> float:
    """Raises ValueError for all else, a number with the other decimal mark included."""
    cell, other = _bare(cell), "," if decimal == "." else "."
    if not _NUMBER.fullmatch(cell) or (other in cell and not _GROUPED[decimal].fullmatch(cell)):
        raise ValueError(cell)
    return float(cell.replace(other, "").replace(",", "."))


def is_blank(line: str) -> bool:
    """An empty row, or a comment."""
    line = line.strip(' \t,;|"')
    return not line or (line.startswith(("#", "%", "//")) and not re.match(r"#N/A|#[A-Z/0]+[!?]", line))


def find_layout(lines: list[str], decimal: str | None) -> Layout:
    filled = [k for k, line in enumerate(lines) if not is_blank(line)]
    last = [lines[k] for k in filled[len(filled) // 2 :][-_LAST_ROWS:]]
    if sum(len(line) > _LONGEST_ROW for line in last) > len(last) / 2:
        raise InputError(f"has rows of over {_LONGEST_ROW:,} characters; save a row for each sample, and few columns")
    separator = _separator(last)
    if separator == "," and _one_column_with_commas(lines, last, decimal):
        separator, decimal = ";", ","
    rows = [cells_of(line, separator) for line in last]
    counts = Counter(k for row in rows for k, cell in enumerate(row) if is_number(cell))
    places = tuple(sorted(k for k, count in counts.items() if count > len(last) / 10))
    if not places:
        raise InputError("is empty, or no table: it holds no rows of numbers; check that the samples were saved")

    first = filled[_first_row([_at(places, cells_of(lines[k], separator)) for k in filled])]
    body = (cells_of(lines[k], separator) for k in filled if k >= first)
    decimal = decimal or _decimal([_bare(cell) for row in body for k, cell in enumerate(row) if k in places])
    above = [line.lstrip("#%/ ")[:_LONGEST_ROW] for line in lines[:first] if line.strip(' \t,;|"#%/')]
    header = [_header_cells(line, separator, places) for line in above]
    beside = [cells_of(line, separator)[: places[0]] for line in lines[first : first + 32]]
    settings = tuple((key, _setting(value, decimal)) for key, value in _settings(header + beside))
    labels = _labels(header, places, {key.lower(): value for key, value in settings})
    width = max(median_high(map(len, rows)), places[-1] + 1, *map(len, header[-1:]))
    return Layout(separator, decimal, width, places, first, labels, settings)


def _at(places: tuple[int, ...], cells: list[str]) -> list[str]:
    return [cells[place] if place < len(cells) else "" for place in places]


def _first_row(rows: list[list[str]]) -> int:
    """Where the samples begin. A damaged row at the top counts among them, so that it is reported and not skipped."""

    def numbered(row: list[str]) -> bool:
        """Column names 0, 1, 2 or 1, 2, 3, as pandas and some oscilloscopes write them."""
        cells = row[not is_number(row[0]) :]
        return len(row) > 1 and any(cells == [str(k + start) for k in range(len(cells))] for start in (0, 1))

    def damaged(row: list[str]) -> bool:
        odd = [_bare(cell) for cell in row if not is_number(cell)]
        spoilt = f"{_NO_VALUE.pattern}|{_SPOILT_DECIMAL}" + r"|\D*\d+(?:[.,]\d+)?\D?|" * (len(odd) < len(row))
        return all(re.fullmatch(spoilt, cell) for cell in odd) and not numbered(row)

    whole = [all(map(is_number, row)) for row in rows]
    first = next((k for k in range(len(rows) - 1) if whole[k] and whole[k + 1]), len(rows) - 1)
    if first > 1 and whole[first - 2] and (len(rows[0]) > 1 or not any(map(str.isalpha, rows[first - 1][0]))):
        first -= 2
    while first and damaged(rows[first - 1]):
        first -= 1
    return first + (first + 1 < len(rows) and numbered(rows[first]) and not "".join(rows[first + 1]).isdecimal())


def _separator(rows: list[str]) -> str:
    """The first that most rows have, and that leaves a number between."""
    for separator in "\t;|, ":
        split = [cells_of(row, separator) for row in rows]
        whole = [cells for cells in split if len(cells) > 1 and any(map(is_number, cells))]
        torn = separator == "," and any(
            re.fullmatch(r"\d+(?:[eE]\S+)? +[+-]?\d+", cell) for cells in whole for cell in cells
        )
        if len(whole) > len(rows) / 2 and not (torn and not any("." in row or '"' in row for row in rows)):
            return separator
    return ";"


def _one_column_with_commas(lines: list[str], rows: list[str], decimal: str | None) -> bool:
    """Is "0,25" one number, or two?"""
    if decimal == "." or not all(re.fullmatch(r"\s*[+-]?\d+(?:,\d+)?(?:[eE][+-]?\d+)?\s*", row) for row in rows[:-1]):
        return False
    wholes, parts = zip(*(row.strip().partition(",")[::2] for row in rows), strict=True)
    if decimal or "-0" in wholes or any(re.match(r"0\d", part) for part in parts):
        return True
    titles = [line for line in lines if re.search(r"[^\W\deE]", line)]
    if titles:
        return "," not in titles[-1]
    if len(set(wholes)) == len(wholes):
        return False
    raise InputError(f'is ambiguous: {rows[0][:20]!r} may be one number or two; give --decimal "," or --decimal "."')


def _decimal(cells: list[str]) -> str:
    marked = [cell for cell in cells if _NUMBER.fullmatch(cell) and ("," in cell or "." in cell)]
    votes = Counter(
        mark
        for cell in marked
        for mark, other in (".,", ",.")
        if cell.count(mark) == 1 and cell.rfind(mark) > cell.rfind(other) and not _GROUPED[other].fullmatch(cell)
    )
    if votes:
        return votes.most_common(1)[0][0]
    if any("," in cell for cell in marked):
        example = next(cell for cell in marked if "," in cell)
        raise InputError(f'is ambiguous: {example[:20]!r} may have decimals or thousands; give --decimal "," or "."')
    return "."


def _header_cells(line: str, separator: str, places: tuple[int, ...]) -> list[str]:
    if separator == " ":  # a unit in brackets stays with its name
        return re.findall(r'[^\s"]+(?: [(\[][^()\[\]]*[)\]])?', line.replace('"', ""))
    if separator == ",":  # the comma in "Rate: 1,000 Hz" belongs to the number
        line = re.sub(r'(^|,)([^,":=]*[:=] *[\d.]+(?:,\d[^,"]*)+)', r'\1"\2"', line)
    if separator not in line and len(places) == 1 and "," in line and not re.search("[:=]", line):
        return cells_of(line, ",") if re.search(r",\s*[\d.]", line) else [line.strip(' "')]
    return cells_of(line, separator)


def _settings(rows: list[list[str]]) -> Iterator[tuple[str, str]]:
    """Pairs written as "key: value", in neighbouring cells, or one above the other."""
    for row, below in zip(rows, [*rows[1:], []], strict=False):
        for text in (*row, " ".join(row)):
            for part in re.split(r"[;|]|,\s", text[:1000]):
                if match := re.fullmatch(r"([^:=]+)[:=]\s*(\S.*)", part):
                    yield match[1].strip(), match[2].strip()
        for k, key in enumerate(row):
            if k + 1 < len(row) and re.match(r"[+-]?[.,]?\d|\w{1,7}$", row[k + 1]):
                unit = row[k + 2].strip("()[] ") if k + 2 < len(row) else ""
                known = seconds_in(unit) or (len(unit) > 1 and hertz_in(unit))
                if not (known or (is_number(row[k + 1]) and unit[:1].isalpha() and not any(row[k + 3 :]))):
                    unit = ""  # it is the next setting's name
                yield key.rstrip(":= "), f"{row[k + 1]} {unit}".strip()
            if k < len(below) and is_number(below[k]) and not (k + 1 < len(row) and is_number(row[k + 1])):
                yield key, below[k]


def _setting(value: str, decimal: str) -> str:
    """With its number written plainly."""
    match = re.match(r"[\d.,]+(?:[eE][+-]?\d+)?", value)
    try:
        return repr(to_number(match[0], decimal)) + value[match.end() :] if match else value
    except ValueError:
        return value


def _labels(header: list[list[str]], places: tuple[int, ...], settings: dict[str, str]) -> tuple[tuple[str, str], ...]:
    rows = [_at(places, row) for row in header[-2:]]
    if len(rows) == 2 and _has_units(rows[0]) and not _has_units(rows[1]) and all(rows[0]):
        rows.pop()  # the names carry the units, whatever stands below them
    units = [""] * len(places)
    if len(rows) == 2 and not "".join(rows[1]).strip("-=_"):
        rows.pop()  # a rule under the names
    if rows and (_is_units(rows[-1], alone=len(rows) == 1 or not all(rows[0][1:]))):
        units = [cell.strip("()[] ") for cell in rows.pop()]
    named = rows and all(rows[-1][1:]) and not any(re.search(r"[:=]\s*\d", cell) for cell in rows[-1])
    if named and len(places) > 1 and is_number(rows[-1][1]):
        rows[-1] = [rows[-1][0] if rows[-1][1] == "1" else ""] + [""] * (len(places) - 1)  # numbered, or a setting
    labels = [split_label(cell) for cell in rows[-1]] if named else [("", "")] * len(places)
    stated = [settings.get("vertical units", "")] * len(places)
    if len(places) > 1:
        stated[0] = settings.get("horizontal units", "")
    return tuple((name, own or unit or other) for (name, unit), own, other in zip(labels, units, stated, strict=True))


def _has_units(row: list[str]) -> bool:
    return any(seconds_in(unit) or volts_in(unit) for _, unit in map(split_label, row))


def _is_units(row: list[str], alone: bool) -> bool:
    """Under a row of names one known unit is enough; with none above, all must be known."""
    known = [
        bool(seconds_in(cell) or volts_in(cell) or re.fullmatch(r"[(\[].*[)\]]", cell) or cell.lower() == "sequence")
        for cell in row
        if cell
    ]
    return bool(known) and (all(known) if alone else any(known))
