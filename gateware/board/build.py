"""The files from which Vivado makes the image, and running it."""

import os
import shutil
import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from ...controller.errors import InputError, LevitangleError
from ...controller.storage import PathLike, replacing
from .chips import chip_named
from .pins import constraints
from .system import build_hash
from .top import NAME, Top

SCRIPT, LOG, IMAGE = "build.tcl", "vivado.log", f"{NAME}.bin"
COMMAND = ("-mode", "batch", "-nojournal", "-log", LOG, "-source", SCRIPT)
_STAGES = ("synth_design", "opt_design", "place_design", "phys_opt_design", "route_design", "write_bitstream")

_SCRIPT = """\
# Makes {image} for the {part}:
#     vivado {command}
# It fails, and leaves no image, if any path misses its timing.

cd [file dirname [file normalize [info script]]]
file delete {name}.bit {image}

create_project -in_memory -part {part}
read_verilog {name}.v
read_xdc {name}.xdc
synth_design -top {name} -part {part}
opt_design
place_design
phys_opt_design
route_design
if {{[llength [get_timing_paths -setup -slack_lesser_than 0]]}} {{
    phys_opt_design -directive AggressiveExplore
}}
report_utilization -file utilisation.txt
report_timing_summary -file timing.txt

foreach check {{setup hold}} {{
    set worst [get_timing_paths -$check -max_paths 1 -nworst 1]
    if {{[llength $worst] == 0 || [get_property SLACK $worst] eq ""}} {{
        puts "ERROR: no $check path was timed, so the clock's constraint did not apply"
        exit 1
    }}
    set slack [get_property SLACK $worst]
    puts "Worst $check slack: $slack ns"
    if {{$slack < 0}} {{
        puts "ERROR: the worst $check slack is $slack ns; see timing.txt"
        exit 1
    }}
}}

# The host compares this hash with the register `build`, once the image is loaded.
set_property BITSTREAM.CONFIG.USR_ACCESS 0x{build:08X} [current_design]
write_bitstream {name}.bit

# The board's loader takes the bitstream without its header, and with the bytes of each word reversed.
write_cfgmem -force -format BIN -size 4 -interface SMAPx32 -disablebitswap -loadbit "up 0x0 {name}.bit" {image}
"""


class Sources(NamedTuple):
    files: list[Path]
    build: int


def write_sources(folder: PathLike, chip: str = "xc7z010", states: int = 4, emulator: bool = True) -> Sources:
    """Write the Verilog, the constraints and the script. An image from an earlier build stays until Vivado runs."""
    part, build, folder = chip_named(chip).part, build_hash(states, emulator), Path(folder)
    if emulator and states > chip_named(chip).states_with_emulator:
        raise InputError(
            f"{states} states and the emulator do not both fit the {chip}; add --no-emulator, or use --chip xc7z020"
        )
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: is a file; give a folder for the build")
    texts = {
        f"{NAME}.v": verilog(states, emulator),
        f"{NAME}.xdc": constraints(),
        SCRIPT: _SCRIPT.format(name=NAME, image=IMAGE, part=part, build=build, command=" ".join(COMMAND)),
    }
    for name, text in texts.items():
        with replacing(folder / name) as temporary:
            temporary.write_text(text, encoding="ascii", newline="\n")
    return Sources([folder / name for name in texts], build)


def verilog(states: int = 4, emulator: bool = True) -> str:
    from amaranth.back.verilog import convert

    os.environ.setdefault("AMARANTH_USE_YOSYS", "builtin")
    return convert(Top(states, emulator), name=NAME, emit_src=False)


def find_vivado() -> str | None:
    """On the path, or under XILINX_VIVADO."""
    home = os.environ.get("XILINX_VIVADO")
    return shutil.which("vivado") or (shutil.which("vivado", path=Path(home) / "bin") if home else None)


def run_vivado(vivado: str, folder: PathLike, progress: Callable[[float], None] = lambda done: None) -> Path:
    """Run the script that `write_sources` left in `folder`, and return the image."""
    folder, cause, stage = Path(folder), "", 0
    options: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    try:
        process = subprocess.Popen([vivado, *COMMAND], cwd=folder, text=True, errors="replace", **options)
    except OSError as error:
        raise LevitangleError(f"{vivado}: could not be run ({error.strerror}); check its installation") from None
    with process:
        try:
            for line in process.stdout or ():
                words = line.split()
                cause = cause or (line.strip() if line.startswith("ERROR") else "")
                if len(words) > 1 and words[0] == "Command:" and words[1] in _STAGES:
                    stage = max(stage, _STAGES.index(words[1]))
                    progress(stage / len(_STAGES))
        except BaseException:
            process.terminate()
            raise
    if process.returncode or not (folder / IMAGE).is_file():
        cause = cause.removeprefix("ERROR:").strip()[:300] or f"exit status {process.returncode}"
        raise LevitangleError(f"Vivado made no image ({cause}); see {folder / LOG}")
    return folder / IMAGE
