"""Files of named arrays: NPY, NPZ, MAT, HDF5 and TDMS. Nothing is ever unpickled."""

import logging
import math
import subprocess
import sys
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ...controller.errors import InputError
from .trace import FEWEST_SAMPLES, Column, refuse_size, truncated
from .units import split_label, stated_rate

_MOST_CHANNELS = 64  # in one matrix


def npy_columns(path: Path) -> list[Column]:
    with path.open("rb") as file:
        _check_npy(file, path.stat().st_size)
    return list(_columns("", np.load(path, allow_pickle=False), {}, None))


def npz_columns(path: Path) -> list[Column]:
    arrays, refusal = {}, None
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if not members and archive.infolist():
            raise InputError("is a ZIP archive or a spreadsheet, not NPZ; unpack it, or save it as CSV")
        refuse_size(sum(member.file_size for member in members) // 16)
        for member in members:
            with archive.open(member) as file:
                try:
                    _check_npy(file, member.file_size)
                except _PickledError as error:
                    refusal = error
                    continue
                file.seek(0)
                arrays[member.filename[:-4]] = np.lib.format.read_array(file, allow_pickle=False)
    columns = list(_walk(arrays, "", None))
    if refusal and not columns:
        raise refusal
    return columns


class _PickledError(InputError):
    pass


def _check_npy(file: Any, size: int) -> None:
    old = np.lib.format.read_magic(file) == (1, 0)
    shape, _, kind = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(file)
    if kind.hasobject:
        raise _PickledError("holds pickled Python objects, which could run code; save plain arrays of numbers")
    held, stated = (size - file.tell()) // max(1, kind.itemsize), math.prod(shape)
    if held < stated:
        raise truncated(f"it holds {held:,} of the {stated:,} values that its header states")
    refuse_size(stated // 2)


def mat_columns(path: Path) -> list[Column]:
    """Up to version 7. Version 7.3 is HDF5."""
    from scipy.io import loadmat, whosmat

    refuse_size(sum(math.prod(shape) for _, shape, _ in whosmat(path, appendmat=False)) // 2)
    # SciPy's reader crashes its process on some damaged files, so another process goes first.
    trial = "import sys, scipy.io; scipy.io.loadmat(sys.argv[1], appendmat=False)"
    if subprocess.run([sys.executable, "-P", "-c", trial, path], capture_output=True).returncode not in (0, 1):
        raise InputError("is damaged: SciPy crashes on it; copy or save it again")
    return list(_walk(loadmat(path, appendmat=False, simplify_cells=True), "", None))


def hdf5_columns(file: Any) -> list[Column]:
    """From an open file. Links to other files are not followed."""
    import h5py

    def contents(group: Any, depth: int) -> dict[str, Any]:
        found = _attributes(group)
        for name in group:
            if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
                continue
            item = group[name]
            if isinstance(item, h5py.Group):
                if item.id not in seen and depth < 16:
                    seen.add(item.id)
                    found[name] = contents(item, depth + 1)
            elif isinstance(item, h5py.Dataset) and item.size:
                text = _attributes(item).get("MATLAB_class") in ("char", "logical")
                if not (text or item.external or item.is_virtual):
                    found[name] = item
        return found

    seen = {file.id}
    return list(_walk(contents(file, 0), "", None))


def tdms_columns(path: Path, stack: ExitStack) -> list[Column]:
    from nptdms import TdmsFile
    from nptdms.log import log_manager

    log_manager.set_level(logging.ERROR)  # it would print what the messages below say
    file = TdmsFile.open(stack.enter_context(path.open("rb")))
    if file.file_status.incomplete_final_segment or _tdms_end(path) != path.stat().st_size:
        raise truncated("its last TDMS segment is incomplete")
    columns = []
    for group in file.groups():
        for channel in group.channels():
            if channel.dtype.kind in "iuf":
                sources = channel.properties, group.properties, file.properties
                rate = next(filter(None, (stated_rate(source.items()) for source in sources)), None)
                if channel.properties.get("wf_increment") == 1:  # LabVIEW's default, where no rate was set
                    rate = None
                name, unit = split_label(channel.name)
                name = f"{group.name}/{name}" if len(file.groups()) > 1 else name
                unit = str(channel.properties.get("unit_string", unit))
                columns.append(Column(name, len(channel), channel.read_data, unit, rate))
    return columns


def _tdms_end(path: Path) -> int:
    """Where the chain of segments ends. npTDMS passes over a file cut inside a segment's header."""
    end = 0
    with path.open("rb") as file:
        while len(lead_in := file.read(28)) == 28 and end < 1 << 60:
            end += 28 + int.from_bytes(lead_in[12:20], "big" if lead_in[4] & 64 else "little")
            file.seek(min(end, path.stat().st_size))
    return end


def _attributes(item: Any) -> dict[str, Any]:
    """The single numbers and texts among an HDF5 object's attributes."""
    values = {name: np.asarray(value) for name, value in getattr(item, "attrs", {}).items()}
    single = {name: value.item() for name, value in values.items() if value.size == 1}
    return {
        name: value.decode("utf-8", "replace") if isinstance(value, bytes) else value for name, value in single.items()
    }


def _walk(items: Mapping[str, Any], prefix: str, rate: float | None) -> Iterator[Column]:
    """The columns in a tree of names. A rate stated in a group holds for all below it, and beside it."""
    rate = stated_rate(_settings(items, 0)) or rate or stated_rate(_settings(items, 2))
    for name, item in items.items():
        if isinstance(item, Mapping):
            yield from _walk(item, f"{prefix}{name}/", rate)
        elif isinstance(item, list):
            yield from _walk({str(k + 1): part for k, part in enumerate(item)}, f"{prefix}{name}/", rate)
        elif hasattr(item, "shape"):
            yield from _columns(prefix + name, item, _attributes(item), rate)


def _settings(items: Mapping[str, Any], depth: int) -> Iterator[tuple[str, Any]]:
    for name, item in items.items():
        if isinstance(item, Mapping):
            yield from _settings(item, depth - 1) if depth else ()
        elif isinstance(item, str | int | float):
            yield name, item
        elif getattr(item, "size", 0) == 1 and item.dtype.kind in "iufU":
            unit = _unit(_attributes(item))
            yield f"{name} ({unit})" if unit else name, np.asarray(item[()]).item()


def _unit(attributes: Mapping[str, Any]) -> str:
    return next((str(value) for key, value in attributes.items() if key.lower() in ("unit", "units")), "")


def _columns(label: str, array: Any, attributes: Mapping[str, Any], rate: float | None) -> Iterator[Column]:
    """Time runs along the longest axis."""
    shape = array.shape
    if not shape or max(shape) < 2:
        return
    along = int(np.argmax(shape))
    length, width = shape[along], math.prod(shape) // shape[along]
    name, unit = split_label(label)
    unit, rate = _unit(attributes) or unit, stated_rate(attributes.items()) or rate
    if array.dtype.names and width == 1 and array.dtype.names != ("real", "imag"):
        refuse_size(length)
        for field in array.dtype.names:
            yield from _columns(f"{name}/{field}".lstrip("/"), array[field], attributes, rate)
    elif array.dtype.kind in "iuf":
        if width > _MOST_CHANNELS and length >= FEWEST_SAMPLES:
            return
        across = (*shape[:along], *shape[along + 1 :])
        for k, place in enumerate(np.ndindex(across)):
            index = (*place[:along], slice(None), *place[along:])
            own = f"{name}/{k + 1}" if name and width > 1 else name
            yield Column(own, length, lambda index=index: array[index], unit, rate)
