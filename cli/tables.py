"""`init`, `design` and `export`: from nothing to gain tables that any tool can read."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from . import output
from .options import JsonOption, LabArgument, SetOption
from .summary import design_report, designed, print_summary
from .tolerances import report_tolerances

if TYPE_CHECKING:
    from ..controller import GainTables

_KNOWN_SUFFIXES = (".toml", ".h5", ".csv", ".npz", ".mat")


class TableFormat(StrEnum):
    CSV = "csv"
    NPZ = "npz"
    MAT = "mat"
    MEM = "mem"


def init(
    preset: Annotated[str, typer.Argument(metavar="PRESET", help="The preset to start from.")] = "paper-attractive",
    out: Annotated[Path, typer.Option("--out", "-o", help="The file to write.")] = Path("lab.toml"),
    overrides: SetOption = None,
    force: Annotated[bool, typer.Option("--force", help="Replace an existing file.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Write a commented lab file.

    Presets: paper-attractive, paper-repulsive, best-attractive, coulomb-pair, laser-feedback, fast-trap, slow-trap.
    """
    from ..controller import InputError, load_lab
    from ..controller.storage import replacing

    if preset.endswith(".toml") and not Path(preset).exists():
        raise InputError(f"{preset}: is no preset; to name the new file, use -o {preset}")
    lab = load_lab(preset, overrides or ())
    if out.exists() and not force:
        raise InputError(f"{out}: already exists; choose another name with -o, or pass --force to replace it")
    with replacing(out) as temporary:
        temporary.write_text(lab.text, encoding="utf-8")
    _wrote([out], as_json)


def design(
    lab: LabArgument,
    out: Annotated[Path | None, typer.Option("--out", "-o", help="The table file.  [default: LAB-gains.h5]")] = None,
    overrides: SetOption = None,
    tolerances: Annotated[
        bool, typer.Option("--tolerances", help="Also find how far the true plant may differ, and plot it.")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Compute gain tables, and the entanglement to expect."""
    tables = designed(lab, overrides)
    out = _target(out, Path(f"{tables.lab.name}-gains.h5"), lab)
    tables.save(out)
    files, report = [out], design_report(tables)
    if not as_json:
        print_summary(tables)
        _print_signals(tables)
    if tolerances:
        files.append(out.with_name(f"{out.stem}-tolerances.png"))
        report["tolerances"] = report_tolerances(tables, files[-1], as_json)
    _wrote(files, as_json, **report)


def export(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Gain tables from `design`.")],
    kind: Annotated[TableFormat, typer.Option("--format", case_sensitive=False, help="mem is for FPGA memories.")],
    out: Annotated[Path | None, typer.Option("--out", "-o", help="Where to write.  [default: beside FILE]")] = None,
    as_json: JsonOption = False,
) -> None:
    """Convert gain tables for other tools."""
    from ..controller import InputError, load_tables
    from ..controller import export as formats

    if file.suffix == ".toml":
        raise InputError(f"{file}: is a lab file; export the gain tables that `levitangle design` makes from it")
    tables = load_tables(file)
    if kind is TableFormat.MEM:
        from ..gateware.memory_files import export_memory

        written = export_memory(tables, out or file.with_name(f"{file.stem}-mem"))
    else:
        out = _target(out, file.with_suffix(f".{kind.value}"), file)
        written = {"csv": formats.export_csv, "npz": formats.export_npz, "mat": formats.export_mat}[kind](tables, out)
    _wrote(written, as_json)


def _target(out: Path | None, default: Path, source: str | Path) -> Path:
    """The file to write: never the input, nor under a name that promises another format."""
    from ..controller import InputError
    from ..controller.storage import refuse_to_overwrite

    out = default if out is None else out / default.name if out.is_dir() else out
    refuse_to_overwrite(source, out)
    if out.suffix.lower() in _KNOWN_SUFFIXES and out.suffix.lower() != default.suffix:
        raise InputError(f"{out}: names another kind of file; end the name in {default.suffix}")
    return out


def _print_signals(tables: "GainTables") -> None:
    """What to set on the generator, and to expect on an oscilloscope."""
    drive = tables.drive
    low, high = drive.coupling.min(), drive.coupling.max()
    swing = f"swings from {low:+.3f} to {high:+.3f}" if high > low else f"is {low:+.3f}"
    repeats = f" The modulation repeats at {1 / drive.period:.7g} Hz."
    output.say(f"g {swing} Omega0." + (repeats if high > low or drive.trap_power.std() > 0 else ""))
    first, second = (tables.periodic.output_rms**2).mean(axis=0) ** 0.5
    output.say(f"The outputs carry {first:.3g} V and {second:.3g} V rms.")


def _wrote(files: list[Path], as_json: bool, **report: object) -> None:
    if as_json:
        output.print_json({**report, "files": files})
    else:
        output.say("Wrote " + ", ".join(map(str, files)))
