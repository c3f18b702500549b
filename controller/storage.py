"""Files: atomic writes, and dataclasses in versioned, checksummed HDF5."""

import dataclasses
import hashlib
import os
import secrets
import types
import typing
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from .errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]
T = TypeVar("T")
_MOST_BYTES = 1 << 30


class Entry(NamedTuple):
    """A stored array or text, with its unit and meaning."""

    value: Any
    unit: str
    meaning: str


class Format(NamedTuple):
    """A kind of HDF5 file: its name in the file and in messages, its version, and how a user makes a new one."""

    name: str
    version: int
    remake: str


def stored(unit: str, meaning: str) -> Any:
    """A dataclass field that files hold with this unit and meaning."""
    return dataclasses.field(metadata={"unit": unit, "meaning": meaning})


def nested() -> Any:
    """A dataclass field that holds another dataclass, which files hold as a group."""
    return dataclasses.field(metadata={"nested": True})


def flatten(instance: Any, prefix: str = "") -> dict[str, Entry]:
    """The stored fields of a dataclass, and of those nested in it, by slash-separated name."""
    entries = {}
    for field in dataclasses.fields(instance):
        value = getattr(instance, field.name)
        if dataclasses.is_dataclass(value):
            entries |= flatten(value, f"{prefix}{field.name}/") if field.metadata.get("nested", True) else {}
        elif field.metadata and value is not None:
            plain = "\n".join(value) if isinstance(value, tuple) else value
            entries[prefix + field.name] = Entry(plain, field.metadata["unit"], field.metadata["meaning"])
    return entries


def unflatten(kind: type[T], values: Mapping[str, Any], prefix: str = "", **given: Any) -> T:
    """The inverse of `flatten`. Raises KeyError for a missing field that may not be None."""
    for name, hint in typing.get_type_hints(kind).items():
        if name in given:
            continue
        options = typing.get_args(hint) if typing.get_origin(hint) in (types.UnionType, typing.Union) else (hint,)
        key, first = prefix + name, options[0]
        if len(options) > 1 and not any(other == key or other.startswith(key + "/") for other in values):
            given[name] = None
        elif isinstance(first, type) and dataclasses.is_dataclass(first):
            given[name] = unflatten(first, values, key + "/")
        elif typing.get_origin(first) is tuple:
            given[name] = tuple(values[key].splitlines())
        else:
            given[name] = first(values[key]) if first in (int, float, bool, str) else values[key]
    return kind(**given)


def checksum(values: Mapping[str, Any]) -> str:
    """SHA-256 over the names, types, shapes and little-endian contents, in the order of the names."""
    digest = hashlib.sha256()
    for name, value in sorted(values.items()):
        array = np.frombuffer(value.encode(), np.uint8) if isinstance(value, str) else np.asarray(value)
        array = array.astype(array.dtype.newbyteorder("<"), copy=False)
        digest.update(f"{name} {array.dtype.str} {list(array.shape)}\n".encode())
        digest.update(array.tobytes())
    return digest.hexdigest()


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A temporary path that takes the place of `path` once the block ends well, and is otherwise removed."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise InputError(f"{path}: is not a plain file; give a file's name")
    temporary = target.with_name(f".{target.stem[:64]}.{secrets.token_hex(4)}.partial{target.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield temporary
            with temporary.open("r+b") as file:
                os.fsync(file.fileno())
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error)
        raise InputError(f"{path}: cannot be written ({reason}); choose another place, or free some space") from None


def refuse_to_overwrite(source: PathLike, target: PathLike) -> None:
    """Keep a command's output from replacing its own input."""
    if Path(source).is_file() and Path(target).is_file() and Path(source).samefile(target):
        raise InputError(f"{target}: is the input, and would be lost; choose another name for the output")


def stamp(group: Any, kind: Format) -> None:
    """Mark an HDF5 file or group with its format."""
    from importlib.metadata import version

    group.attrs.update(format=f"levitangle: {kind.name}", version=kind.version, written_by=version("levitangle"))


def check_format(group: Any, kind: Format) -> None:
    """Refuse a file or group of another format, or of a later version."""
    found = str(group.attrs.get("format", "other data")).removeprefix("levitangle: ")
    if found != kind.name:
        raise InputError(f"holds {found[:40]}, not {kind.name}; check the path, or {kind.remake}")
    if int(group.attrs["version"]) > kind.version:
        raise InputError(f"has format version {group.attrs['version']}, newer than {kind.version}; upgrade levitangle")


def write_entries(group: Any, kind: Format, entries: Mapping[str, Entry]) -> None:
    """Fill an HDF5 file or group."""
    stamp(group, kind)
    for name, (value, unit, meaning) in entries.items():
        packed = {"compression": "gzip", "shuffle": True} if np.size(value) > 256 else {}
        group.create_dataset(name, data=value, **packed).attrs.update(unit=unit, meaning=meaning)
    group.attrs["sha256"] = checksum({name: entry.value for name, entry in entries.items()})


@contextmanager
def reading(path: PathLike, kind: Format) -> Iterator[Any]:
    """An open HDF5 file. Any damage met in the block becomes an `InputError`."""
    import h5py

    if not Path(path).is_file():
        raise InputError(f"{path}: no such file; check the path, or {kind.remake}")
    try:
        with h5py.File(path, "r") as file:
            yield file
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError):
        raise InputError(
            f"{path}: is truncated or damaged, or does not hold {kind.name}; copy it again, or {kind.remake}"
        ) from None


def read_entries(group: Any, kind: Format) -> dict[str, Any]:
    """What `write_entries` wrote, checked."""
    import h5py

    check_format(group, kind)
    names: list[str] = []
    group.visit(names.append)
    datasets = {name: group[name] for name in names if isinstance(group[name], h5py.Dataset)}
    if sum(item.nbytes for item in datasets.values()) > _MOST_BYTES:
        raise InputError(f"claims to hold over 1 GB of {kind.name}; it is damaged, so {kind.remake}")
    values = {name: item.asstr()[()] if item.dtype.kind == "O" else item[()] for name, item in datasets.items()}
    if checksum(values) != group.attrs["sha256"]:
        raise InputError(f"fails its checksum, so it was damaged or edited; copy it again, or {kind.remake}")
    return values
