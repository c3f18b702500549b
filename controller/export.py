"""Gain tables in the formats that other tools read. docs/formats.md describes each."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .periodic import grid
from .storage import Entry, replacing
from .tables import GainTables, entries


def export_npz(tables: GainTables, path: Path) -> list[Path]:
    """One array for each entry, with `_` for `/`; `units` pairs the names with their units. No pickles."""
    named = {name.replace("/", "_"): entry for name, entry in _entries(tables).items()}
    arrays: dict[str, Any] = {name: entry.value for name, entry in named.items()}
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez_compressed(file, units=np.array([(name, entry.unit) for name, entry in named.items()]), **arrays)
    return [path]


def export_mat(tables: GainTables, path: Path) -> list[Path]:
    """Nested structs, and a struct `units` of the same shape."""
    from scipy.io import savemat

    values: dict[str, Any] = {"units": {}}
    for name, entry in _entries(tables).items():
        *parents, leaf = name.split("/")
        # MATLAB's integer arithmetic rounds, so that even counts are safer as doubles.
        number = float(entry.value) if isinstance(entry.value, int) else entry.value
        for node, value in ((values, number), (values["units"], entry.unit)):
            for parent in parents:
                node = node.setdefault(parent, {})
            node[leaf] = value
    with replacing(path) as temporary, temporary.open("wb") as file:
        savemat(file, values, do_compression=True)
    return [path]


def export_csv(tables: GainTables, path: Path) -> list[Path]:
    """The periodic table at `path`, with the cooling table, the ideal loop and the constants beside it.

    They hold only numbers and fixed names, so that nothing from a lab file can act as a spreadsheet formula.
    """
    numbers = {name: entry for name, entry in _entries(tables).items() if not isinstance(entry.value, str)}
    tabulated = {name: entry for name, entry in numbers.items() if _by_phase(name, entry)}
    constants = [
        (label, repr(float(value)), entry.unit)
        for name, entry in numbers.items()
        if name not in tabulated and not np.iscomplexobj(entry.value)
        for label, value in zip(_labels(name, np.shape(entry.value)), np.ravel(entry.value), strict=True)
    ]
    written = []
    for suffix, groups in (("", ("periodic", "drive")), ("-cooling", ("cooling",)), ("-ideal", ("ideal",))):
        chosen = {name: entry for name, entry in tabulated.items() if name.split("/")[0] in groups}
        header = [
            f"{label} ({entry.unit})"
            for name, entry in chosen.items()
            for label in _labels(name.partition("/")[2], entry.value.shape[1:])
        ]
        columns = [entry.value.reshape(len(entry.value), -1) for entry in chosen.values()]
        rows = np.column_stack([grid(len(columns[0])), *columns])
        written.append(_write(path, suffix, ["phase (periods)", *header], (row.tolist() for row in rows)))
    constants.append(("checksum", f"sha256:{tables.checksum}", ""))
    return [*written, _write(path, "-constants", ["name", "value", "unit"], constants)]


def _entries(tables: GainTables) -> dict[str, Entry]:
    return entries(tables) | {"checksum": Entry(tables.checksum, "", "SHA-256 of the gain tables")}


def _by_phase(name: str, entry: Entry) -> bool:
    return np.ndim(entry.value) > 0 and not name.startswith("signals/") and not np.iscomplexobj(entry.value)


def _labels(name: str, shape: tuple[int, ...]) -> list[str]:
    """Indices count from 1."""
    return ["_".join([name.replace("/", "_"), *(str(i + 1) for i in index)]) for index in np.ndindex(shape)]


def _write(path: Path, suffix: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> Path:
    target = path.with_stem(path.stem + suffix)
    with replacing(target) as temporary, temporary.open("w", newline="", encoding="ascii") as file:
        writer = csv.writer(file)
        writer.writerow(header)
        writer.writerows(rows)
    return target
