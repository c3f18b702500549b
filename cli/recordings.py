"""What `calibrate`, `replay` and `certify` share: finding and reading their input, and naming their output."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from . import output
from .files import unused

if TYPE_CHECKING:
    from ..analysis.traces import Trace
    from ..controller.lab.schema import Lab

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


def record_in(path: Path) -> Path:
    """The folder of a run, or of a live recording, stands for its record."""
    from ..analysis import record

    return record.record_in(path, note=lambda text: output.warn([text]))


def starting_lab(own: "Lab", lab: str | None, overrides: list[str]) -> "Lab":
    """The named lab file, or else a record's `own`."""
    from ..controller.lab.load import load_lab, parse_lab

    return parse_lab(own.text, own.name, overrides) if lab is None else load_lab(lab, overrides)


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


def lab_and_figure(
    out: Path | None, name: str, inputs: list[Path], force: bool, figure_only: bool = False
) -> tuple[Path, Path]:
    """Where `calibrate` writes: `out`, or a new file called after `name`; and beside it. Only `force` replaces any."""
    from ..controller.errors import InputError
    from ..controller.storage import refuse_to_overwrite

    stem = re.sub(r"-calibrated(-\d+)?$", "", re.sub(r"[^\w.-]", "_", name))[:100]
    lab = out or unused(Path(f"{stem}-calibrated.toml"), ".png")
    if lab.is_dir() or (lab.suffix.lower() == ".png" and not figure_only):
        raise InputError(f"{lab}: cannot be the lab file; give -o a name such as lab.toml")
    figure = lab.with_suffix(".png")
    for path in (figure,) if figure_only else (lab, figure):
        for file in inputs:
            refuse_to_overwrite(file, path)
        if path.exists() and not force:
            raise InputError(f"{path}: already exists; choose another name with -o, or pass --force to replace it")
    return lab, figure
