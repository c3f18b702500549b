"""`calibrate`, for the records of runs: fit the model, and write the lab file."""

import math
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from . import output, recordings

if TYPE_CHECKING:
    from ..analysis.fit import Calibration, Temperature
    from ..analysis.fit.calibration import Estimate
    from ..controller.lab.schema import Lab

TemperatureOption = Annotated[
    str | None,
    typer.Option(metavar="T", help='Of the gas, such as "295 K" or "295 K +- 2 K": the length scale by equipartition.'),
]
GainUncertaintyOption = Annotated[
    str | None, typer.Option(metavar="SHARE", help='Of the lab file\'s own length scale, such as "2 %".')
]
FixOption = Annotated[
    list[str] | None, typer.Option(metavar="NAME", help="Keep the parameters that begin so, such as stray.pickup.")
]
_DETUNED = 3e-3  # of the drive, which costs about 0.01 of E_N
_SHOWN = {"1/s": ("Hz", 2 * math.pi), "rad": ("deg", math.pi / 180), "s": ("ns", 1e-9), "m": ("um", 1e-6)}
_SHOWN |= {"V": ("mV", 1e-3), "N": ("aN", 1e-18), "N/V": ("aN/V", 1e-18), "": ("", 1.0)}


@dataclass(frozen=True)
class FitOptions:
    temperature: str | None = None
    gain_uncertainty: str | None = None
    fix: Sequence[str] = ()
    force: bool = False


def calibrate_records(
    files: list[Path], lab: str | None, overrides: list[str], out: Path | None, options: FitOptions, as_json: bool
) -> None:
    """Fit one plant to the records, and write its lab file to `out`, with a figure beside it."""
    from ..analysis import figures
    from ..analysis.fit import calibrate
    from ..analysis.fit.experiment import Experiment
    from ..analysis.fit.figure import calibration_figure
    from ..controller.storage import replacing

    temperature, uncertainty = read_temperature(options.temperature), read_share(options.gain_uncertainty)
    experiments = [Experiment.of(path) for path in files]
    start = recordings.starting_lab(experiments[0].tables.lab, lab, overrides)
    out, picture = recordings.lab_and_figure(out, start.name, files, options.force)
    with output.progress("Fitting") as progress:
        result = calibrate(
            experiments,
            start,
            hold=options.fix,
            temperature=temperature,
            gain_uncertainty=uncertainty,
            progress=progress,
        )
    with replacing(out) as temporary:
        temporary.write_text(result.lab.text, encoding="utf-8")
    figures.save(calibration_figure(result), picture)
    output.warn(result.warnings)
    remarks = _remarks(result, start, temperature is not None, out)
    if as_json:
        open_ones = [one.name for one in result.estimates if one.status == "not fixed by the data"]
        output.print_json(
            {
                "modes": _modes(result.lab),
                "parameters": [asdict(one) for one in result.estimates],
                "not_fixed": open_ones,
                "gain_uncertainty": result.lab.detectors.gain_uncertainty,
                "p_values": [report.p_value for report in result.after],
                "notes": remarks,
                "warnings": result.warnings,
                "files": [out, picture],
            }
        )
        return
    output.print_table(["parameter", "lab file", "fit", "+-", "unit", ""], map(_row, result.estimates))
    for remark in (*remarks, f"Wrote {out}, {picture}"):
        output.say(remark)


def read_temperature(text: str | None) -> "Temperature | None":
    from ..analysis.fit import Temperature
    from ..controller.errors import InputError
    from ..controller.lab import quantities

    if text is None:
        return None
    try:
        value, *rest = re.split(r"\+/?-|±", text, maxsplit=1)
        error, unit = quantities.split(rest[0]) if rest else (0.0, "")
        number, own = quantities.split(value)
        kelvin = quantities.parse(f"{number} {own or unit}", quantities.TEMPERATURE)
        ends = [quantities.parse(f"{x} {unit or own}", quantities.TEMPERATURE) for x in (1, 1 + error)]
        if 0 <= ends[1] - ends[0] < kelvin:
            return Temperature(kelvin, ends[1] - ends[0])
    except InputError:
        pass
    raise InputError(f'--temperature: cannot be {text[:40]!r}; give one such as "295 K" or "295 K +- 2 K"')


def read_share(text: str | None) -> float | None:
    from ..controller.errors import InputError
    from ..controller.lab.schema import read_section

    if text is None:
        return None
    try:
        section = read_section("detectors", {"efficiency": 1, "gain": "1 V/m", "gain_uncertainty": text}, None)
    except InputError as error:
        raise InputError(f"--gain-uncertainty:{str(error).partition(':')[2]}") from None
    return dict(section)["gain_uncertainty"][0]


def _row(one: "Estimate") -> list[str]:
    unit, size = ("1/s", 1.0) if "_heating" in one.name else _SHOWN[one.unit]  # phonons are counted, not cycles
    if one.status == "held":
        return [one.name, f"{one.start / size + 0:.6g}", "", "", unit, one.status]
    digits = int(min(9, max(1, 2 + math.log10(abs(one.value) / one.error + 1e-9))))
    value = "" if one.status == "not fixed by the data" else f"{float(f'{one.value / size:.{digits}g}'):.9g}"
    error = f"{float(f'{one.error / size:.2g}'):g}"
    return [one.name, f"{one.start / size + 0:.6g}", value, error, unit, "" if one.status == "fitted" else one.status]


def _modes(lab: "Lab") -> list[dict[str, float]]:
    """The pair's two at the mean coupling, and the stray resonances."""
    from ..controller.model import Model

    model = Model(lab)
    squares = model.drive.mode_frequencies_squared(model.drive.interaction.mean)
    damping = sum(body.damping for body in model.particles) / 2 * lab.omega0
    modes = [(math.sqrt(square) * lab.omega0, damping) for square in squares if square > 0]
    modes += [(mode.frequency, mode.linewidth) for mode in lab.detectors.resonances]
    return [{"frequency_hz": f / (2 * math.pi), "linewidth_hz": width / (2 * math.pi)} for f, width in sorted(modes)]


def _remarks(result: "Calibration", start: "Lab", by_equipartition: bool, out: Path) -> list[str]:
    from ..controller.model import Model

    stated, remarks = result.lab.detectors.gain_uncertainty, []
    known = "with no stated uncertainty" if stated is None else f"to {sum(stated) / 2:.2%}"
    if by_equipartition:
        factor = math.prod(abs(a / b) for a, b in zip(result.lab.detectors.gain, start.detectors.gain, strict=True))
        remarks.append(f"Equipartition makes detectors.gain {factor**0.5:.4g} times the lab file's, {known}.")
    else:
        remarks.append(f"No record fixes its own length scale: detectors.gain keeps the lab file's size, {known}.")
    if not Model(start).drive.pumps or "entangling" not in result.modes:
        remarks.append("Recoil and gas heat alike: the data fix their sum, and efficiency times recoil, not each.")
    if "entangling" not in result.modes:
        remarks.append("The modulation was parked. For its depth, phase and pickup, add the record of a plain `run`.")
    if "probe" not in result.modes:
        remarks.append("Feedback hides the frequencies and the delay. For those, add a record of `run --mode probe`.")
    if len(result.modes) > 1:
        remarks.append("The plant is taken to have been the same in all the records.")
    drives = Model(start).drive, Model(result.lab).drive
    old, new = (
        one.frequency * lab.omega0 / (2 * math.pi) for one, lab in zip(drives, (start, result.lab), strict=True)
    )
    if not math.isclose(old, new, rel_tol=1e-7):
        remarks.append(f"coupling.frequency follows the trap, and moves from {old:.7g} Hz to {new:.7g} Hz.")
    was, now = (abs(one.mode_frequencies_squared(one.interaction.mean)[1]) ** 0.5 / one.frequency for one in drives)
    if not drives[1].static and not math.isclose(was, now, rel_tol=_DETUNED):
        remarks.append(
            f"The resonance has moved by {now / was - 1:+.1%} against the drive. Next: levitangle optimize {out}"
        )
    return remarks
