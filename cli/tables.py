"""`init`, `design` and `export`: from nothing to gain tables that any tool can read."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from . import output
from .options import JsonOption, LabArgument, SetOption
from .summary import design_report, designed, print_summary
from .tolerances import report_tolerances


class TableFormat(StrEnum):
    CSV = "csv"
    NPZ = "npz"
    MAT = "mat"
    MEM = "mem"


def init(
    preset: Annotated[str, typer.Argument(metavar="[PRESET]", help="The preset to start from.")] = "paper-attractive",
    out: Annotated[Path, typer.Option("--out", "--output", "-o", help="The file to write.")] = Path("lab.toml"),
    overrides: SetOption = None,
    force: Annotated[bool, typer.Option("--force", help="Replace an existing file.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Write a commented lab file.

    Presets: paper-attractive, paper-repulsive, best-attractive, coulomb-pair, laser-feedback, fast-trap, slow-trap.
    """
    from ..controller import InputError, load_lab
    from ..controller.storage import replacing

    lab = load_lab(preset, overrides or ())
    if out.exists() and not force:
        raise InputError(f"{out}: already exists; choose another name with -o, or pass --force to replace it")
    with replacing(out) as temporary:
        temporary.write_text(lab.text, encoding="utf-8")
    _wrote([out], as_json)


def design(
    lab: LabArgument,
    out: Annotated[
        Path | None, typer.Option("--out", "--output", "-o", help="The table file.  [default: LAB-gains.h5]")
    ] = None,
    overrides: SetOption = None,
    tolerances: Annotated[
        bool, typer.Option("--tolerances", help="Also find how far the true plant may differ, and plot it.")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Compute gain tables, and the entanglement to expect."""
    from ..controller.storage import refuse_to_overwrite

    tables = designed(lab, overrides)
    name = f"{tables.lab.name}-gains.h5"
    out = Path(name) if out is None else out / name if out.is_dir() else out
    refuse_to_overwrite(lab, out)
    tables.save(out)
    files, report = [out], design_report(tables)
    if not as_json:
        print_summary(tables)
    if tolerances:
        files.append(out.with_name(f"{out.stem}-tolerances.png"))
        report["tolerances"] = report_tolerances(tables, files[-1], as_json)
    _wrote(files, as_json, **report)


def export(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Gain tables from `design`.")],
    kind: Annotated[TableFormat, typer.Option("--format", case_sensitive=False, help="mem is for FPGA memories.")],
    out: Annotated[
        Path | None, typer.Option("--out", "--output", "-o", help="Where to write.  [default: beside FILE]")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Convert gain tables for other tools."""
    from ..controller import export as formats
    from ..controller import load_tables
    from ..controller.storage import refuse_to_overwrite

    tables = load_tables(file)
    if kind is TableFormat.MEM:
        from ..gateware.memory_files import export_memory

        written = export_memory(tables, out or file.with_name(f"{file.stem}-mem"))
    else:
        name = f"{file.stem}.{kind.value}"
        out = file.with_name(name) if out is None else out / name if out.is_dir() else out
        refuse_to_overwrite(file, out)
        written = {"csv": formats.export_csv, "npz": formats.export_npz, "mat": formats.export_mat}[kind](tables, out)
    _wrote(written, as_json)


def _wrote(files: list[Path], as_json: bool, **report: object) -> None:
    if as_json:
        output.print_json({**report, "files": files})
    else:
        output.say("Wrote " + ", ".join(map(str, files)))
