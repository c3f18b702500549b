"""`serve`, `ctl`, `monitor` and `keygen`: live operation."""

import gc
import logging
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from ..controller.errors import InputError, LevitangleError
from ..hardware.live.client import Client
from ..hardware.live.keys import Keys, make_keys, read_key
from ..hardware.live.protocol import HOST, PORT
from . import devices, output
from .options import JsonOption, LabArgument, PlantSetOption, SeedOption, SetOption, seconds

_FAULTS = "blocked-detector, lost-particle, clipping, lost-reference or none"
_Port = Annotated[int, typer.Option(min=1, max=65535, metavar="N", help="The server's port.")]
_Host = Annotated[str, typer.Option(metavar="ADDRESS", help="The server's address. Any other than this needs keys.")]
_Key = Annotated[Path | None, typer.Option(metavar="FILE", help="This program's own .key_secret file.")]
_ServerKey = Annotated[Path | None, typer.Option(metavar="FILE", help="The server's .key file.")]


class Action(StrEnum):
    STATUS = "status"
    COOL = "cool"
    ENTANGLE = "entangle"
    STOP = "stop"
    LOAD = "load"
    RECORD = "record"
    STOP_RECORDING = "stop-recording"
    INJECT = "inject"


@devices.with_connection
def serve(
    lab: LabArgument = "paper-attractive",
    backend: Annotated[
        devices.DeviceBackend, typer.Option(help="redpitaya and nidaq hold real particles, unless --virtual.")
    ] = devices.DeviceBackend.SIM,
    port: Annotated[int, typer.Option(min=0, max=65535, metavar="N", help="0 picks a free one.")] = PORT,
    data: Annotated[Path, typer.Option(metavar="DIR", help="For recordings, and files that clients load.")] = Path(
        "data"
    ),
    record: Annotated[bool, typer.Option("--record", help="Record from the start.")] = False,
    bind: Annotated[str, typer.Option(metavar="ADDRESS", help="Any other than this needs --key and --allow.")] = HOST,
    key: _Key = None,
    allow: Annotated[Path | None, typer.Option(metavar="DIR", help="The .key files of the clients to let in.")] = None,
    cpu: Annotated[float, typer.Option(metavar="SHARE", help="The part of a core for a simulated device.")] = 1.0,
    seed: SeedOption = 0,
    overrides: SetOption = None,
    plant: PlantSetOption = None,
    as_json: JsonOption = False,
    *,
    connection: devices.Connection,
) -> None:
    """Own a device and keep it running, for `ctl`, `monitor` and Python. Ctrl-C parks the modulation and ends it."""
    from ..controller import load_lab
    from ..hardware.live.network import Network
    from ..hardware.live.server import Server
    from ..sim.emulation import BenchEmulation

    if not 0.01 <= cpu <= 1:
        raise InputError(f"--cpu: must lie between 0.01 and 1, not {cpu:g}")
    if data.exists() and not data.is_dir():
        raise InputError(f"{data}: is a file; give --data a folder")
    devices.refuse_changes_to_real_particles(backend, connection, plant or [])
    written = load_lab(lab, overrides or [])
    with (
        closing(Network(bind, port, _keys(key, allow))) as network,
        devices.connected(backend, written, connection, seed=seed) as ((device, bench), tables),
        _serving(),
    ):
        share = cpu if backend == "sim" or connection.virtual else None
        emulation = None if bench is None else BenchEmulation(bench, plant or [])
        server = Server(device, tables, network, data, share=share, emulation=emulation)

        def announce() -> None:
            gc.freeze()  # a full collection of the compiler's objects would hold every thread for 0.1 s
            if as_json:
                output.print_json(server.status() | {"port": network.port})
            else:
                where = "" if network.port == PORT else f" --port {network.port}"
                output.say(f"Serving {tables.lab.name} on {device.name}, at {bind}:{network.port}. Ctrl-C ends it.")
                output.say(f"Next: `levitangle monitor{where}`, or `levitangle ctl entangle{where}`")
            sys.stdout.flush()

        with suppress(KeyboardInterrupt):
            server.run(announce, record=record)
    if bench is None and not as_json:
        now = "goes on as it was, until `levitangle release`" if device.outlives_host else "no longer cools"
        output.say(f"The modulation is parked; otherwise {device.name} {now}.")


def ctl(
    action: Annotated[Action, typer.Argument(metavar="ACTION", help=", ".join(Action))],
    name: Annotated[
        str | None,
        typer.Argument(
            metavar="[NAME]",
            help="load: a lab or table file in the server's data folder. record: a new folder there. "
            f"inject: {_FAULTS}.",
        ),
    ] = None,
    overrides: SetOption = None,
    timeout: Annotated[
        str | None, typer.Option(metavar="T", help="How long entangle waits for cold particles.")
    ] = None,
    channel: Annotated[int | None, typer.Option(min=1, max=2, help="For inject.  [default: 1]")] = None,
    port: _Port = PORT,
    host: _Host = HOST,
    key: _Key = None,
    server_key: _ServerKey = None,
    as_json: JsonOption = False,
) -> None:
    """Command a running server. It returns once the state is reached. `stop` also ends the cooling."""
    for given, what, actions in (
        (name, "a name", (Action.LOAD, Action.RECORD, Action.INJECT)),
        (overrides, "--set", (Action.LOAD,)),
        (timeout, "--timeout", (Action.ENTANGLE,)),
        (channel, "--channel", (Action.INJECT,)),
    ):
        if given and action not in actions:
            raise InputError(f"{what} does not go with {action}, only with {' or '.join(actions)}")
    if action is Action.INJECT and not name:
        raise InputError(f"inject needs a fault; give {_FAULTS}")
    if action is Action.RECORD and name in ("start", "stop"):  # what people type, and never the name they want
        action, name = Action.RECORD if name == "start" else Action.STOP_RECORDING, None
    client = Client(port, host, key=key, server_key=server_key)
    status = {
        Action.STATUS: client.status,
        Action.COOL: client.cool,
        Action.ENTANGLE: lambda: client.entangle(seconds(timeout, "--timeout")),
        Action.STOP: client.stop,
        Action.LOAD: lambda: client.load(overrides or [], file=name),
        Action.RECORD: lambda: client.record(name),
        Action.STOP_RECORDING: client.stop_recording,
        Action.INJECT: lambda: client.inject(str(name), channel or 1),
    }[action]()
    if action is Action.LOAD:
        output.warn(status["warnings"])
    output.print_json(status) if as_json else _print_status(status)


def monitor(
    port: _Port = PORT,
    page_port: Annotated[int, typer.Option(min=0, max=65535, metavar="N", help="The page's port; 0 picks one.")] = 0,
    browser: Annotated[bool, typer.Option(help="Open the page.")] = True,
    host: _Host = HOST,
    key: _Key = None,
    server_key: _ServerKey = None,
    as_json: JsonOption = False,
) -> None:
    """Watch and command a running server on a local page."""
    import threading
    import webbrowser

    from .monitor import MonitorPage

    with MonitorPage(Client(port, host, key=key, server_key=server_key), page_port) as page:
        if as_json:
            state = None
            with suppress(LevitangleError):  # the page also waits for a server that is not there yet
                state = page.client.status()["state"]
            output.print_json({"url": page.url, "state": state})
        else:
            output.say(f"The monitor is at {page.url}  Ctrl-C ends it.")
        sys.stdout.flush()
        if browser and not as_json:
            threading.Thread(target=webbrowser.open, args=(page.url,), daemon=True).start()
        with suppress(KeyboardInterrupt):
            page.serve_forever()


def keygen(
    name: Annotated[Path, typer.Argument(metavar="NAME", help="Such as server, or keys/laptop.")],
    as_json: JsonOption = False,
) -> None:
    """Make a pair of keys, for a server or a client on another machine."""
    public, secret = make_keys(name)
    if as_json:
        output.print_json({"public": public, "secret": secret})
    else:
        output.say(f"Wrote {public}, to hand to the other side, and {secret}, to keep.")


def _keys(key: Path | None, allow: Path | None) -> Keys | None:
    if key is None and allow is None:
        return None
    if key is None or allow is None:
        raise InputError("--key and --allow go together; make the keys with `levitangle keygen`")
    if not (allowed := [read_key(path) for path in allow.glob("*.key")]):
        raise InputError(f"{allow}: holds no .key file; copy there the key of each client to let in")
    return Keys(read_key(key, secret=True), allowed)


@contextmanager
def _serving() -> Iterator[None]:
    """Log events to standard error, and let no busy thread keep `stop` waiting for the interpreter."""
    from logging.handlers import QueueHandler, QueueListener
    from queue import SimpleQueue

    lines: SimpleQueue[Any] = SimpleQueue()  # a console that is paused must not pause the loop
    console, handler = logging.StreamHandler(), QueueHandler(lines)
    console.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%H:%M:%S"))
    log, listener = logging.getLogger("levitangle.hardware.live"), QueueListener(lines, console)
    interval = sys.getswitchinterval()
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    listener.start()
    sys.setswitchinterval(5e-4)
    try:
        yield
    finally:
        sys.setswitchinterval(interval)
        log.removeHandler(handler)
        listener.stop()


def _print_status(status: dict[str, Any]) -> None:
    particles = "emulated particles" if status["emulated"] else "real particles"
    output.say(
        f"{status['state']}: {status['lab']} on {status['backend']}, {particles}, tables {status['checksum'][:8]}"
    )
    for reason in status["reasons"]:
        output.say(f"  {reason}")
    if status["age"] > 2:
        output.warn([f"the device last answered {status['age']:.0f} s ago"])
    if found := status["entanglement"]:
        output.say(
            f"mean E_N {found['mean']:+.3f} over {found['seconds']:.3g} s, if the model is right (see `certify`); "
            f"{found['predicted_mean']:+.3f} predicted"
        )
    if recording := status["recording"]:
        verb = "recording into" if recording["active"] else "recorded"
        output.say(f"{verb} {recording['folder']}: {recording['seconds']:.3g} s of data")
        output.warn([recording["error"]] if recording["error"] else [])
