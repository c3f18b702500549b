"""`optimize`: a better working point, as a new lab file."""

import math
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from . import output
from .options import JsonOption, LabArgument, SetOption

if TYPE_CHECKING:
    from ..controller import Lab


class State(StrEnum):
    UNCONDITIONAL = "unconditional"
    CONDITIONAL = "conditional"


class Target(StrEnum):
    MEAN = "mean"
    PEAK = "peak"


def optimize(
    lab: LabArgument,
    out: Annotated[
        Path | None, typer.Option("--out", "-o", help="The new lab file.  [default: LAB-optimized.toml]")
    ] = None,
    band: Annotated[
        str | None,
        typer.Option(metavar='"LOW:HIGH UNIT"', help="Drive frequencies to try.  [default: 0.2 to 2 times resonance]"),
    ] = None,
    waveform: Annotated[bool, typer.Option("--waveform", help="Also shape g(t), as coupling.harmonics.")] = False,
    depth: Annotated[
        str | None,
        typer.Option(metavar="G", help='The waveform\'s largest |g - g0|, such as "0.06 Omega0".  [default: as now]'),
    ] = None,
    harmonics: Annotated[
        int | None, typer.Option(metavar="N", help="The waveform's highest order, at most 16.  [default: 7]")
    ] = None,
    state: Annotated[State, typer.Option(help="Whose E_N to maximise.")] = State.UNCONDITIONAL,
    target: Annotated[Target | None, typer.Option(help="[default: regulator.target, or mean]")] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace an existing file, even LAB itself.")] = False,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Find the best drive frequency, EPR angle or waveform, and write a new lab file."""
    from ..analysis.working_point import optimize as search
    from ..controller import InputError, load_lab
    from ..controller.storage import replacing

    given = load_lab(lab, overrides or ())
    out = out or Path(f"{given.name}-optimized.toml")
    if out.exists() and not (force and out.is_file()):
        raise InputError(f"{out}: already exists; choose another name with -o, or pass --force to replace a file")
    aim = target.value if target else given.regulator.target or "mean"
    with output.progress("Optimizing") as progress:
        shape: dict[str, Any] = {"shape": waveform, "depth": depth, "harmonics": harmonics}
        found = search(given, state=state.value, target=aim, band=band, progress=progress, **shape)
        (before, _), (after, advice) = _as_built(given), _as_built(found.lab)
    warnings = [*found.warnings, *advice]
    if after[state][aim] < before[state][aim] - 1e-4:
        warnings.append("as built, with its sampling and delay, the new working point is worse than the old one")
    with replacing(out) as temporary:
        temporary.write_text(found.lab.text, encoding="utf-8")

    output.warn(warnings)
    if as_json:
        output.print_json(
            {
                "lab": given.name,
                "maximised": f"{state}.{aim}",
                "changes": found.changes,
                "before": {"ideal": {state: {aim: found.before}}, "predicted": before},
                "after": {"ideal": {state: {aim: found.after}}, "predicted": after},
                "warnings": warnings,
                "files": [out],
            }
        )
        return
    _print_changes(found.changes)
    rows = (
        (f"{state} {aim} E_N, ideal", found.before, found.after),
        (f"{state} {aim} E_N, as built", before[state][aim], after[state][aim]),
        ("rms force / Omega0, as built", before["force_rms"], after["force_rms"]),
    )
    output.print_table(["", "before", "after"], [[name, *map(_number, pair)] for name, *pair in rows])
    output.say(f"Wrote {out}")


def _as_built(lab: "Lab") -> tuple[dict[str, Any], tuple[str, ...]]:
    """What `design` predicts, with its warnings; NaN and the reason where it refuses."""
    from ..controller import LevitangleError, design

    try:
        tables = design(lab)
    except LevitangleError as error:
        unknown = {"mean": math.nan, "peak": math.nan}
        return dict.fromkeys(State, unknown) | {"force_rms": math.nan}, (f"it has no gain tables: {error}",)
    loop = tables.predicted
    states = {name: {aim: getattr(getattr(loop, name), aim) for aim in Target} for name in State}
    return states | {"force_rms": loop.force_rms}, tables.warnings


def _print_changes(changes: dict[str, Any]) -> None:
    if not changes:
        output.say("The lab is already at its best within these limits.")
    for key, value in changes.items():
        if isinstance(value, list):
            for term in value:
                output.say(f"{key}: order {term['order']}, {term['amplitude']} at {term['phase']}")
        else:
            output.say(f"{key} is removed" if value is None else f"{key} = {value}")


def _number(value: float) -> str:
    return f"{value:+.4f}" if math.isfinite(value) else "none"
