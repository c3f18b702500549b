import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest

from levitangle.controller.errors import InputError
from levitangle.gateware.core import coefficients
from levitangle.gateware.core.driver import Driver
from levitangle.gateware.core.formats import Build, Table
from levitangle.gateware.core.quantiser import quantise
from levitangle.gateware.core.registers import CORE
from levitangle.gateware.core.twin import Twin
from levitangle.gateware.core.wiring import Wiring
from levitangle.gateware.memory_files import export_memory
from levitangle.gateware.registers import BASE
from support.designs import designed

_CODE = (1 / 8192, 1 / 8192)


@pytest.mark.parametrize(
    "lab",
    [
        ("laser-feedback",),
        ("slow-trap",),
        ("laser-feedback", "detectors.bandwidth=10 MHz"),
        ("paper-attractive", "loop.sample_time=32 ns", "loop.table_bins=1024"),
        ("paper-attractive", "detectors.gain=-2 mV/nm", "actuators.gain=100 aN/V"),
    ],
)
def test_rounding_costs_next_to_nothing(lab):
    assert abs(quantise(designed(*lab)).cost) < 1e-3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("loop.sample_time=70 ns", 'the nearest is "72 ns"'),
        ("loop.sample_time=16 ns", 'the nearest is "32 ns"'),
        ("loop.delay=40 ns", 'give "96 ns" or more'),
        ("loop.external_delay=300 ns", 'give "356 ns" or more'),
        ("actuators.gain=100000 aN/V", "under 4 steps"),
        ("actuators.gain=0.02 aN/V", "always clip"),
        ("detectors.gain=2 V/nm", "fill the ADC"),
    ],
)
def test_what_cannot_be_represented_is_refused_with_the_fix(change, message):
    with pytest.raises(InputError, match=message):
        quantise(designed("paper-attractive", change))


def test_a_board_that_cannot_serve_the_design_is_refused():
    with pytest.raises(InputError, match="has 6 states, but this gateware holds 4"):
        quantise(designed("laser-feedback"), Build(4))
    with pytest.raises(InputError, match="reaches only 1 V"):
        quantise(designed("slow-trap"), wiring=Wiring(_CODE, _CODE))
    with pytest.raises(InputError, match='give "356 ns"'):
        quantise(designed(), wiring=Wiring(_CODE, _CODE, converter_delay=300e-9))
    with pytest.raises(InputError, match="4 to 8 states"):
        Build(9)


def test_the_recheck_sees_what_the_mean_tap_costs():
    with pytest.raises(InputError, match=r"(loses .* of mean E_N|is unstable).*shorten loop.delay"):
        quantise(designed("fast-trap", "loop.delay=3 us"))


def test_the_recheck_sees_the_rounding(monkeypatch):
    monkeypatch.setattr(coefficients, "rounded", lambda counts, build: 8192 * np.rint(counts / 8192))
    with pytest.raises(InputError, match=r"loses|unstable"):
        quantise(designed())


def test_cooling_gains_that_heat_are_refused():
    tables = designed()
    cooling = dataclasses.replace(tables.cooling, feedback=-tables.cooling.feedback)
    with pytest.raises(InputError, match="is unstable"):
        quantise(dataclasses.replace(tables, cooling=cooling))


def test_retuned_gains_must_fit_the_running_scales():
    scales = quantise(designed()).scales
    with pytest.raises(InputError, match="outgrow"):
        quantise(designed("paper-attractive", "coupling.g1=0.06 Omega0"), scales=scales)


def test_the_pad_makes_up_the_whole_delay():
    tables = designed("paper-attractive", "loop.external_delay=60 ns")
    settings = quantise(tables, wiring=Wiring(_CODE, _CODE, converter_delay=110e-9)).settings
    clocks = 7 + 1 + 8 * settings["pad_steps"] + settings["pad_clocks"]
    assert settings["padded"] and abs(60 + 110 + 8 * clocks - 320) <= 4


def hex_lines(path):
    return [line.split("//")[0].split() for line in path.read_text().splitlines() if not line.startswith("//")]


def test_the_memory_files_alone_load_a_core(tmp_path):
    settings, cooling, periodic, description = export_memory(designed(), tmp_path / "new")
    twin, fixed = Twin(), quantise(designed())
    for address, *words in hex_lines(settings):
        twin.write(BASE + 4 * int(address[1:], 16), np.array([int(word, 16) for word in words], np.uint32))
    driver = Driver(twin)
    for path, window in ((cooling, "cooling"), (periodic, "bank_b")):
        twin.write(BASE + CORE.offsets[window], np.array([int(word, 16) for (word,) in hex_lines(path)], np.uint32))
        driver.registers["seal"] = int(path.read_text().split("Seal with ")[1][:8], 16)
    assert driver.status().sealed == {Table.COOLING, Table.B}
    assert driver.registers.read(*fixed.settings) == fixed.settings
    assert np.array_equal(driver.read_table(Table.B), fixed.periodic)

    found, sample = (json.loads(p.read_text()) for p in (description, Path(__file__).parent / "memory-v1.json"))
    assert found.keys() == sample.keys()
    assert all(found[key] == sample[key] for key in ("format", "version", "bins", "rows", "offsets_word", "drive_word"))
