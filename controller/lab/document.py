"""The lab file as text: finding it, decoding it, and changing a key while keeping the comments."""

import codecs
import copy
import difflib
import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from importlib import resources
from pathlib import Path
from typing import Any, TypeAlias

from ..errors import InputError
from .schema import SECTIONS, known_keys, unknown_key

Overrides: TypeAlias = Mapping[str, Any] | Iterable[str]
"""Dotted keys with their values, as a mapping or as texts "section.key=value". None removes a key."""

DEFAULT_PRESET = "paper-attractive"
_MOST_BYTES = 1 << 20
_ABSURD = re.compile(r"""(?:\. *[\w"'-]+ *){32}|\w{1000}""")  # tomllib takes gigabytes over a key of many parts
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def presets() -> dict[str, Any]:
    """The shipped lab files, by name."""
    files = sorted(resources.files("levitangle.lab_configs").iterdir(), key=lambda file: file.name)
    return {file.name.removesuffix(".toml"): file for file in files if file.name.endswith(".toml")}


def read(source: str | os.PathLike[str]) -> tuple[str, str]:
    """The name and text of a lab file or, where there is no such file, of a preset."""
    path, shipped = Path(source), presets()
    try:
        if str(source) in shipped and not path.is_file():
            return str(source), shipped[str(source)].read_text(encoding="utf-8")
        with path.open("rb") as file:
            content = file.read(_MOST_BYTES + 1)
    except FileNotFoundError:
        near = difflib.get_close_matches(str(source), shipped, n=1)
        fix = f"did you mean {near[0]}?" if near else f"give a lab file's path, or one of {', '.join(shipped)}"
        raise InputError(f"{source}: no such file or preset; {fix}") from None
    except OSError as error:
        raise InputError(f"{source}: cannot be read ({error.strerror}); give a lab file's path") from None
    text = decode(content)
    if "\0" in text or len(content) > _MOST_BYTES:
        raise InputError(f"{source}: is not a lab file, which is TOML text of under 1 MB; check the path")
    return path.stem, text


def decode(content: bytes) -> str:
    """Text from any of the encodings that editors save, with plain line ends.

    Windows code pages agree on the two signs that matter, the micro and the degree.
    """
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and content.count(0) > len(content) / 4:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = content.decode(encoding or "cp1252", errors="replace")
    return re.sub("\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a")).replace("\xa0", " ")


def parse(text: str) -> dict[str, Any]:
    """The TOML in `text`."""
    if absurd := _ABSURD.search(text):
        line = text.count("\n", 0, absurd.start()) + 1
        raise InputError(f"line {line} holds a key of over 32 parts, or a word of 1,000 characters; shorten it")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.rstrip("\n").split("\n")[: int(place[1]) if place else None][-1].strip()
        if re.search("passw|@", line, re.IGNORECASE):  # never repeat what may be a password
            line = re.split(r"[^\w.]", line)[0] + " = ..."
        fix = 'write key = "1.5 unit", with straight quotes and a decimal point'
        if re.search("overwrite|twice", str(error)):
            fix = "remove the repeated one"
        raise InputError(f"not valid TOML at `{line[:80]}`: {str(error)[:120]}; {fix}") from None


def settings(overrides: Overrides) -> dict[str, Any]:
    """`overrides` as a mapping."""
    if isinstance(overrides, Mapping):
        return {str(key): _plain(value) for key, value in overrides.items()}
    result = {}
    for setting in [overrides] if isinstance(overrides, str) else overrides:
        key, _, written = (part.strip() for part in setting.partition("="))
        if not written:
            raise InputError(f'{setting[:80]!r} gives no value; write it like "coupling.g0=0.2 Omega0"')
        result.pop(key, None)  # a repeated key takes its turn anew, after any change to a part of it
        result[key] = None if written.lower() == "none" else _value(written)
    return result


def _plain(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return ["none" if item is None else _plain(item) for item in value]  # for one of two particles
    return value.tolist() if hasattr(value, "tolist") else value


def _value(written: str) -> Any:
    """A TOML value or, since shells eat quotes, bare text or a list of bare texts."""
    try:
        return parse(f"value = {written}")["value"]
    except InputError:
        if written.startswith("[") and written.endswith("]") and "[" not in written[1:]:
            return [_value(item.strip()) for item in written[1:-1].split(",")]
        return written


def assign(data: Any, key: str, value: Any) -> None:
    """Set a dotted key in parsed TOML. A number in the key counts from 1: a particle, or a table of a list."""
    name, *path = key.split(".")
    if name not in SECTIONS:
        raise InputError(unknown_key(name, list(SECTIONS)))
    if not path:
        if value is not None:
            raise InputError(f"{name}: is a section; name one of its keys, as in {name}.key=value")
        data.pop(name, None)
        return
    keys = known_keys(SECTIONS[name])
    if path[0] not in keys:
        raise InputError(unknown_key(f"{name}.{path[0]}", list(keys)))
    if name not in data:
        if value is None:
            return
        data[name] = {}
    node = data[name]
    for part, following in zip(path, [*path[1:], None], strict=True):
        place = _place(node, part, key)
        if following is None and value is None:
            if isinstance(node, list) and not isinstance(node[place], dict):
                node[place] = "none"  # one particle's value; the other keeps its place
            elif isinstance(node, list) or place in node:
                del node[place]
        elif following is None:
            node[place] = value
        else:
            if isinstance(node, dict) and place not in node:
                node[place] = _written_default(name, part, key)
            if following.isdecimal() and not isinstance(node[place], list):
                node[place] = [node[place]] * (1 if isinstance(node[place], dict) else 2)
            node = node[place]


def _written_default(section: str, name: str, key: str) -> Any:
    """What stands for a per-particle key that the file leaves out, so that one particle's value can be changed."""
    field = SECTIONS[section].model_fields.get(name)
    if field is None or field.default not in ((0.0, 0.0), (None, None)):
        raise InputError(f"{key}: the lab file has no {name} to change a part of; set it whole")
    return "none" if field.default[0] is None else 0


def _place(node: Any, part: str, key: str) -> Any:
    if isinstance(node, dict):
        return part
    if isinstance(node, list) and part.isdecimal() and len(part) < 9 and 1 <= int(part) <= len(node):
        return int(part) - 1
    raise InputError(f"{key}: has no part {part!r}; particles and listed tables count from 1")


def edited(text: str, changes: Mapping[str, Any]) -> str:
    """`text` with the dotted keys in `changes` set, and its comments kept.

    tomlkit loses or misplaces some changes to inline tables and dotted keys. So its text is read back, and if that is
    wrong the file is written anew, without the comments.
    """
    import tomlkit
    from tomlkit.exceptions import TOMLKitError

    data = parse(text)
    for key, value in changes.items():
        try:
            if value is not None:
                tomlkit.item(value).as_string().encode()
        except (TOMLKitError, TypeError, ValueError, RecursionError):
            raise InputError(f'{key}: cannot take {str(value)[:40]!r}; give a number, a "text" or a list') from None
        assign(data, key, copy.deepcopy(value))
    with suppress(TOMLKitError, TypeError, ValueError, LookupError):
        document = tomlkit.parse(text)
        for key, value in changes.items():
            assign(document, key, value)
        if parse(result := tomlkit.dumps(document)) == data:
            return result
    try:
        return tomlkit.dumps(data)
    except RecursionError:
        raise InputError("lists or tables are nested too deeply; see docs/lab-file.md for each key") from None
