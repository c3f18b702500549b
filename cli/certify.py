"""`certify`: from a run's record to a verdict."""

from dataclasses import asdict
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from . import output
from .options import JsonOption, SetOption

if TYPE_CHECKING:
    from ..analysis.certify import Certificate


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
        typer.Option("--with", metavar="RECORD", help="Another record of the unchanged plant, to narrow the interval."),
    ] = None,
    confidence: Annotated[float, typer.Option(help="One-sided.")] = 0.95,
    claim: Annotated[Claim, typer.Option(help="E_N above zero at some phase, or on average.")] = Claim.PEAK,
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
    from ..analysis.certify import certify as judge
    from ..analysis.certify.figure import certificate_figure
    from ..analysis.fit.experiment import Experiment
    from .fit import record_in, starting_lab

    record = record_in(record)
    out = out or record.with_name("certificate.pdf" if record.stem == "record" else f"{record.stem}-certificate.pdf")
    if out.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise typer.BadParameter("give the figure a name that ends in .pdf, .svg or .png", param_hint="--out")
    run = Experiment.load(record)
    with output.progress("Fitting") as progress:
        others = [record_in(path) for path in calibrations or ()]
        options: dict[str, Any] = {"confidence": confidence, "claim": claim.value, "progress": progress}
        certificate = judge(run, starting_lab(run, lab, overrides or []), calibrations=others, **options)
    if as_json:
        figures.save(certificate_figure(certificate), out)
        output.print_json(_report(certificate) | {"files": [out]})
    else:
        _print(certificate)
        figures.save(certificate_figure(certificate), out)
        output.say(f"Wrote {out}")
    raise typer.Exit(0 if certificate.verdict == "entangled" else 1)


def _report(certificate: "Certificate") -> dict[str, Any]:
    report = {key: getattr(certificate, key) for key in ("verdict", "reason", "claim", "confidence", "notes")}
    report["gain_uncertainty"] = certificate.lab.detectors.gain_uncertainty
    report["tests"] = [asdict(one) | {"passed": one.p_value >= certificate.threshold} for one in certificate.checks]
    if (state := certificate.state) is None:
        return report | dict.fromkeys(("mean", "peak", "budget", "by_phase"))
    by_phase = {key: getattr(state, key) for key in ("phase", "error", "lower", "upper")} | {"value": state.curve}
    peak = asdict(state.peak) | {"bias": state.peak_bias}
    return report | {"mean": asdict(state.mean), "peak": peak, "budget": state.budget, "by_phase": by_phase}


def _print(certificate: "Certificate") -> None:
    output.print_table(
        ["test", "p", "", ""],
        (
            [
                one.name,
                f"{one.p_value:.2g}",
                "passed" if one.p_value >= certificate.threshold else "FAILED",
                one.finding,
            ]
            for one in certificate.checks
        ),
    )
    output.say()
    if (state := certificate.state) is not None:
        sure = f"({100 * certificate.confidence:.10g}%)"
        output.print_table(
            ["E_N", "estimate", f"at least {sure}", f"at most {sure}"],
            (
                [name, f"{one.value:+.3f} +- {one.error:.3f}", f"{one.lower:+.3f}", f"{one.upper:+.3f}"]
                for name, one in (("mean", state.mean), ("peak", state.peak))
            ),
        )
        parts = ", ".join(f"{name.replace('_', ' ')} {size:.2g}" for name, size in state.budget.items())
        output.say(f"The mean's standard error: {parts}. The peak is less a bias of {state.peak_bias:.2g}.")
        for note in certificate.notes:
            output.say(note)
        output.say()
    output.say(f"{certificate.verdict}: {certificate.reason}")
