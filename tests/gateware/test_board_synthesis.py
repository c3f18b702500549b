"""The whole top level: its pins, its size and estimated speed, and its synthesised netlist against its Verilog."""

import dataclasses
import re
from functools import cache

import numpy as np
import pytest

from levitangle.controller import load_lab
from levitangle.controller.interlock import Cause
from levitangle.gateware.board import build, report
from levitangle.gateware.board.clocking import RELOCK_CLOCKS
from levitangle.gateware.board.pins import constraints
from levitangle.gateware.board.rack import Cable
from levitangle.gateware.board.registers import BOARD, Route
from levitangle.gateware.board.system import build_hash
from levitangle.gateware.board.top import NAME
from levitangle.gateware.core.driver import Driver, checksum
from levitangle.gateware.core.formats import MOMENT_TERMS, Table
from levitangle.gateware.core.quantiser import quantise
from levitangle.gateware.core.registers import BURST_WINDOWS, CORE, TABLE_WINDOWS
from levitangle.gateware.emulator.registers import EMULATOR
from levitangle.gateware.emulator.twin import ENABLE
from levitangle.gateware.moments import WORDS_PER_TERM
from levitangle.gateware.registers import View
from levitangle.sim.emulator_tables import emulator_tables
from support.boards import IDEAL
from support.designs import designed
from support.gate_level import gate_level
from support.pin_bench import STOPS_THE_CLOCK, rack_around

pytestmark = pytest.mark.slow
netlist = cache(report.netlist)
FLAWS = (  # so that the emulator uses every multiplier
    "detectors.resonances=[{frequency='300 kHz', linewidth='5 kHz', rms='1 mV'}]",
    "detectors.crosstalk=[[1, 0.01], [-0.01, 1]]",
    "detectors.offset=-1 mV",
)


@cache
def rtl():
    """What `gateware build` writes, less the zeros in its memories, which are slow to compile."""
    return re.sub(r"(?m)^    \S+ ?\[\d+\] = \d+'[hd]0+;\n", "", build.verilog())


def test_the_constraints_place_every_port_and_no_other():
    top = rtl()[rtl().index(f"module {NAME}(") :].partition("endmodule")[0]
    ports = re.findall(r"^  (?:input|output) (?:\[(\d+):0\] )?(\w+);", top, re.M)
    bits = [f"{name}[{k}]" if last else name for last, name in ports for k in range(int(last or 0) + 1)]
    placed = re.findall(r"PACKAGE_PIN (\w+) IOSTANDARD .* \[get_ports {(\S+)}\]", constraints())
    assert sorted(port for _, port in placed) == sorted(bits)
    assert len({pin for pin, _ in placed}) == len(bits) == 64


def test_the_verilog_is_shaped_for_vivado():
    assert rtl().count('(* ASYNC_REG = "TRUE" *)') == 4
    assert re.search(r"T10 .* DRIVE 12 ", constraints())
    # The DAC's pins have half a clock, too little for the reset that goes everywhere.
    pins = "".join(re.findall(r"^  ODDR .*?^  \);", rtl(), re.M | re.S))
    assert pins.count("ODDR") == 18 and "(rst)" not in pins
    # A block RAM has two ports.
    for module in rtl().split("endmodule"):
        for memory in re.findall(r"^  reg \[\d+:0\] (\w+) \[\d+:0\];", module, re.M):
            if memory not in ("history", "cooling_copy"):  # in LUTs
                assert len(set(re.findall(rf" {memory}\[(.*?)\](?: <=|;$)", module, re.M))) == 2, memory


def test_the_vendors_temperature_sensor_answers_with_zeros():
    port = rack_around(rtl()).ports[0]
    port.write(0x83C0_0000, np.array([10], np.uint32))
    assert port.read(0x83C0_0200, 2).tolist() == [0, 0]


def test_a_lost_clock_drops_the_enable_line_and_the_board_comes_back_idle():
    rack = rack_around(rtl())
    core = Driver(rack.ports[0])
    core.command(core.load(quantise(designed("fast-trap"))), force=True)
    core.registers["ignored"] = 0xFF
    rack.run(100)
    assert rack.outputs()[0, ENABLE]
    rack.connect(0, 0, Cable(gain=np.zeros((2, 2)), offset=(STOPS_THE_CLOCK,) * 2))
    rack.run(4)
    assert not rack.outputs()[0, ENABLE]
    rack.connect(0, 0, None)
    rack.run(RELOCK_CLOCKS + 200)
    assert not rack.outputs(0, 1000)[:, ENABLE].any()
    assert (core.status().live, core.status().sealed) == (Table.NONE, set())


def test_the_pins_carry_the_converters_coding_and_start_at_zero_volts():
    rack = rack_around(rtl())
    rack.run(200)
    assert not rack.outputs(0, 200)[:, [0, 1, ENABLE]].any()
    core = Driver(rack.ports[0])
    assert core.registers["build"] == build_hash(4, True)
    fixed = quantise(designed("fast-trap"))
    for name, value in (fixed.settings | {"safe_1": 1234, "safe_2": -4321}).items():
        core.registers[name] = value
    rack.connect(0, 0, Cable(gain=np.zeros((2, 2)), offset=(-777, 8000), sync=False, enable=False))
    rack.run(100)
    core.request_burst()
    rack.run(4100 * 8)
    assert rack.outputs()[0, :2].tolist() == [1234, -4321]
    assert core.burst(fixed, 4).photocurrent * 8192 == pytest.approx(np.tile([-777, 8000], (4, 1)))


def exercise(rack):
    """A self-test with clipping, a lock and a trip, then the controller on a loopback. Returns pins and reads."""
    port, pins, reads = rack.ports[0], [], []
    core, emulator, board = Driver(port), View(port, EMULATOR), View(port, BOARD)
    fixed = quantise(designed("fast-trap"), wiring=dataclasses.replace(IDEAL, converter_delay=112e-9, follow=True))
    played = emulator_tables(load_lab("fast-trap", FLAWS), fixed.wiring)

    def run(thousands):
        for _ in range(thousands):
            rack.run(1000)
            pins.append(rack.outputs(0, 1000))
        reads.extend([core.registers.read(*CORE.registers), emulator.read(*EMULATOR.registers)])
        return core.status()

    # A gate-level clock is dear. So the emulator gets only its last rows, and the interlocks overlook the result.
    board["route"] = Route.SHOWN_TEST
    for view, settings in ((core.registers, fixed.settings | {"ignored": 0xFF}), (emulator, played.registers)):
        for name, value in settings.items():
            view[name] = value
    for table, words in ((Table.COOLING, fixed.cooling), (Table.B, fixed.periodic)):
        core.registers.write_window(TABLE_WINDOWS[table], words)
        core.registers["seal"] = checksum(words)
    for column, rows in enumerate(played.coefficients):
        emulator.write_window("table", rows[-8:], (column + 1) * rows.size - 64)
    emulator["kick_X1"], emulator["kick_P2"], emulator["kick_number"] = -30 << 19, 20 << 19, 1
    emulator["recording"] = emulator["run"] = 1

    core.command(Table.COOLING)
    assert run(3).live == Table.COOLING
    core.command(Table.B, force=True)
    core.request_burst()
    assert run(16).live == Table.B
    emulator["reference_off"] = 1
    assert run(2).cause == Cause.LOST_LOCK
    core.request_moments()
    emulator["recording"], emulator["peak_number"] = 0, 1
    core.command(Table.NONE)
    run(1)
    board["route"] = Route.CONTROLLER
    rack.connect(0, 0, Cable(gain=((0, -3), (2, 0)), offset=(900, -300)))
    core.command(Table.COOLING, clear=True)
    run(2)

    windows = [(core.registers, name, 0) for name in BURST_WINDOWS] + [(emulator, "moments", 1000)]
    windows += [(core.registers, "moments", term * WORDS_PER_TERM + 9 * term) for term in range(len(MOMENT_TERMS))]
    windows += [(core.registers, "bank_b", start) for start in range(0, len(fixed.periodic) - 32, 700)]
    windows += [(emulator, "table", start) for start in range(1000, played.coefficients.size, 1024)]
    words = np.array([view.read_window(name, 16, start) for view, name, start in windows])
    return np.concatenate(pins), reads, words


def test_the_synthesised_netlist_equals_the_rtl():
    pins, reads, words = exercise(rack_around(rtl()))
    assert len(np.unique(pins[:, 0])) > 2000
    assert np.count_nonzero(words) > words.size / 2
    gate_pins, gate_reads, gate_words = exercise(rack_around(*gate_level(netlist(4, True))))
    assert np.array_equal(gate_pins, pins)
    assert gate_reads == reads
    assert np.array_equal(gate_words, words)


def test_the_whole_design_is_within_its_limits(command, monkeypatch):
    monkeypatch.setattr(report, "netlist", netlist)
    found = command("gateware", "report", "--json").json
    assert found["emulator"] and found["fits"]
    assert 30 < found["dsp"] <= 72
    assert 20 < found["bram36"] <= 54
    assert 3000 < found["lut"] <= 14_000
    assert 4 < found["longest_path_estimate_ns"] < 7, found["longest_paths"]
    assert found["step_clocks"] <= 8 and found["latency_clocks"] <= 16
    assert "an estimate of" in command("gateware", "report").out
