"""Where commands put their results, without losing earlier ones."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from . import output


def unused(path: Path) -> Path:
    """`path` or, if it is taken, the first free one of its stem with -2, -3 and so on."""
    names = (path.with_stem(f"{path.stem}-{number}") if number > 1 else path for number in count(1))
    return next(name for name in names if not name.exists())


@contextmanager
def new_record(path: Path) -> Iterator[Path]:
    """Where to write the record `path`. An earlier one keeps its name until the block ends well, then steps aside."""
    if not path.is_file():
        yield path
        return
    yield (unfinished := unused(path.with_stem(f"{path.stem}-unfinished")))
    earlier = path.rename(unused(path.with_stem(f"{path.stem}-earlier")))
    unfinished.rename(path)
    output.warn([f"{path} held an earlier run, which is now {earlier.name}"])
