"""The private names of nidaqmx that the back end rests on, and the barriers between a test and a real card."""

import ctypes
import re
import sys
from pathlib import Path

import nidaqmx
import pytest
from nidaqmx import _lib

from levitangle.controller.errors import InputError, LevitangleError
from levitangle.hardware.nidaq import private
from levitangle.sim.virtual_card import virtual_cards
from support.nidaq_rigs import opened

MOVED = "nidaqmx has moved a private name; mend hardware/nidaq/private.py"


@pytest.fixture
def fresh(monkeypatch):
    """nidaqmx as in a new process, except that loading NI's driver is only noted, and finds none."""
    attempts = []

    def no_driver(_):
        attempts.append(1)
        raise nidaqmx.errors.DaqNotFoundError("none")

    monkeypatch.setattr(_lib.DaqLibImporter, "_import_lib", no_driver)
    for name in ("_windll", "_cdll", "_encoding"):
        monkeypatch.setattr(_lib.lib_importer, name, None)
    return attempts


def test_the_private_names_are_where_they_were():
    assert {"_windll", "_cdll", "_encoding"} <= set(vars(_lib.DaqLibImporter())), MOVED
    assert _lib.DaqFunctionImporter("library")._library == "library", MOVED
    with virtual_cards() as rack, nidaqmx.Task() as task, nidaqmx.system.watchdog.WatchdogTask("Virtual1") as watchdog:
        assert isinstance(task._handle, ctypes.c_void_p), MOVED
        assert {private.handle(task), private.handle(watchdog)} == set(rack.driver.tasks), MOVED
        assert private.address("DAQmxReadAnalogF64"), MOVED
        with pytest.raises(nidaqmx.DaqError):
            private.raise_for(task, -200088)


def test_no_other_module_uses_them():
    root = Path(private.__file__).parents[2]
    pattern = re.compile(r"\._(handle|interpreter|lib|windll|cdll)\b|lib_importer|^\s*(import|from) nidaqmx", re.M)
    files = [path for folder in ("hardware", "sim", "cli") for path in (root / folder).rglob("*.py")]
    assert [path.name for path in files if pattern.search(path.read_text(encoding="utf-8"))] == ["private.py"]


def test_with_the_variable_set_the_driver_is_never_loaded(fresh, monkeypatch):
    monkeypatch.setenv(private.NO_HARDWARE, "1")
    with pytest.raises(InputError, match="no real card is opened"):
        opened("Dev1")
    assert not fresh


def test_a_process_that_used_the_virtual_card_never_loads_the_driver(fresh, monkeypatch):
    monkeypatch.delenv(private.NO_HARDWARE, raising=False)
    with virtual_cards(), pytest.raises(InputError, match="no card 'Dev1'; give one of Virtual1"):
        opened("Dev1")
    with pytest.raises(InputError, match="start a new process"):
        opened("Dev1")
    assert not fresh


def test_the_virtual_card_does_not_mix_with_a_loaded_driver(fresh):
    _lib.lib_importer._windll = _lib.DaqFunctionImporter(object())
    with pytest.raises(LevitangleError, match="a process of its own"), virtual_cards():
        pass


def test_a_missing_driver_or_package_takes_one_line(fresh, monkeypatch):
    monkeypatch.delenv(private.NO_HARDWARE, raising=False)
    with pytest.raises(InputError, match="python -m nidaqmx installdriver"):
        opened()
    monkeypatch.setitem(sys.modules, "nidaqmx", None)
    with pytest.raises(LevitangleError, match=r'pip install "\.\[ni\]"'):
        opened()
