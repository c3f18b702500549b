"""What `calibrate` and `replay` share: the options that say how to read a file, and names for their own files."""

from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from . import output

if TYPE_CHECKING:
    from ..analysis.traces import Trace

FilesArgument = Annotated[
    list[Path], typer.Argument(metavar="FILE...", help="A run's record, or LeCroy, TDMS, HDF5, MAT, NPY, NPZ or CSV.")
]
RateOption = Annotated[
    str | None, typer.Option(metavar="R", help='Samples per second, such as "2.5 MHz".  [default: from the file]')
]
ChannelsOption = Annotated[
    str | None, typer.Option(metavar="A[,B]", help="Names, or numbers from 1.  [default: the first two]")
]
DecimalOption = Annotated[str | None, typer.Option(metavar="MARK", help='"." or ",", if a CSV file leaves it open.')]
SideBySideOption = Annotated[
    bool, typer.Option("--side-by-side", help="Two files are two channels, not one recording after another.")
]


def read(files: list[Path], rate: str | None, channels: str | None, decimal: str | None, side_by_side: bool) -> "Trace":
    """Read with progress, and pass on the warnings."""
    from ..analysis.traces import read_traces
    from ..analysis.traces.units import parse_rate
    from ..controller.errors import InputError

    if decimal not in (None, ".", ","):
        raise InputError(f'--decimal: must be "." or ",", not {decimal[:20]!r}')
    wanted = [name for name in (channels or "").split(",") if name.strip()]
    with output.progress("Reading"):
        trace = read_traces(files, None if rate is None else parse_rate(rate), wanted, decimal, side_by_side)
    output.warn(trace.warnings)
    return trace


def trace_report(trace: "Trace") -> dict[str, Any]:
    return {
        "rate_hz": trace.rate,
        "samples": trace.samples,
        "channels": trace.channels,
        "available_channels": trace.available,
        "units": trace.units,
    }


def free_name(stem: str, *suffixes: str) -> str:
    """The first of stem, stem-2, ... that no file here has with any of these suffixes."""
    names = (stem if n == 1 else f"{stem}-{n}" for n in count(1))
    return next(name for name in names if not any(Path(name + suffix).exists() for suffix in suffixes))
