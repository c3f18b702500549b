"""`hil`, `check-wiring` and `release`: proving a set-up before it holds particles, and letting go of them."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from . import output
from .devices import (
    Connection,
    DeviceBackend,
    connected,
    opened,
    refuse_changes_to_real_particles,
    with_connection,
)
from .files import new_folder, write_summary
from .options import JsonOption, LabArgument, PlantSetOption, SeedOption, SetOption, seconds
from .summary import design_report, run_report

if TYPE_CHECKING:
    from ..hardware.wiring import Wiring


BackendOption = Annotated[DeviceBackend, typer.Option(help="The device that runs the loop.")]
MiswireOption = Annotated[
    list[str] | None,
    typer.Option(
        metavar="MISTAKE",
        help="Make a mistake on the emulated plant, to see it caught: reversed-detector, reversed-actuator, "
        "swapped-inputs, swapped-outputs, long-delay or ungated-generator.",
    ),
]


@with_connection
def hil(
    lab: LabArgument = "paper-attractive",
    backend: BackendOption = DeviceBackend.SIM,
    duration: Annotated[
        str | None, typer.Option(metavar="T", help="How long to measure the state.  [default: 20,000 trap periods]")
    ] = None,
    seed: SeedOption = 0,
    out: Annotated[
        Path | None, typer.Option("--out", "-o", metavar="DIR", help="For the report.  [default: a new hil-N]")
    ] = None,
    overrides: SetOption = None,
    plant: PlantSetOption = None,
    miswire: MiswireOption = None,
    as_json: JsonOption = False,
    *,
    connection: Connection,
) -> None:
    """Test a device against emulated particles: wiring, cooling, entangling and faults."""
    from ..analysis import figures
    from ..controller import load_lab
    from ..sim.hil import acceptance_test, setup_for
    from ..sim.hil.figure import report_figure

    time, written = seconds(duration, "--duration"), load_lab(lab, overrides or ())
    setup, out = setup_for(written, plant or (), miswire or ()), new_folder(out, "hil")
    with (
        connected(backend, written, connection, emulated=True, seed=seed) as (rig, tables),
        output.progress("Testing") as progress,
    ):
        result = acceptance_test(rig, tables, setup, time, seed=seed, progress=progress)

    figure, summary = files = [out / "figure.png", out / "summary.json"]
    report = {"passed": result.passed, "reasons": result.reasons} | design_report(tables)
    report |= {"backend": backend, "plant": plant or [], "miswire": miswire or [], "files": files}
    report["checks"] = [check._asdict() | {"result": check.result.lower()} for check in result.checks]
    report |= {"wiring": _wiring_report(result.wiring)} if result.wiring else {}
    report |= run_report(result.run) if result.run else {}
    figures.save(report_figure(result), figure)
    write_summary(report, summary)
    if as_json:
        output.print_json(report)
    else:
        output.print_table(["check", "result", ""], result.checks)
        output.say(f"{'PASSED' if result.passed else 'FAILED'}. Wrote {figure}, {summary}")
    raise typer.Exit(0 if result.passed else 1)


@with_connection
def check_wiring(
    lab: LabArgument,
    backend: BackendOption,
    seed: SeedOption = 0,
    overrides: SetOption = None,
    plant: PlantSetOption = None,
    miswire: MiswireOption = None,
    as_json: JsonOption = False,
    *,
    connection: Connection,
) -> None:
    """Probe trapped particles with the loop open: signs, cables, gains, delay and the enable line."""
    from ..controller import load_lab
    from ..hardware import Supervisor, wiring
    from ..sim.hil import setup_for

    written = load_lab(lab, overrides or ())
    refuse_changes_to_real_particles(backend, connection, [*(plant or ()), *(miswire or ())])
    setup = setup_for(written, plant or (), miswire or ())
    with connected(backend, written, connection, seed=seed) as ((device, bench), tables), Supervisor(device) as loop:
        with wiring.loop_opened(loop, tables), output.progress("Probing") as progress:
            if bench is not None:
                bench.load(setup, tables)
            found = wiring.check_wiring(loop, progress)
        state = loop.poll().state

    output.warn(found.warnings)
    if as_json:
        output.print_json(_wiring_report(found) | {"state": state})
    else:
        for problem in found.problems:
            output.say(f"Problem: {problem}.")
        output.say(f"PASSED: {found.summary}." if found.passed else "FAILED.")
        output.say("The loop is cooling again." if state == "cooling" else "The loop is open: nothing is being cooled.")
    raise typer.Exit(0 if found.passed else 1)


@with_connection
def release(
    lab: LabArgument,
    backend: BackendOption,
    overrides: SetOption = None,
    as_json: JsonOption = False,
    *,
    connection: Connection,
) -> None:
    """Stop a device's loop: the outputs take their safe levels, and the particles begin to heat."""
    from ..controller import load_lab
    from ..hardware import Supervisor

    described = load_lab(lab, overrides or ())
    with opened(backend, described, connection, attach=True) as rig, Supervisor(rig.device) as supervisor:
        before, after = supervisor.poll(), supervisor.stop()
    if as_json:
        output.print_json({"state": after.state, "was": before.state, "reasons": before.reasons})
    else:
        output.say(f"{backend} was {before.state}, and is now {after.state}.")
        output.warn(f"it had tripped: {reason}" for reason in before.reasons)


def _wiring_report(found: "Wiring") -> dict[str, Any]:
    figures = {name: getattr(found, name) for name in ("problems", "warnings", "delay", "delay_error", "gains")}
    return {"passed": found.passed, **figures, "modes_hz": found.modes}
