import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from levitangle.controller.errors import InputError
from levitangle.gateware import register_map
from levitangle.gateware.core.registers import CORE
from levitangle.gateware.core.twin import Twin
from levitangle.gateware.fingerprint import fingerprint
from levitangle.gateware.register_map import LAYOUT, markdown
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


def test_the_layout_is_that_of_the_images_that_users_have_built():
    assert LAYOUT == 0x2F8A0692, "the host will refuse every existing image; if that is meant, change this number"


@pytest.mark.parametrize(
    ("name", "old", "new", "matters"),
    [
        ("core/watch.py", "from typing", "# A remark.\nfrom typing", False),
        ("core/watch.py", "in logic", "as logic", False),
        ("core/driver.py", "COMMAND_STEPS = 3", "COMMAND_STEPS = 4", False),
        ("core/watch.py", "energy > peak", "energy >= peak", True),
        ("emulator/formats.py", "= 1024", "= 2048", True),
        ("board/pins.py", "G17", "G16", True),
    ],
)
def test_only_a_change_of_the_hardware_changes_the_build_hash(tmp_path, name, old, new, matters):
    source, copy = Path(register_map.__file__).parent, tmp_path / "gateware"
    shutil.copytree(source, copy, ignore=shutil.ignore_patterns("__pycache__"))
    text = (copy / name).read_text()
    assert old in text
    (copy / name).write_text(text.replace(old, new))
    assert (fingerprint(copy / "board" / "top.py", copy) != fingerprint(source / "board" / "top.py")) == matters
