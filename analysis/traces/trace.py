"""A recording, and the columns from which every reader builds one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ...controller.compiled import Array
from ...controller.errors import InputError

FEWEST_SAMPLES, MOST_SAMPLES = 32, 200_000_000  # in a channel


@dataclass(frozen=True)
class Trace:
    """One or two evenly sampled channels.

    Attributes:
        rate: samples per second.
        channels: the names of those read, out of all that are `available` in the file.
        units: "V" for any multiple of the volt, which is scaled away; else as the file has it, or "".
        stretches: runs of consecutive samples, each of shape (sample, channel).
    """

    name: str
    rate: float
    channels: tuple[str, ...]
    available: tuple[str, ...]
    units: tuple[str, ...]
    stretches: tuple[Array, ...]
    warnings: tuple[str, ...] = ()

    @property
    def samples(self) -> int:
        return sum(map(len, self.stretches))


@dataclass(frozen=True)
class Column:
    """A series in a file: a channel, or a time axis. It is loaded only if it is needed.

    `name` is "" where the file gives none, `rate` is what the file states, and `stretches` are the lengths of the
    separate runs that it holds, if there are several. `empty_line` is the first of a text's lines that may stand for a
    lost sample, or 0.
    """

    name: str
    length: int
    load: Callable[[], Any]
    unit: str = ""
    rate: float | None = None
    stretches: tuple[int, ...] = ()
    empty_line: int = 0


def refuse_size(samples: int) -> None:
    if samples > MOST_SAMPLES:
        raise InputError(f"holds {samples:,} samples, over the limit of {MOST_SAMPLES:,}; save a shorter part")


def truncated(detail: str) -> InputError:
    return InputError(f"is truncated: {detail}; copy or save it again")
