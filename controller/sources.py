"""A fingerprint of the source that a module rests on, for the cache of compiled code."""

import hashlib
import re
from functools import cache
from pathlib import Path

_RELATIVE_IMPORT = re.compile(rb"^from (\.+)([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def source_digest(module: Path) -> str:
    """Changes with `module`, and with any file that it reaches through relative imports."""
    reached, waiting = set(), [module]
    while waiting:
        if (path := waiting.pop()) not in reached:
            reached.add(path)
            waiting += _read(path)[1]
    return hashlib.sha256(b"".join(sorted(_read(path)[0] for path in reached))).hexdigest()


@cache
def _read(module: Path) -> tuple[bytes, list[Path]]:
    """A file's own hash, and the files that it imports."""
    text, imported = module.read_bytes(), []
    for dots, parent, names in _RELATIVE_IMPORT.findall(text):
        base = module.parents[len(dots) - 1].joinpath(*parent.decode().split("."))
        if base.is_dir():  # each name is a module in that package, or comes from its __init__
            files = (base / f"{name}.py" for name in re.findall(r"(\w+)(?: as \w+)?", names.decode()))
            imported += [file if file.is_file() else base / "__init__.py" for file in files]
        else:
            imported.append(base.with_suffix(".py"))
    return hashlib.sha256(text).digest(), [file for file in imported if file.is_file()]
