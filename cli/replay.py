"""`replay`: a design's filter over a recording."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from . import output, recordings
from .files import unused
from .options import JsonOption, SetOption

if TYPE_CHECKING:
    from ..analysis.replay import Replay
    from ..controller import GainTables
    from ..controller.lab.schema import Lab

_LEVEL = 0.01  # the chance of calling a true model wrong


def replay(
    files: recordings.FilesArgument,
    lab: Annotated[
        str | None,
        typer.Option("--lab", metavar="LAB", help="A lab file, preset or gain tables.  [default: a record's own]"),
    ] = None,
    overrides: SetOption = None,
    out: Annotated[
        Path | None,
        typer.Option(
            "--out", "-o", help="The figure.  [default: a new NAME-replay.png, or replay.png in a run's folder]"
        ),
    ] = None,
    estimate: Annotated[
        Path | None, typer.Option(metavar="FILE.npz", help="Also save the estimate, for the longest stretch.")
    ] = None,
    rate: recordings.RateOption = None,
    channels: recordings.ChannelsOption = None,
    decimal: recordings.DecimalOption = None,
    side_by_side: recordings.SideBySideOption = False,
    as_json: JsonOption = False,
) -> None:
    """Run a design's filter over a recording, and test its innovations.

    Any recording but a run's record is taken as made with no feedback and no modulation.
    """
    from ..analysis import figures
    from ..analysis.replay import replay_trace
    from ..analysis.replay_figure import replay_figure
    from ..analysis.traces.read import is_record
    from ..controller import InputError
    from ..controller.storage import refuse_to_overwrite

    files = [recordings.record_in(file) for file in files]
    stem = str(files[0].with_name("replay")) if files[0].name == "record.h5" else f"{files[0].stem}-replay"
    out = out or unused(Path(f"{stem}.png"))
    if out.suffix.lower() not in (".png", ".pdf", ".svg") or (estimate and estimate.suffix.lower() != ".npz"):
        raise InputError("-o takes a name that ends in .png, .pdf or .svg, and --estimate one that ends in .npz")
    written = [out, estimate] if estimate else [out]
    for file in files:
        for path in written:
            refuse_to_overwrite(file, path)
    if any(map(is_record, files)):
        if len(files) > 1 or rate or channels:
            raise InputError("a run's record is replayed alone and whole; leave out other files, --rate and --channels")
        result, warnings = _of_record(files[0], lab, overrides or []), ()
    else:
        trace = recordings.read(files, rate, channels, decimal, side_by_side)
        if lab is None:
            raise InputError(f"{files[0]}: holds no design; give --lab, such as the one that `calibrate` writes for it")
        with output.progress("Filtering") as progress:
            result, warnings = replay_trace(trace, _load(lab, overrides or [])[0], progress), trace.warnings

    tests = result.report
    fits = tests.p_value >= _LEVEL
    verdict = "the model fits" if fits else f"the model does not fit: {tests.worst.finding}"
    figures.save(replay_figure(f"{result.lab.name} on {files[0].name}\n{verdict}", result), out)
    if estimate:
        _save_estimate(result, estimate)
    if as_json:
        spectrum = {"frequency_hz": tests.frequency, "ratio": tests.spectrum.T, "error": tests.spectrum_error}
        report = {"lab": result.lab.name, "samples": tests.samples, "fits": fits, "p_value": tests.p_value}
        report |= {"tests": [asdict(check) for check in tests.checks], "innovation_spectrum": spectrum}
        return output.print_json(report | {"warnings": warnings, "files": written})
    rows = [[one.name, f"{one.p_value:.2g}" if one.p_value > 1e-99 else "< 1e-99", one.finding] for one in tests.checks]
    output.print_table(["test", "p", "finding"], rows)
    output.say(f"On {tests.samples:,} samples, at the {_LEVEL:.0%} level, {verdict}.")
    return output.say("Wrote " + ", ".join(map(str, written)))


def _load(source: str, overrides: list[str]) -> tuple["Lab", "GainTables | None"]:
    """A lab and, if `source` holds them unchanged, its tables."""
    import h5py

    from ..controller import load_lab, load_tables
    from ..controller.lab.load import parse_lab

    if not (Path(source).is_file() and h5py.is_hdf5(source)):
        return load_lab(source, overrides), None
    tables = load_tables(source)
    return parse_lab(tables.lab.text, tables.lab.name, overrides), None if overrides else tables


def _of_record(path: Path, source: str | None, overrides: list[str]) -> "Replay":
    from ..analysis.record import load_record
    from ..analysis.replay import replay_record
    from ..controller import design

    record = load_record(path)
    if source is None:
        lab, tables = recordings.starting_lab(record.tables.lab, None, overrides), None if overrides else record.tables
    else:
        lab, tables = _load(source, overrides)
    with output.progress("Filtering") as progress:
        return replay_record(record, tables or design(lab), progress)


def _save_estimate(result: "Replay", path: Path) -> None:
    import numpy as np

    from ..controller.storage import replacing

    with replacing(path) as temporary, temporary.open("wb") as file:
        arrays = {"estimate": result.estimate, "readings": result.readings}
        np.savez(file, sample_time=result.sample_time, settled=result.settled, **arrays)  # pyright: ignore[reportArgumentType]
