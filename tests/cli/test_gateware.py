"""`gateware build`, with its Tcl script run by a stand-in for Vivado. The slow board tests cover its Verilog."""

import os
import shutil
from pathlib import Path

import pytest

from levitangle.gateware.board import build

# Knows only the commands below, and insists on their order and on the files that they read.
VIVADO = r"""#!{tclsh}
if {[lrange $argv 0 1] ne {-mode batch}} {exit 3}
set stages {synth_design opt_design place_design phys_opt_design route_design write_bitstream}
foreach stage $stages {
    proc $stage args [string map [list STAGE $stage] {
        if {"STAGE" eq "phys_opt_design" && "route_design" in $::done} {return [set ::env(SLACK_SETUP) [mended]]}
        set ::stages [lassign $::stages next]
        if {$next ne "STAGE"} {error "STAGE comes too soon"}
        puts "Command: STAGE $args"
        lappend ::done STAGE {*}$args
    }]
}
proc mended {} {expr {$::env(SLACK_SETUP) > -0.01 ? 0.001 : $::env(SLACK_SETUP)}}
proc create_project {memory flag part} {set ::done [list $flag $part]}
proc read_verilog name {set ::done; close [open $name]}
proc read_xdc name {source $name}
foreach name {get_ports create_clock set_false_path current_design report_utilization report_timing_summary} {
    proc $name args {}
}
proc set_property args {if {[lindex $args 0] eq "-dict"} {dict size [lindex $args 1]} else {lappend ::done {*}$args}}
proc get_timing_paths {check option value args} {
    set slack $::env(SLACK[string toupper [string map {- _} $check]])
    if {$option ne "-slack_lesser_than" || $slack < $value} {return $slack}
}
proc get_property {name path} {return $path}
proc write_cfgmem args {set file [open [lindex $args end] w]; puts $file $::done; close $file}
source [lindex $argv end]
"""


@pytest.fixture(autouse=True)
def no_tools(monkeypatch):
    monkeypatch.setattr(build, "verilog", lambda states, emulator: f"// {states} {emulator}\n")
    monkeypatch.delenv("XILINX_VIVADO", raising=False)


@pytest.fixture
def vivado(tmp_path, monkeypatch):
    tclsh = shutil.which("tclsh")
    if not tclsh or os.name == "nt":
        pytest.skip("needs tclsh")
    program = tmp_path / "Xilinx tools" / "bin" / "vivado"
    program.parent.mkdir(parents=True)
    program.write_text(VIVADO.replace("{tclsh}", tclsh))
    program.chmod(0o755)
    for name, value in {"PATH": "", "XILINX_VIVADO": program.parents[1], "SLACK_SETUP": 0.4, "SLACK_HOLD": 0}.items():
        monkeypatch.setenv(name, str(value))


def test_without_vivado_it_writes_the_sources_and_claims_no_image(command, monkeypatch):
    monkeypatch.setenv("PATH", "")
    outcome = command("gateware", "build")
    assert outcome.status == 0
    assert "no image was made" in outcome.out and "vivado -mode batch" in outcome.out
    assert sorted(path.name for path in Path("gateware-build").iterdir()) == [
        "build.tcl",
        "levitangle.v",
        "levitangle.xdc",
    ]
    Path("gateware-build/levitangle.bin").write_text("old")
    outcome = command("gateware", "build", "--states", 8, "--json")
    assert (outcome.json["image"], outcome.json["emulator"]) == (None, False)
    assert "from an earlier build" in outcome.err


@pytest.mark.parametrize("chip", ["xc7z010", "xc7z020"])
def test_with_vivado_it_makes_the_image_for_the_chip(command, vivado, chip):
    found = command("gateware", "build", "--chip", chip, "--states", 6, "-o", "my [image] $dir", "--json").json
    assert found["emulator"] == (chip == "xc7z020")
    steps = Path(found["image"]).read_text()
    assert f"-part {chip}clg400-1" in steps and f"USR_ACCESS 0x{found['build']}" in steps


def test_a_narrow_miss_gets_a_second_try(command, vivado, monkeypatch):
    monkeypatch.setenv("SLACK_SETUP", "-0.005")
    assert "met timing" in command("gateware", "build").out


@pytest.mark.parametrize(
    ("check", "slack", "message"),
    [("SETUP", "-0.012", "setup slack is -0.012"), ("HOLD", "-0.3", "hold slack"), ("SETUP", "", "no setup path")],
)
def test_missed_timing_fails_and_leaves_no_image(command, vivado, monkeypatch, check, slack, message):
    assert command("gateware", "build").status == 0
    monkeypatch.setenv(f"SLACK_{check}", slack)
    outcome = command("gateware", "build")
    assert outcome.status == 1 and message in outcome.err
    assert not Path("gateware-build/levitangle.bin").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["build", "--chip", "xc7a35t"], "use xc7z010 or xc7z020"),
        (["report", "--chip", "7010"], "use xc7z010 or xc7z020"),
        (["build", "--states", 9], "4 to 8 states"),
        (["report", "--states", 3], "4 to 8 states"),
        (["build", "--states", 8, "--emulator"], "--no-emulator"),
        (["build", "-o", "taken"], "is a file"),
    ],
)
def test_bad_input_is_refused_before_any_work(command, arguments, message):
    Path("taken").write_text("mine")
    outcome = command("gateware", *arguments)
    assert outcome.status == 2 and message in outcome.err
    assert [path.name for path in Path().iterdir()] == ["taken"]
