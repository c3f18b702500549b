"""The resource count and the path estimate, on netlists small enough to add up by hand; and missing tools."""

import pytest

from levitangle.controller import LevitangleError
from levitangle.gateware import verilator
from levitangle.gateware.tools import synthesis
from levitangle.gateware.tools.synthesis import Netlist
from levitangle.gateware.tools.timing import longest_paths

OUTPUTS = {"Q", "O", "CO", "P", "PCOUT", "DOADO"}


def cell(kind, registers=None, **ports):
    return {
        "type": kind,
        "parameters": {} if registers is None else {f"{r}REG": str(int(r in registers)) for r in "ABCMP"},
        "connections": {port: nets if isinstance(nets, list) else [nets] for port, nets in ports.items()},
        "port_directions": {port: "output" if port in OUTPUTS else "input" for port in ports},
    }


def netlist(*cells):
    names = {"first": {"hide_name": 0, "bits": [1]}, "last": {"hide_name": 0, "bits": [99]}}
    return Netlist({"cells": dict(enumerate(cells)), "netnames": names}, "", "")


def test_a_path_takes_the_slowest_way_through_luts_and_carries():
    path = longest_paths(
        netlist(
            cell("FDRE", C=0, D=50, Q=1),
            cell("LUT1", I0=1, O=2),
            cell("LUT2", I0=1, I1=2, O=3),
            cell("CARRY4", S=[3, "0", "0", "0"], CO=[4, 5, 6, 7]),
            cell("CARRY4", CI=7, O=[8, 9, 10, 11]),
            cell("FDRE", C=0, D=11, Q=99),
        )
    )[0]
    assert (path.start, path.end) == ("first", "last")
    assert path.delay == pytest.approx(0.52 + 2 * (0.8 + 0.124) + 0.55 + 0.34 + 0.11)


@pytest.mark.parametrize(
    ("registers", "delay"),
    [
        (("MP", "MP", "MP"), 2.45 + 0.8 + 1.93),  # block RAM into the product's register
        (("P", "MP", "MP"), 2.45 + 0.8 + 3.72),
        (("ABM", "ABM", "ABMP"), 2.5 + 0.055 + 1.71 + 0.055 + 1.4),  # three products summed in a clock
        (("", "", "P"), 2.45 + 0.8 + 4.04 + 0.055 + 1.71 + 0.055 + 1.4),
    ],
)
def test_a_multiplier_is_timed_by_the_registers_that_it_uses(registers, delay):
    chain = [cell("DSP48E1", used, A=1, PCIN=10 + k, PCOUT=11 + k) for k, used in enumerate(registers)]
    assert longest_paths(netlist(cell("RAMB18E1", DOADO=1), *chain))[0].delay == pytest.approx(delay)


def test_an_unknown_cell_is_never_taken_as_free():
    with pytest.raises(LevitangleError, match="no delays for a LDCE"):
        longest_paths(netlist(cell("LDCE", D=1, Q=2)))


def test_memories_in_luts_and_half_block_rams_are_counted():
    kinds = ["LUT6", "INV", "RAM64M", "SRL16E", "RAMB18E1", "RAMB36E1", "DSP48E1", "FDSE", "CARRY4"]
    assert netlist(*map(cell, kinds)).resources == (1, 1.5, 7, 1)


def test_a_missing_yosys_names_the_extra_before_any_work(monkeypatch):
    monkeypatch.setattr(synthesis, "find_spec", lambda name: None)
    with pytest.raises(LevitangleError, match=r'pip install "\.\[fpga\]"'):
        synthesis.synthesise("no design")


@pytest.mark.parametrize(
    ("missing", "compiler", "message"),
    [
        ("verilator", "", r"\.\[fpga\]"),
        ("", "", r"needs g\+\+ or clang\+\+; run `.*install.*--backend fixed"),
        ("", "g+++", r"CXX is 'g\+\+\+'"),
    ],
)
def test_a_missing_compiler_or_verilator_gets_one_line(monkeypatch, tmp_path, missing, compiler, message):
    pytest.importorskip("verilator")
    find = verilator.importlib.util.find_spec
    monkeypatch.setattr(verilator.importlib.util, "find_spec", lambda name: None if name == missing else find(name))
    for name, value in {"LEVITANGLE_CACHE": str(tmp_path), "PATH": "", "CXX": compiler}.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(LevitangleError, match=message):
        verilator.cached_library("key", dict, "top", "")
