"""`gateware build` and `gateware report`."""

from pathlib import Path
from typing import Annotated

import typer

from . import output
from .options import JsonOption

app = typer.Typer(help="Build the Red Pitaya's FPGA image, or report its size and speed.", rich_markup_mode=None)

ChipOption = Annotated[str, typer.Option(help="The board's FPGA: xc7z010 or xc7z020.")]
StatesOption = Annotated[int, typer.Option(help="The most states that the controller can hold, from 4 to 8.")]
EmulatorOption = Annotated[
    bool | None,
    typer.Option(
        "--emulator/--no-emulator",
        help="Include the plant emulator, which `hil` needs. By default it is included where it fits.",
        show_default=False,
    ),
]
_RESOURCES = {"dsp": "DSP48E1", "bram36": "BRAM36", "lut": "LUT", "flip_flops": "flip-flops"}


@app.command()
def build(
    out: Annotated[Path, typer.Option("--out", "-o", metavar="DIR", help="Where to build.")] = Path("gateware-build"),
    chip: ChipOption = "xc7z010",
    states: StatesOption = 4,
    emulator: EmulatorOption = None,
    vivado: Annotated[bool, typer.Option(help="Run Vivado, if it is on the path or under XILINX_VIVADO.")] = True,
    as_json: JsonOption = False,
) -> None:
    """Write Verilog, constraints and a Vivado script; and make the image, where there is a Vivado."""
    from ..gateware.board import build as builder

    emulator = _with_emulator(chip, states, emulator)
    with output.progress("Writing Verilog"):
        sources = builder.write_sources(out, chip, states, emulator)
    program, image = builder.find_vivado() if vivado else None, None
    if program:
        with output.progress("Running Vivado") as advance:
            image = builder.run_vivado(program, out, advance)
    elif (out / builder.IMAGE).exists():
        output.warn([f"{out / builder.IMAGE} is from an earlier build; run Vivado to renew it"])

    if as_json:
        made = {"files": sources.files, "image": image, "build": f"{sources.build:08X}"}
        return output.print_json(_design(chip, states, emulator) | made)
    output.say(f"Wrote {', '.join(path.name for path in sources.files)} in {out}: {_title(chip, states, emulator)}.")
    if image:
        return output.say(f"Vivado met timing, and made {image}. Its build hash is {sources.build:08X}.")
    output.say(f"Vivado {'was not found' if vivado else 'was not run'}, so no image was made. In that folder, run:")
    output.say(f"    vivado {' '.join(builder.COMMAND)}")


@app.command()
def report(
    chip: ChipOption = "xc7z010", states: StatesOption = 4, emulator: EmulatorOption = None, as_json: JsonOption = False
) -> None:
    """Synthesise the whole design with Yosys, and estimate its longest path. Takes a few minutes."""
    from ..gateware.board.report import report as make_report
    from ..gateware.core.formats import CLOCK_NS

    emulator = _with_emulator(chip, states, emulator)
    with output.progress("Synthesising"):
        found = make_report(chip, states, emulator)
    path, step, latency = found.paths[0], found.build.step_clocks, found.build.latency_clocks
    if as_json:
        size = found.used._asdict() | {"capacity": found.capacity._asdict(), "fits": found.fits, "tool": found.tool}
        speed = {"step_clocks": step, "latency_clocks": latency, "clock_ns": CLOCK_NS}
        estimate = {"longest_path_estimate_ns": round(path.delay, 2), "longest_paths": list(map(str, found.paths))}
        output.print_json(_design(chip, states, emulator) | size | speed | estimate)
    else:
        output.say(f"{found.tool}: {_title(chip, states, emulator)}")
        counts = zip(_RESOURCES.values(), found.used, found.capacity, strict=True)
        rows = [(name, f"{used:,g}", f"{there:,g}", f"{used / there:.0%}") for name, used, there in counts]
        output.print_table(("", "used", "on the chip", "share"), rows)
        output.say(f"Shortest step: {step} clocks, {step * CLOCK_NS:g} ns")
        output.say(f"From a sample's last ADC word to its DAC word: {latency} clocks, {latency * CLOCK_NS:g} ns")
        output.say(f"Longest path: an estimate of {path.delay:.1f} ns in a clock of {CLOCK_NS:g} ns")
        output.say("Nothing was placed or routed. Only Vivado can show that the design meets timing.")
    if not found.fits:
        output.warn([f"this design does not fit the {chip}; use fewer --states, or --no-emulator"])
        raise typer.Exit(1)


def _with_emulator(chip: str, states: int, wanted: bool | None) -> bool:
    from ..gateware.board.chips import chip_named

    return states <= chip_named(chip).states_with_emulator if wanted is None else wanted


def _design(chip: str, states: int, emulator: bool) -> dict[str, object]:
    return {"chip": chip, "states": states, "emulator": emulator}


def _title(chip: str, states: int, emulator: bool) -> str:
    return f"{states} states, {'with' if emulator else 'without'} the emulator, for the {chip}"
