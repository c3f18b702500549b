"""The list of commands, and the one place where an error becomes a message and an exit status."""

import gc
import os
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from . import (
    calibrate,
    certify,
    gateware,
    hil,
    live,
    nidaq,
    optimize,
    output,
    paper,
    redpitaya,
    replay,
    run,
    sweep,
    tables,
)

app = typer.Typer(
    name="levitangle",
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    *(tables.init, tables.design, tables.export, run.run, sweep.sweep, optimize.optimize, paper.paper),
    *(hil.hil, hil.check_wiring, hil.release, nidaq.nidaq_timing),
    *(calibrate.calibrate, replay.replay, certify.certify),
    *(live.serve, live.ctl, live.monitor, live.keygen),
):
    app.command(short_help=(command.__doc__ or "").partition("\n")[0])(command)  # or the list would cut it short
app.add_typer(gateware.app, name="gateware")
app.add_typer(redpitaya.app)


@app.callback(invoke_without_command=True)
def _overview(
    context: typer.Context, version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False
) -> None:
    """Feedback that entangles the motion of two levitated nanoparticles. Start with `levitangle run`.

    Exit status: 0 done, 1 a fault or a verdict of failure, 2 bad input.
    """
    if version:
        from importlib import metadata

        print("levitangle", metadata.version("levitangle"))
        raise typer.Exit
    if context.invoked_subcommand is None:
        print(context.get_help())


def console() -> int:
    """`main`, in a process of its own."""
    gc.set_threshold(100_000)  # the libraries load a million objects, and searching them for garbage takes a second
    status = main()
    gc.freeze()  # and as long again on the way out
    return status


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the matrices are tiny, and idle threads spin
    output.tolerate_any_text()
    try:
        status = app(arguments, prog_name="levitangle", standalone_mode=False) or 0
    except (KeyboardInterrupt, typer.Abort):
        status = 130
    except Exception as error:
        message, status = _explain(error)
        output.fail(message, as_json="--json" in arguments)
    if status == 130:
        output.fail("interrupted", as_json="--json" in arguments)
    return status


def _explain(error: Exception) -> tuple[str, int]:
    """The message and exit status of an expected error. Any other is a bug, and keeps its traceback."""
    if usage := getattr(error, "format_message", None):
        return f"{usage().rstrip('.')}; see --help", 2
    from ..controller.errors import LevitangleError

    if isinstance(error, LevitangleError):
        return str(error), error.exit_status
    raise error
