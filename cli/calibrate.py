"""`calibrate`: from recordings to a lab file."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from . import fit, output, recordings
from .options import JsonOption, SetOption

if TYPE_CHECKING:
    from ..analysis.modes import Mode, ModeFit
    from ..analysis.traces import Trace

_MOST_SPURS_SHOWN = 12


def calibrate(
    files: recordings.FilesArgument,
    lab: Annotated[
        str | None,
        typer.Option("--lab", metavar="LAB", help="The lab file to start from.  [default: a record's own, or a blank]"),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option("--out", "-o", help="The lab file to write.  [default: a new NAME-calibrated.toml]"),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace an existing file, even LAB.")] = False,
    overrides: SetOption = None,
    rate: recordings.RateOption = None,
    channels: recordings.ChannelsOption = None,
    decimal: recordings.DecimalOption = None,
    side_by_side: recordings.SideBySideOption = False,
    frequency: Annotated[
        list[str] | None,
        typer.Option(metavar="F", help='Of the particle\'s own mode, such as "62 kHz"; once for each channel.'),
    ] = None,
    modes_only: Annotated[
        bool, typer.Option("--modes-only", help="Fit only the spectrum, and write no lab file.")
    ] = False,
    temperature: fit.TemperatureOption = None,
    gain_uncertainty: fit.GainUncertaintyOption = None,
    fix: fit.FixOption = None,
    as_json: JsonOption = False,
) -> None:
    """Fit the model to recordings, and write a lab file.

    A run's record gives the whole model, under feedback too. Any other recording gives its modes and its noise.
    """
    from ..analysis.traces.read import is_record
    from ..controller import InputError, load_lab

    files = [recordings.record_in(file) for file in files]
    records = [is_record(file) for file in files]
    if any(records) and not modes_only:
        if not all(records):
            raise InputError(f"{files[records.index(False)]}: is no run's record, unlike the others; take it alone")
        _refuse(
            "is not for a run's record", rate=rate, channels=channels, frequency=frequency, side_by_side=side_by_side
        )
        options = fit.FitOptions(temperature=temperature, gain_uncertainty=gain_uncertainty, fix=fix or [], force=force)
        return fit.calibrate_records(files, lab, overrides or [], out, options, as_json)

    _refuse("is for fitting a run's record", fix=fix)
    if modes_only:
        _refuse("has no use with --modes-only", lab=lab, frequency=frequency, temperature=temperature)
    if lab is None:
        _refuse("needs --lab", set=overrides, gain_uncertainty=gain_uncertainty)
    if temperature is None:
        _refuse("needs --temperature here", gain_uncertainty=gain_uncertainty)
    start = None if lab is None else load_lab(lab, overrides or ())
    scale = _length_scale(temperature, gain_uncertainty)
    wanted = [_hertz(text) for text in frequency or ()]
    target, picture = recordings.lab_and_figure(out, start.name if start else files[0].stem, files, force, modes_only)

    trace = recordings.read(files, rate, channels, decimal, side_by_side)
    found = _find_and_draw(trace, picture)
    report = _report(trace, found) | {"files": [picture]}
    if not as_json:
        _print(trace, found)
    if found.modes and not modes_only:
        asked = lab is not None or out is not None
        _write_lab(target, report, asked, trace, found, start, wanted=wanted, **scale)
    elif (lab or out) and not modes_only:
        output.warn(["with no resonance there is no lab file to write"])
    if as_json:
        return output.print_json(report)
    for channel, k in zip(trace.channels, report.get("particle_modes", ()), strict=False):
        output.say(f"The lab file takes mode {k + 1} as the particle on {channel}; --frequency chooses another.")
    return output.say("Wrote " + ", ".join(map(str, report["files"])))


def _refuse(reason: str, **options: Any) -> None:
    from ..controller import InputError

    if given := [name.replace("_", "-") for name, value in options.items() if value]:
        raise InputError(f"--{given[0]}: {reason}; leave it out, or see --help")


def _hertz(text: str) -> float:
    from ..controller import InputError
    from ..controller.lab import quantities

    try:
        number, unit = quantities.split(text)
        return quantities.parse(text, quantities.RATE) / (2 * math.pi) if unit else number
    except InputError as error:
        raise InputError(f"--frequency: {error}") from None


def _length_scale(temperature: str | None, uncertainty: str | None) -> dict[str, Any]:
    found, share = fit.read_temperature(temperature), fit.read_share(uncertainty) or 0.0
    if found is None:
        return {}
    return {"temperature": found.kelvin, "gain_uncertainty": math.hypot(share, found.error / found.kelvin / 2)}


def _find_and_draw(trace: "Trace", picture: Path) -> "ModeFit":
    with output.progress("Fitting") as progress:
        from ..analysis import figures
        from ..analysis.modes import find_modes
        from ..analysis.modes.figure import modes_figure

        found = find_modes(trace, progress)
        figures.save(modes_figure(trace, found), picture)
    output.warn(found.warnings)
    return found


def _write_lab(target: Path, report: dict[str, Any], asked: bool, *arguments: Any, **options: Any) -> None:
    """Adds to `report`. Where no lab file was `asked` for, a fit that fits none still stands."""
    from ..analysis.modes.lab_file import calibrated_lab
    from ..controller import InputError
    from ..controller.storage import replacing

    try:
        lab, particles, notes = calibrated_lab(*arguments, **options)
    except InputError as error:
        if asked or any(options.values()):
            raise
        notes = (f"wrote no lab file: {error}",)
    else:
        with replacing(target) as temporary:
            temporary.write_text(lab.text, encoding="utf-8")
        report.update(files=[target, *report["files"]], particle_modes=particles)
    output.warn(notes)
    report["warnings"] += notes


def _report(trace: "Trace", found: "ModeFit") -> dict[str, Any]:
    def described(mode: "Mode") -> dict[str, Any]:
        hertz = {
            f"{name}_hz": getattr(mode, name)
            for name in ("frequency", "frequency_error", "linewidth", "linewidth_error")
        }
        rest = ("rms", "rms_error", "floor", "floor_error", "resolved", "misfit", "product_of")
        return hertz | {name: getattr(mode, name) for name in rest}

    return recordings.trace_report(trace) | {
        "modes": [described(mode) for mode in found.modes],
        "spurs": [{"frequency_hz": spur.frequency, "rms": spur.rms} for spur in found.spurs],
        "noise_floor": [
            {"white": floor.white, "white_error": floor.white_error, "low": floor.low, "corner_hz": floor.corner}
            for floor in found.floors
        ],
        "summary": f"{len(found.modes)} mode{'s' * (len(found.modes) > 1)}" if found.modes else "no resonance",
        "warnings": [*trace.warnings, *found.warnings],
    }


def _with_error(value: float, error: float) -> str:
    """To two digits of the error."""
    places = 1 - math.floor(math.log10(error)) if 0 < error < math.inf else 3
    if places > 6:
        power = math.floor(math.log10(max(abs(value), error)))
        return f"({_with_error(value / 10.0**power, error / 10.0**power)})e{power}" if power < -1 else f"{value:.9g}"
    return f"{round(value, places):.{max(0, places)}f} +- {round(error, places):.{max(0, places)}f}"


def _print(trace: "Trace", found: "ModeFit") -> None:
    names, units = trace.channels, [unit or "unit" for unit in trace.units]
    output.say(f"{trace.name}: {trace.samples:,} samples of {' and '.join(names)}, {trace.rate:,.10g} a second")
    if found.modes:
        strengths = [f"rms on {name} / {unit}" for name, unit in zip(names, units, strict=True)]
        rows = [
            [
                str(k + 1),
                _with_error(mode.frequency, mode.frequency_error),
                _with_error(mode.linewidth, mode.linewidth_error) if mode.resolved else "unresolved",
                *map(_with_error, mode.rms, mode.rms_error),
                f"likely a product of modes {', '.join(str(j + 1) for j in mode.product_of)}" * bool(mode.product_of),
            ]
            for k, mode in enumerate(found.modes)
        ]
        output.print_table(["mode", "frequency / Hz", "linewidth / Hz", *strengths, ""], rows)
        output.say("Linewidths are full widths at half maximum, and errors are one standard error.")
    else:
        output.say("There is no resonance in this recording: nothing in its spectrum is shaped like a mode.")
    for name, unit, floor in zip(names, units, found.floors, strict=True):
        seen = floor.white_error < 0.9 * floor.white
        white = _with_error(floor.white, floor.white_error) if seen else f"under {floor.white + floor.white_error:.2g}"
        low = f", and {floor.low:.2g} more below a corner at {floor.corner:.3g} Hz" if floor.low else ""
        output.say(f"Floor of {name}: {white} {unit}/sqrt(Hz){low}")
    if found.spurs:
        shown = ", ".join(f"{spur.frequency:.6g}" for spur in found.spurs[:_MOST_SPURS_SHOWN])
        output.say(f"Spurs, not modes, at {shown}{', ...' * (len(found.spurs) > _MOST_SPURS_SHOWN)} Hz")
