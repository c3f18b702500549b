"""`run`: design, close the loop, and compare."""

from enum import StrEnum
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from . import output
from .options import JsonOption, LabArgument, PlantSetOption, SeedOption, SetOption, seconds
from .summary import design_report, designed, print_summary, run_report

if TYPE_CHECKING:
    from ..controller import GainTables
    from ..sim.engine import Engine


class Backend(StrEnum):
    SIM = "sim"
    FIXED = "fixed"
    RTL = "rtl"


def run(
    lab: LabArgument = "paper-attractive",
    backend: Annotated[
        Backend, typer.Option(help="sim: floating point. fixed: the FPGA's arithmetic. rtl: the gateware itself.")
    ] = Backend.SIM,
    duration: Annotated[
        str | None, typer.Option(metavar="T", help='Such as "200 ms", or seconds.  [default: 30,000 trap periods]')
    ] = None,
    seed: SeedOption = 0,
    out: Annotated[
        Path | None,
        typer.Option("--out", "-o", metavar="DIR", help="For the record and figure.  [default: a new run-N]"),
    ] = None,
    overrides: SetOption = None,
    plant: PlantSetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Close the loop, and measure the entanglement."""
    from ..analysis import figures
    from ..analysis.run_figure import run_figure
    from ..controller.storage import replacing
    from ..sim import simulate

    time = seconds(duration, "--duration")
    tables = designed(lab, overrides)
    out = out or next(path for path in (Path(f"run-{n}") for n in count(1)) if not path.exists())
    record, figure, summary = files = [out / name for name in ("record.h5", "figure.png", "summary.json")]
    with output.progress("Running") as progress:
        engine = _engine(backend, tables)
        result = simulate(tables, time, seed=seed, plant=plant or (), record=record, engine=engine, progress=progress)
    output.warn(result.warnings)

    report = design_report(tables) | run_report(result) | {"backend": backend, "plant": plant or [], "files": files}
    report["warnings"] += result.warnings
    figures.save(run_figure(tables, result.unconditional, result.spectra), figure)
    with replacing(summary) as temporary:
        temporary.write_text(output.to_json(report) + "\n", encoding="ascii")
    if as_json:
        output.print_json(report)
    else:
        print_summary(tables, result)
        output.say("Wrote " + ", ".join(map(str, files)))


def _engine(backend: Backend, tables: "GainTables") -> "Engine | None":
    if backend is Backend.FIXED:
        from ..sim.fixed_engine import FixedEngine

        return FixedEngine(tables)
    if backend is Backend.RTL:
        from ..sim.rtl_engine import RtlEngine

        return RtlEngine(tables)
    return None
