"""`sweep`: maps of the ideal loop."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from . import output
from .files import unused
from .options import JsonOption, LabArgument, SetOption

if TYPE_CHECKING:
    from ..analysis.sweeps import Sweep

_NOT_IN_THE_IDEAL_LOOP = (
    "loop.",
    "converters.",
    "stray.",
    "drives.",
    "redpitaya.",
    "detectors.bandwidth",
    "actuators.limit",
)


class Only(StrEnum):
    CONDITIONAL = "conditional"


def sweep(
    lab: LabArgument,
    vary: Annotated[
        list[str],
        typer.Option(
            metavar='"KEY=START:STOP:COUNT UNIT"',
            help='An axis, as in "coupling.g1=0:0.1:50 Omega0"; both ends are included. End it with '
            "`log` for equal ratios. Give one to three, with at most 1,000,000 points in all.",
        ),
    ],
    only: Annotated[Only | None, typer.Option(help="Leave out the feedback, which takes most of the time.")] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            "--out", "-o", help="A .h5 or .csv file; the figure goes beside it.  [default: a new LAB-sweep.h5]"
        ),
    ] = None,
    workers: Annotated[int | None, typer.Option(help="The most processes to use.  [default: one a core]")] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster, such as tcp://HOST:8786.")
    ] = None,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Map the ideal loop's entanglement over keys of the lab file.

    After an interruption, the same command resumes.
    """
    from ..analysis.sweeps import sweep as run

    if out is None or out.is_dir() or not out.suffix:
        out = unused((out or Path()) / f"{Path(lab).stem}-sweep.h5")  # an interrupted sweep has no file yet
    with output.progress("Sweeping") as progress:
        result = run(
            lab,
            vary,
            overrides=overrides or (),
            only="conditional" if only else None,
            out=out,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
    from ..analysis import figures
    from ..analysis.sweeps.figure import sweep_figure

    files = [out, out.with_suffix(".png")]
    figures.save(sweep_figure(result), files[1])
    warnings = _warnings(result)
    output.warn(warnings)
    if as_json:
        output.print_json(_report(result) | {"warnings": warnings, "files": files})
    else:
        _print_summary(result)
        output.say("Wrote " + ", ".join(map(str, files)))


def _warnings(result: "Sweep") -> list[str]:
    warnings = []
    for key in (axis.key for axis in result.axes):
        if key.startswith(_NOT_IN_THE_IDEAL_LOOP):
            warnings.append(f"{key} has no effect on the ideal loop; `levitangle design --set` shows what it does")
        elif result.unconditional is None and key.startswith("regulator."):
            warnings.append(f"{key} has no effect on the conditional state; drop --only")
    if result.failures:
        indices, reason = next(iter(result.failures.items()))
        warnings.append(
            f"{len(result.failures):,} of {result.conditional.mean.size:,} points are marked as having no solution. "
            f"The first is at {_place(result, indices)} ({reason})"
        )
    return warnings


def _report(result: "Sweep") -> dict[str, Any]:
    return {
        "lab": result.name,
        "axes": [vars(axis) for axis in result.axes],
        **{name: vars(found) for name, found in result.maps.items()},
        **({} if result.force_rms is None else {"force_rms": result.force_rms}),
        "failures": [{"index": indices, "reason": reason} for indices, reason in result.failures.items()],
        "resumed": result.resumed,
    }


def _print_summary(result: "Sweep") -> None:
    import numpy as np

    resumed = f", {result.resumed:,} of them from the interrupted run" if result.resumed else ""
    output.say(f"{result.name}: {result.conditional.mean.size:,} points of the ideal loop{resumed}")
    rows = []
    for name, found in result.maps.items():
        if not np.isnan(found.mean).all():
            best = np.unravel_index(np.nanargmax(found.mean), found.mean.shape)
            rows.append([name, f"{(found.mean > 0).sum():,}", f"{found.mean[best]:+.4f}", _place(result, best)])
    output.print_table(["", "entangled points", "best mean E_N", "at"], rows)


def _place(result: "Sweep", indices: tuple[Any, ...]) -> str:
    pairs = zip(result.axes, indices, strict=True)
    return ", ".join(f"{axis.key} = {axis.values[index]:.6g} {axis.unit}".rstrip() for axis, index in pairs)
