"""`--backend redpitaya`, and the commands under `levitangle redpitaya`."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from . import output
from .options import JsonOption, LabArgument, SeedOption, SetOption

if TYPE_CHECKING:
    from ..controller import Lab
    from ..hardware.redpitaya import RedPitaya
    from ..sim.bench import Rig
    from ..sim.virtual_board import VirtualBoards
    from .devices import Request

app = typer.Typer(name="redpitaya", help="Look after a Red Pitaya, or serve a virtual one.", rich_markup_mode=None)
_DEFAULT_LAB = "paper-attractive"
_Host = Annotated[str | None, typer.Option("--host", help="The Red Pitaya's name or address, for redpitaya.host.")]
_Image = Annotated[Path | None, typer.Option("--image", metavar="FILE", help="The FPGA's .bin, for redpitaya.image.")]
_Rtl = Annotated[bool, typer.Option("--rtl", help="Run the gateware itself on the virtual board, and not its twin.")]


@dataclass(frozen=True)
class Options:
    host: _Host = None
    image: _Image = None
    rtl: _Rtl = False
    two_boards: Annotated[
        bool, typer.Option("--two-boards", help="Put the emulator on a second virtual board, over cables.")
    ] = False


@contextmanager
def connect(options: Options, request: "Request") -> Iterator["Rig"]:
    """See `devices`."""
    from ..controller.errors import InputError
    from ..hardware.redpitaya import RedPitaya, open_redpitaya
    from ..hardware.redpitaya.opening import board_of, review_lab
    from ..sim import redpitaya_bench as bench
    from ..sim.bench import Rig

    if request.virtual and (options.host is not None or options.image):
        raise InputError("--host and --image are for a real board; remove them, or --virtual")
    if not request.virtual and (options.rtl or options.two_boards):
        raise InputError("--rtl and --two-boards need --virtual; a real second board goes in redpitaya.emulator_host")
    lab = _pointed(request.lab, options.host, options.image)
    if request.emulated:
        review_lab(lab, _warn)
    if request.virtual:
        # Unless the lab file says otherwise, an acceptance test has a reference, so that it can lose it.
        assumed = bench.NOMINAL | ({"reference": "external"} if request.testing else {})
        with (
            _virtual_rack(lab, 1 + options.two_boards, options.rtl) as rack,
            bench.virtual_rig(lab, rack, seed=request.seed, assumed=assumed) as rig,
        ):
            yield rig
    elif request.emulated:
        with bench.emulated_rig(lab, seed=request.seed, warn=_warn) as rig:
            yield rig
    else:
        with RedPitaya(board_of(lab.redpitaya)) if request.attach else open_redpitaya(lab, warn=_warn) as device:
            yield Rig(device, None)


@app.command()
def status(
    lab: LabArgument = _DEFAULT_LAB, host: _Host = None, overrides: SetOption = None, as_json: JsonOption = False
) -> None:
    """Show what the board is, and what it is doing. Its loop is left as it is."""
    with _attached(lab, host, overrides) as device:
        _report(device, as_json)


@app.command()
def cool(
    lab: LabArgument = _DEFAULT_LAB, host: _Host = None, overrides: SetOption = None, as_json: JsonOption = False
) -> None:
    """Park the modulation, clear any trip, and cool with the tables that the board holds."""
    with _attached(lab, host, overrides) as device:
        device.cool()
        _report(device, as_json)


@app.command()
def load(
    lab: LabArgument = _DEFAULT_LAB,
    host: _Host = None,
    image: _Image = None,
    force: Annotated[bool, typer.Option("--force", help="Load whatever runs now, even if it holds particles.")] = False,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Load the image into the FPGA, unless it is there already. The outputs may jump."""
    from ..controller import load_lab
    from ..controller.errors import InputError
    from ..hardware.redpitaya import RedPitaya
    from ..hardware.redpitaya.opening import board_of, image_of

    section = _pointed(load_lab(lab, overrides or ()), host, image).redpitaya
    if (wanted := image_of(section)) is None:
        raise InputError("redpitaya.image: is missing; add it, or give --image FILE")
    with RedPitaya(board_of(section, wanted, reload=force, warn=_warn), route=None) as device:
        if wanted.build not in (None, device.board.identity.build):
            device.require_idle()
        _report(device, as_json)


@app.command()
def loopback(
    lab: LabArgument,
    host: _Host = None,
    image: _Image = None,
    virtual: Annotated[bool, typer.Option("--virtual", help="Use a virtual board.")] = False,
    overrides: SetOption = None,
    truth: Annotated[
        list[str] | None,
        typer.Option("--plant-set", metavar="KEY=VALUE", help="Change a [redpitaya] key of the virtual board alone."),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Measure the board's delay, gain and offset for the lab file.

    Unplug the actuators and detectors first, and join OUT1 to IN1 and OUT2 to IN2 with short cables.
    """
    from ..controller import design, load_lab
    from ..controller.errors import InputError
    from ..hardware.redpitaya import RedPitaya, measure_loopback, open_redpitaya
    from ..sim.redpitaya_bench import NOMINAL

    if (truth and not virtual) or (virtual and (host is not None or image)):
        raise InputError("--plant-set needs --virtual, and --host and --image a real board; choose one of the two")
    given = _pointed(load_lab(lab, overrides or ()), host, image)
    with ExitStack() as stack:
        if virtual:
            rack = stack.enter_context(_virtual_rack(given, 1, rtl=False))
            device = stack.enter_context(RedPitaya(rack.connect(), sleep=rack.sleep, assumed=NOMINAL))
            rack.loop_back(device.section(load_lab(lab, [*(overrides or ()), *(truth or ())])))
        else:
            device = stack.enter_context(open_redpitaya(given, warn=_warn))
        with output.progress("Measuring"):
            found = measure_loopback(device, design(device.fit(given)))
    output.warn(found.warnings)
    if as_json:
        return output.print_json(vars(found) | {"converter_delay": found.converter_delay})
    output.say(f"Through the cables, at {found.frequency / 1e3:.4g} kHz:")
    rows = [
        [
            str(k + 1),
            f"{found.input_gain[k]:.4f} +- {found.input_gain_error[k]:.4f}",
            f"{found.input_offset[k] * 1e3:.2f} mV",
            f"{found.delay[k] * 1e9:.1f} +- {found.delay_error[k] * 1e9:.1f} ns",
        ]
        for k in (0, 1)
    ]
    output.print_table(["channel", "gain", "offset", "delay"], rows)
    for line in ("", "For [redpitaya] in the lab file:", *found.lab_keys()):
        output.say(line)


@app.command()
def virtual(
    lab: Annotated[
        str | None, typer.Argument(metavar="[LAB]", help="Put this lab's emulated particles behind the board.")
    ] = None,
    ssh_port: Annotated[int, typer.Option(min=0, max=65535, help="0 picks a free one.")] = 0,
    port: Annotated[int, typer.Option(min=0, max=65535, help="For the register link; 0 picks a free one.")] = 0,
    release: Annotated[str, typer.Option("--os", help="1.04, 2.00, 2.07 or 3.00.")] = "2.07",
    chip: Annotated[str, typer.Option(help="xc7z010 or xc7z020.")] = "xc7z010",
    image: Annotated[
        Path | None,
        typer.Option(
            "--write-image",
            metavar="FILE",
            help="Start with the vendor's image, and write a new file that this board, and no real one, can load.",
        ),
    ] = None,
    rtl: _Rtl = False,
    seed: SeedOption = 0,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Serve a virtual board on this computer until Ctrl-C, for your scripts and for pyrpl. Log in as root, root."""
    from ..controller import load_lab
    from ..controller.errors import InputError
    from ..controller.storage import replacing
    from ..sim.redpitaya_bench import add_particles

    if image and image.exists():
        raise InputError(f"{image}: exists, and may be a real image; give --write-image another name")
    given = load_lab(lab or _DEFAULT_LAB, overrides or ())
    with _virtual_rack(given, 2 if lab else 1, rtl, ports=(ssh_port, port), release=release, chip=chip) as rack:
        if image:
            with replacing(image) as temporary:
                temporary.write_bytes(rack.image.content)
        else:
            rack.boards[0].fpga.load(rack.image.content)
        if lab:
            add_particles(rack, given, seed=seed)
        rack.run_freely()
        address = rack.boards[0].address
        if as_json:
            output.print_json(address._asdict())
        else:
            keys = f'host = "{address.host}"', f"ssh_port = {address.ssh_port}", f"port = {address.port}"
            for line in ("Serving until Ctrl-C. For [redpitaya] in a lab file:", *keys, *['timeout = "60 s"'] * rtl):
                output.say(line)
        print(end="", flush=True)
        with suppress(KeyboardInterrupt):
            while True:
                time.sleep(1)


def _warn(text: str) -> None:
    output.warn([text])


def _pointed(lab: "Lab", host: str | None, image: Path | None) -> "Lab":
    """`lab`, with the options in place of its keys."""
    from dataclasses import replace

    from ..controller.lab.schema import read_section

    given = {key: str(value) for key, value in (("host", host), ("image", image)) if value is not None}
    checked = read_section("redpitaya", given, None).model_dump(include=set(given))
    return replace(lab, redpitaya=lab.redpitaya.model_copy(update=checked))


def _virtual_rack(lab: "Lab", boards: int, rtl: bool, **options: Any) -> "VirtualBoards":
    from ..controller.model import Model
    from ..sim.virtual_board import VirtualBoards

    states, generation = max(4, len(Model(lab).states)), lab.redpitaya.generation or 1
    with output.progress("Starting the virtual board (a first run also compiles)"):
        return VirtualBoards(boards, rtl=rtl, states=states, generation=generation, **options)


def _attached(lab: str, host: str | None, overrides: list[str] | None) -> "RedPitaya":
    """The board as it is: no image is loaded, and no route changed."""
    from ..controller import load_lab
    from ..hardware.redpitaya import RedPitaya
    from ..hardware.redpitaya.opening import board_of

    return RedPitaya(board_of(_pointed(load_lab(lab, overrides or ()), host, None).redpitaya), route=None)


def _report(device: "RedPitaya", as_json: bool) -> None:
    board, now = device.board, device.status()
    facts = {
        "host": board.address.host,
        "model": board.system.model or "unknown",
        "chip": board.system.chip,
        "linux": board.system.version,
        "build": f"{board.identity.build:08x}",
        "states": board.identity.states,
        "route": device.route.name.lower(),
        "tables": f"{now.tag:08x}" if now.tag else "none",
        "state": now.state,
    }
    if as_json:
        return output.print_json(facts | {"reasons": now.reasons})
    for name, value in [*facts.items(), *(("why", reason) for reason in now.reasons)]:
        output.say(f"{name:8}{value}")
