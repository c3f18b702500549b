"""Where commands put their results, without losing earlier ones."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

from . import output

_MADE_FROM_A_RECORD = ("figure.png", "summary.json", "certificate.pdf")


def unused(path: Path, *beside: str) -> Path:
    """`path`, or the first of its stem with -2, -3 and so on, that is free; also with each suffix in `beside`."""
    names = (path.with_stem(f"{path.stem}-{number}") if number > 1 else path for number in count(1))
    return next(name for name in names if not any(one.exists() for one in (name, *map(name.with_suffix, beside))))


@contextmanager
def new_record(path: Path) -> Iterator[Path]:
    """Where to write the record `path`. An earlier run stays until the block ends well, then moves to a subfolder."""
    if not path.is_file():
        yield path
        return
    unfinished = unused(path.with_stem(f"{path.stem}-unfinished"))
    try:
        yield unfinished
    except BaseException:
        if unfinished.exists():
            output.warn([f"this run's data are in {unfinished}; {path.name} is still the earlier run's"])
        raise
    (earlier := unused(path.with_name("earlier"))).mkdir()
    for name in (path.name, *_MADE_FROM_A_RECORD):
        if path.with_name(name).is_file():
            path.with_name(name).rename(earlier / name)
    unfinished.rename(path)
    output.warn([f"{path.parent} held an earlier run, which is now in {earlier}"])


def new_folder(chosen: Path | None, stem: str) -> Path:
    """The folder for a command's files: the chosen one, or the first of stem-1, stem-2, ... that is free."""
    from ..controller.errors import InputError

    folder = chosen or next(path for path in (Path(f"{stem}-{n}") for n in count(1)) if not path.exists())
    if not next(path for path in (folder, *folder.absolute().parents) if path.exists()).is_dir():
        raise InputError(f"{folder}: is a file, or lies in one; give --out a folder")
    return folder


def write_summary(report: dict[str, Any], path: Path) -> None:
    from ..controller.storage import replacing

    with replacing(path) as temporary:
        temporary.write_text(output.to_json(report) + "\n", encoding="ascii")
