"""`certify`: from a run's record to a verdict."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from . import output
from .options import JsonOption, SetOption
from .recordings import record_in, starting_lab


class Claim(StrEnum):
    PEAK = "peak"
    MEAN = "mean"


def certify(
    record: Annotated[Path, typer.Argument(metavar="RECORD", help="The record.h5 of a run, or its folder.")],
    lab: Annotated[
        str | None, typer.Option(metavar="LAB", help="The model to test.  [default: the lab file that ran]")
    ] = None,
    calibrations: Annotated[
        list[Path] | None,
        typer.Option("--calibration", metavar="RECORD", help="Another record of the unchanged plant; may be repeated."),
    ] = None,
    confidence: Annotated[float, typer.Option(min=0.5, max=1, metavar="P", help="One-sided.")] = 0.95,
    claim: Annotated[Claim, typer.Option(help="E_N above zero at some phase, or on average.")] = Claim.PEAK,
    noise_correlation: Annotated[
        float,
        typer.Option(
            min=0.001, max=1, metavar="R", help="How far the particles' force noises may be correlated; 1 for any."
        ),
    ] = 0.01,
    out: Annotated[
        Path | None,
        typer.Option("--out", "-o", metavar="FILE", help="The figure.  [default: certificate.pdf beside the record]"),
    ] = None,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Test the model on a run's record, and say whether the record shows entanglement.

    The exit status is 0 for `entangled`, and 1 for `not shown` or `model rejected`.
    """
    from matplotlib.backend_bases import FigureCanvasBase

    from ..analysis import figures
    from ..analysis.certificate import certify as judge
    from ..analysis.record import load_record

    record = record_in(record)
    out = out or record.with_name("certificate.pdf" if record.stem == "record" else f"{record.stem}-certificate.pdf")
    if out.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise typer.BadParameter("give the figure a name that ends in .pdf, .svg or .png", param_hint="--out")
    run, others = load_record(record), [record_in(path) for path in calibrations or ()]
    model = starting_lab(run.tables.lab, lab, overrides or [])
    with output.progress("Fitting") as progress:
        stated: dict[str, Any] = {
            "claim": claim.value,
            "confidence": confidence,
            "noise_correlation": noise_correlation,
        }
        found = judge(run, lab=model, calibrations=others, progress=progress, **stated)
    if not as_json:
        _print(found.report())
    figures.save(found.figure(), out)
    if as_json:
        output.print_json(found.report() | {"files": [out]})
    else:
        output.say(f"Wrote {out}")
    raise typer.Exit(0 if found.verdict == "entangled" else 1)


def _print(report: dict[str, Any]) -> None:
    from ..analysis.certificate.checks import THRESHOLD

    rows = [
        [test["name"], f"{test['p_value']:.2g}", "passed" if test["passed"] else "FAILED", test["finding"]]
        for test in report["tests"]
    ]
    output.print_table(["test", "p", f"p > {THRESHOLD:.2g}", ""], rows)
    output.say()
    if report["mean"] is not None:
        sure, cells = (
            f"({100 * report['confidence']:.10g}%)",
            ("{value:+.3f} +- {error:.3f}", "{lower:+.3f}", "{upper:+.3f}"),
        )
        rows = [[name, *(cell.format(**report[name]) for cell in cells)] for name in ("mean", "peak")]
        output.print_table(["E_N", "estimate", f"at least {sure}", f"at most {sure}"], rows)
        parts = ", ".join(f"{name.replace('_', ' ')} {size:.2g}" for name, size in report["budget"].items())
        output.say(f"The mean's standard error: {parts}. The peak is less a bias of {report['peak']['bias']:.2g}.")
        for note in report["notes"]:
            output.say(note)
        output.say()
    output.say(f"{report['verdict']}: {report['reason']}")
