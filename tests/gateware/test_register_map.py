from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from levitangle.controller.errors import InputError, LevitangleError
from levitangle.gateware import verilator
from levitangle.gateware.core.registers import CORE
from levitangle.gateware.core.twin import Twin
from levitangle.gateware.register_map import markdown
from levitangle.gateware.registers import BASE, REGION_BYTES, View, Window
from support.core_pair import Pair

_WRITABLE = [register for register in CORE.registers.values() if register.writable]


def test_the_manual_is_current():
    page = Path(__file__).parents[2] / "docs" / "registers.md"
    assert page.read_text() == markdown(), "run python -m levitangle.gateware.register_map > docs/registers.md"


@given(st.sampled_from(_WRITABLE), st.integers(0, 2**64 - 1))
def test_a_register_holds_what_fits_and_refuses_the_rest(register, bits):
    view, value = View(Twin(), CORE), register.wrap(bits)
    view[register.name] = value
    with pytest.raises(InputError, match="cannot hold"):
        view[register.name] = value + 2**register.width
    assert view[register.name] == value


def test_misuse_of_the_view_is_refused():
    view = View(Twin(), CORE)
    with pytest.raises(InputError, match="read-only"):
        view["cause"] = 0
    with pytest.raises(InputError, match="1024 words"):
        view.write_window("cooling", np.zeros(1025, int))
    with pytest.raises(ValueError, match="aligned"):
        Window("odd", 0x100, 1024, "")


def test_the_rtl_acknowledges_everywhere_and_keeps_what_the_twin_keeps():
    core, random = Pair(), np.random.default_rng(0)
    start = CORE.offsets["command"] + 4
    for first, count in ((start, 200), (0, start // 4)):
        core.write(BASE + first, random.integers(2**32, size=count).astype(np.uint32))
        assert core.read(BASE, 200).any()
    for address in range(BASE + 0x400, BASE + REGION_BYTES, 0x3FC):
        core.write(address, np.array([0xFFFF_FFFF], np.uint32))
        assert core.read(address, 1) == 0 or address - BASE in CORE.offsets.values()


def test_a_missing_compiler_or_verilator_gets_one_line(monkeypatch, tmp_path):
    pytest.importorskip("verilator")
    find = verilator.importlib.util.find_spec
    monkeypatch.setenv("LEVITANGLE_CACHE", str(tmp_path))
    monkeypatch.setattr(verilator.shutil, "which", lambda name: None)
    for missing, message in (("ziglang", r"needs a C\+\+ compiler.*--backend fixed"), ("verilator", r"\.\[fpga\]")):
        monkeypatch.setattr(verilator.importlib.util, "find_spec", lambda n, m=missing: None if n == m else find(n))
        with pytest.raises(LevitangleError, match=message):
            verilator.shared_library({"a.v": "module a; endmodule"}, "a", "")
