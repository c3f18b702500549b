"""`run`: design, close the loop, and compare."""

from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from . import devices, output
from .files import new_folder, new_record, write_summary
from .options import JsonOption, LabArgument, PlantSetOption, SeedOption, SetOption, seconds
from .summary import design_report, designed, print_summary, run_report

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..controller import GainTables
    from ..hardware import Supervisor
    from ..sim import Run
    from ..sim.bench import Bench, Setup


class Backend(StrEnum):
    SIM = "sim"
    FIXED = "fixed"
    RTL = "rtl"
    REDPITAYA = "redpitaya"
    NIDAQ = "nidaq"


class Mode(StrEnum):
    ENTANGLING = "entangling"
    COOLING = "cooling"
    PROBE = "probe"


class _Job(NamedTuple):
    lab: str
    overrides: list[str]
    plant: list[str]
    duration: float | None
    seed: int
    record: Path


class _Outcome(NamedTuple):
    tables: "GainTables"
    measured: "Run | None"  # None with real particles
    figure: "Figure"
    warnings: tuple[str, ...]
    report: dict[str, Any]
    remarks: tuple[str, ...] = ()


@devices.with_connection
def run(
    lab: LabArgument = "paper-attractive",
    backend: Annotated[
        Backend,
        typer.Option(
            help="sim: floating point. fixed: the FPGA's arithmetic. rtl: the gateware itself. redpitaya, nidaq: "
            "a device, with real particles unless --virtual."
        ),
    ] = Backend.SIM,
    duration: Annotated[
        str | None, typer.Option(metavar="T", help='Such as "200 ms", or seconds.  [default: 30,000 trap periods]')
    ] = None,
    mode: Annotated[
        Mode,
        typer.Option(
            help="cooling and probe only record, for `calibrate`, with the modulation parked. probe opens the loop, "
            "so it is safe whatever the signs."
        ),
    ] = Mode.ENTANGLING,
    seed: SeedOption = 0,
    out: Annotated[
        Path | None,
        typer.Option("--out", "-o", metavar="DIR", help="For the record and figure.  [default: a new run-N]"),
    ] = None,
    overrides: SetOption = None,
    plant: PlantSetOption = None,
    as_json: JsonOption = False,
    *,
    connection: devices.Connection,
) -> None:
    """Close the loop, and measure the entanglement."""
    from ..analysis import figures

    time, out = seconds(duration, "--duration"), new_folder(out, "run")
    devices.refuse_unused(backend, connection)
    record, figure, summary = files = [out / name for name in ("record.h5", "figure.png", "summary.json")]
    job = _Job(lab, overrides or [], plant or [], time, seed, record)
    if mode is not Mode.ENTANGLING:
        return _parked(mode, backend, connection, job, as_json)
    on_device = backend in (Backend.REDPITAYA, Backend.NIDAQ)
    outcome = _on_device(backend, connection, job) if on_device else _simulated(backend, job)
    output.warn(outcome.warnings)

    report = design_report(outcome.tables) | (run_report(outcome.measured) if outcome.measured else {})
    report |= outcome.report | {"backend": backend, "plant": job.plant, "files": files}
    report["warnings"] += outcome.warnings
    figures.save(outcome.figure, figure)
    write_summary(report, summary)
    if as_json:
        output.print_json(report)
    else:
        print_summary(outcome.tables, outcome.measured)
        for remark in (*outcome.remarks, "Wrote " + ", ".join(map(str, files))):
            output.say(remark)


def _simulated(backend: Backend, job: _Job) -> _Outcome:
    from ..analysis.run_figure import run_figure
    from ..sim import simulate

    tables = designed(job.lab, job.overrides)
    with new_record(job.record) as record, output.progress("Running") as progress:
        options = {"backend": backend.value, "seed": job.seed, "plant": job.plant, "record": record}
        result = simulate(tables, job.duration, progress=progress, **options)
    return _Outcome(tables, result, run_figure(tables, result.unconditional, result.spectra), result.warnings, {})


def _on_device(backend: Backend, connection: devices.Connection, job: _Job) -> _Outcome:
    from ..analysis.run_figure import run_figure
    from ..sim.device_run import run_device

    with _loaded(backend, connection, job) as (supervisor, bench, setup, tables, record):
        with output.progress("Running") as progress:
            result = run_device(supervisor, tables, job.duration, bench=bench, record=record, progress=progress)
        device = supervisor.device

    state = "cooling" if device.outlives_host else "idle"
    report = {"duration": result.duration, "virtual": connection.virtual, "state": state}
    if bench is not None:
        measured = result.measured(setup.lab, job.seed)
        figure = run_figure(tables, measured.unconditional, result.spectra)
        return _Outcome(tables, measured, figure, result.warnings, report)
    figure = run_figure(tables, result.inferred(), result.spectra, "inferred from the model")
    now = "goes on cooling, until `levitangle release`" if device.outlives_host else "no longer cools the particles"
    remarks = f"The modulation is parked, and {backend} {now}.", f"For a verdict: levitangle certify {job.record}"
    return _Outcome(tables, None, figure, result.warnings, report, remarks)


def _parked(mode: Mode, backend: Backend, connection: devices.Connection, job: _Job, as_json: bool) -> None:
    from ..sim.parked_run import record_parked
    from ..sim.run import schedule

    if backend in (Backend.FIXED, Backend.RTL):
        raise typer.BadParameter(f"{mode} runs on sim, redpitaya or nidaq", param_hint="--mode")
    with _loaded(backend, connection, job) as (supervisor, _, _, tables, record):
        with output.progress("Recording") as progress:
            name = "probe" if mode is Mode.PROBE else "cooling"
            taken = record_parked(supervisor, tables, name, job.duration, record, progress)
        state = supervisor.poll().state if supervisor.device.outlives_host else "idle"
    asked = schedule(tables, job.duration)[0] * tables.sample_time
    early = [f"the motion neared the ADC's range, so the probe ended after {taken:.3g} s"] * (taken < 0.75 * asked)
    output.warn(early)
    if as_json:
        report = {"mode": mode, "backend": backend, "duration": taken, "state": state, "warnings": early}
        output.print_json(design_report(tables) | report | {"plant": job.plant, "files": [job.record]})
    else:
        output.say(f"Wrote {job.record}; {backend} is {state}. Next: levitangle calibrate {job.record}")


@contextmanager
def _loaded(
    backend: Backend, connection: devices.Connection, job: _Job
) -> Iterator[tuple["Supervisor", "Bench | None", "Setup", "GainTables", Path]]:
    """A supervised device with the job's tables, any emulated particles started, and the place for the record."""
    from ..controller import load_lab
    from ..hardware import Supervisor
    from ..sim.hil import setup_for
    from ..sim.run import schedule

    lab = load_lab(job.lab, job.overrides)
    devices.refuse_changes_to_real_particles(backend, connection, job.plant)
    setup = setup_for(lab, job.plant)
    with devices.connected(backend, lab, connection, seed=job.seed) as ((device, bench), tables):
        schedule(tables, job.duration)  # refuses a wrong duration before anything is loaded
        with new_record(job.record) as record, Supervisor(device) as supervisor:
            _take_over(supervisor, tables)
            if bench is not None:
                bench.load(setup, tables)
                bench.start(tables.cooling.orbit[0])
            yield supervisor, bench, setup, tables, record


def _take_over(supervisor: "Supervisor", tables: "GainTables") -> None:
    """Load `tables` without letting go of any particles that the device already holds."""
    from ..controller.interlock import Mode
    from ..hardware.device import tag_of

    found = supervisor.poll()
    output.warn(f"{supervisor.device.name} had tripped before this run: {reason}" for reason in found.reasons)
    if found.mode != Mode.IDLE and found.tag != tag_of(tables):
        output.warn(["the loop is already running, and keeps its cooling gains; `levitangle release` lets them change"])
        with supervisor.interrupts.held():
            supervisor.device.park()  # these tables are no retuning, and may not suit a modulation left running
    supervisor.load(tables)
    if found.tripped:
        supervisor.request(found.mode)
