"""The back end through pyrpl, on virtual boards that run the twin."""

from dataclasses import replace

import numpy as np
import pytest

from levitangle.controller import design, load_lab
from levitangle.controller.errors import InputError, LevitangleError
from levitangle.controller.interlock import Cause, Mode
from levitangle.controller.lab.load import parse_lab
from levitangle.gateware.board.rack import Cable
from levitangle.gateware.board.registers import Route
from levitangle.gateware.core.formats import Table
from levitangle.gateware.emulator.driver import EmulatorDriver
from levitangle.hardware import Supervisor
from levitangle.hardware.device import DeviceError, Probe, tag_of
from levitangle.hardware.redpitaya import RedPitaya, measure_loopback
from levitangle.sim.bench import Setup
from levitangle.sim.redpitaya_bench import NOMINAL, virtual_rig
from levitangle.sim.virtual_board import LinkFault, VirtualBoards
from support.designs import designed
from support.device_suite import DeviceSuite

PRESET = "paper-attractive"
GEN_1, GEN_2 = "STEM_125-14_v1.1", "STEM_125-14_v2.0"


class TestRedPitaya(DeviceSuite):
    @pytest.fixture
    def rig(self):
        with VirtualBoards() as rack, virtual_rig(self.lab(), rack) as rig:
            yield rig


@pytest.fixture
def rack():
    with VirtualBoards() as rack:
        yield rack


def attach(rack, route=Route.CONTROLLER):
    return RedPitaya(rack.connect(), route=route, sleep=rack.sleep, assumed=NOMINAL)


@pytest.fixture
def entangling(rack):
    with virtual_rig(load_lab(PRESET), rack) as (device, bench):
        device.load(designed(PRESET))
        bench.load(Setup(device.tables.lab), device.tables)
        Supervisor(device).entangle()
        yield device


def test_the_board_outlives_its_host_and_a_new_one_writes_nothing(rack, entangling, monkeypatch):
    tables, twin = entangling.tables, rack.logic.boards[0]
    rack.boards[0].break_link(LinkFault.DROPPED)
    with pytest.raises(DeviceError, match="the board carries on"):
        entangling.status()
    EmulatorDriver(twin).peak()
    rack.sleep(0.01)
    with monkeypatch.context() as patch:
        patch.setattr(twin, "write", lambda *_: pytest.fail("reconnecting wrote to the FPGA"))
        again = attach(rack, Route.SELF_TEST)
        again.load(tables)
        status = again.status()
    with again:
        assert (status.state, status.tag, rack.boards[0].fpga.loads) == ("entangling", tag_of(tables), 1)
        assert again.moments().count.sum() > 0.01 / tables.sample_time
        assert EmulatorDriver(twin).peak().max() < 25


def test_a_new_host_may_retune_but_not_change_what_the_fallback_rests_on(rack, entangling):
    entangling.close()
    with attach(rack, Route.SELF_TEST) as again:
        for change in ("coupling.parked=0.1 Omega0", "loop.delay=400 ns"):
            with pytest.raises(InputError, match="stop it, then load"):
                again.load(designed(PRESET, change))
        again.load(gentle := designed(PRESET, "regulator.effort=10"))
        assert (again.status().state, again.status().tag) == ("entangling", tag_of(gentle))
        again.park()
        assert Supervisor(again).entangle().tag == tag_of(gentle)
        assert again.core.registers.read(*again.fixed.settings) == again.fixed.settings


def test_a_retuning_waits_for_the_end_of_a_long_period(rack):
    board = load_lab("slow-trap").text.partition("[converters]")[0].replace('"10 V"', '"1 V"').replace("bandwidth", "#")
    slow, fast = (design(parse_lab(board, "slow", {"coupling.frequency": f"{n} Omega0"})) for n in (0.3, 5))
    with attach(rack) as device:
        device.load(slow)
        device.core.registers["ignored"] = 0x3FF  # there are no particles
        device.core.command(Table.A, force=True)
        device.wait(1e-3)
        device.load(fast)
        assert device.core.status().live == Table.B


def test_a_table_that_reads_back_wrongly_never_goes_live(rack, entangling):
    rack.boards[0].break_link(LinkFault.CORRUPTED)
    with pytest.raises(LevitangleError, match="reads back wrongly"):
        entangling.load(designed(PRESET, "regulator.effort=10"))
    assert (entangling.status().state, entangling.status().tag) == ("entangling", tag_of(designed(PRESET)))
    assert Table.B not in entangling.core.status().sealed


def test_parking_keeps_a_trip_that_comes_at_the_same_moment(rack, entangling, monkeypatch):
    command = entangling.core.command

    def trip_first(*arguments, **options):
        EmulatorDriver(rack.logic.boards[0]).inject("blocked", 0)
        rack.sleep(2e-4)
        command(*arguments, **options)

    monkeypatch.setattr(entangling.core, "command", trip_first)
    entangling.park()
    assert (entangling.status().mode, entangling.status().cause) == (Mode.COOLING, Cause.DEAD_1)


def test_a_self_test_that_was_killed_is_not_taken_for_particles(rack, entangling):
    entangling.close()
    with attach(rack) as device:
        assert (device.route, device.status().state) == (Route.CONTROLLER, "idle")
        with pytest.raises(InputError, match="no tables"):  # the test's must not reach real particles
            device.cool()


def test_a_self_test_never_cuts_off_a_running_controller(rack):
    with attach(rack) as device:
        device.load(designed(PRESET))
        device.cool()
    with pytest.raises(InputError, match="may be holding particles"):
        attach(rack, Route.SELF_TEST)
    with attach(rack) as device:
        assert device.status().state == "cooling"


def test_the_same_image_loaded_anew_is_noticed(rack):
    with attach(rack) as device:
        device.wait(0.01)
        rack.boards[0].fpga.load(rack.image.content)
        with pytest.raises(DeviceError, match="loaded anew"):
            device.status()


def test_a_board_whose_clock_stands_still_raises(rack, monkeypatch):
    monkeypatch.setattr("levitangle.hardware.redpitaya.device._PATIENCE", 0.1)
    with attach(rack) as device, pytest.raises(DeviceError, match="takes no samples"):
        monkeypatch.setattr(rack.logic, "run", lambda clocks: None)
        device.wait(1e-3)


def test_outputs_start_at_zero_volts(rack):
    with attach(rack):
        assert not rack.logic.outputs(0, 1000)[:, [0, 1, 3]].any()


@pytest.mark.parametrize(
    ("keys", "inputs", "outputs"),
    [
        ((), (1, 1), (1, 1)),
        (("generation=1", "load=high"), (1, 1), (1, 1)),
        (("generation=2", 'load=["high", "50 Ohm"]'), (1, 1), (2, 1)),
        (('jumpers=["LV", "HV"]',), (1, 20), (1, 1)),
        (("input_gain=[0.9, 1.1]", "output_gain=[1.05, 1]"), (1 / 0.9, 1 / 1.1), (1.05, 1)),
    ],
)
def test_volts_follow_the_jumpers_the_load_and_the_calibration(rack, keys, inputs, outputs):
    """Against codes on the pins; `inputs` and `outputs` are the volts of 8192 codes."""
    keys = [f"redpitaya.{key}" for key in (*keys, "output_offset=10 mV")]
    rack.boards[0].linux.model = GEN_2 if "redpitaya.generation=2" in keys else GEN_1
    rack.logic.connect(0, 0, Cable(gain=np.zeros((2, 2)), offset=(1024, -512)))
    with attach(rack) as device:
        device.load(design(device.fit(load_lab(PRESET, keys))))
        assert np.allclose(device.burst(50).photocurrent, np.multiply(inputs, (1 / 8, -1 / 16)), rtol=1e-4)
        assert np.allclose(rack.logic.outputs()[0, :2] / 8192 * outputs, -0.01, atol=2e-4)
        rack.logic.connect(0, 0, Cable())
        codes = device.burst(400, Probe((0.25, 0.25), 100)).photocurrent / inputs * 8192
        assert np.allclose(np.ptp(codes, axis=0) / 8192 * outputs, 0.5, atol=1e-3)


@pytest.mark.parametrize(
    ("keys", "problem"),
    [
        (["actuators.limit=1.5 V"], "reaches only 1 V"),
        (["converters.input_range=2 V"], "redpitaya.jumpers give 1 V"),
        (["converters.input_bits=16"], "14 bits"),
        (["loop.delay=150 ns"], "168 ns"),
        (["actuators.bandwidth=1 MHz"], "--states 6"),
    ],
)
def test_a_lab_that_does_not_suit_the_board_is_refused(rack, keys, problem):
    with attach(rack) as device, pytest.raises(InputError, match=problem):
        device.fit(load_lab(PRESET, keys))


@pytest.mark.parametrize(("model", "wrong"), [(GEN_1, 2), (GEN_2, 1)])
def test_the_generation_must_be_the_boards_own(model, wrong):
    with VirtualBoards(generation=3 - wrong) as rack, attach(rack) as device:
        device.fit(load_lab(PRESET))  # as for a self-test, whose lab need not name one
        with pytest.raises(InputError, match=f"is a {model}; set {3 - wrong}"):
            device.fit(load_lab(PRESET, [f"redpitaya.generation={wrong}"]))


def test_the_loopback_finds_the_cables_delay_gain_and_offset(rack):
    rack.logic.connect(0, 0, Cable(clocks=19, gain=np.diag([0.915, 1.03]), offset=(-205, 41)))
    with attach(rack) as device:
        found = measure_loopback(device, designed(PRESET))
        assert np.allclose(found.delay, 152e-9, atol=1e-9) and np.allclose(found.input_gain, (0.915, 1.03), atol=3e-4)
        assert np.allclose(found.input_offset, (-205 / 8192, 41 / 8192), atol=1e-4)

        # With its keys in the lab file, nothing is left to correct.
        keys = ["redpitaya." + line.replace(" = ", "=") for line in found.lab_keys()]
        again = measure_loopback(device, replace(designed(PRESET), lab=load_lab(PRESET, keys)))
        for name, within in (("input_gain", 2e-4), ("input_offset", 5e-5), ("delay", 1e-10)):
            assert np.allclose(getattr(again, name), getattr(found, name), rtol=0, atol=within)


@pytest.mark.parametrize(
    ("gain", "problem"),
    [
        ([[0, 1], [1, 0]], "swap the two cables"),
        ([[1, 0], [0, 0]], "output 2 does not reach input 2"),
        ([[0.05, 0], [0, 1]], "jumper is on HV"),
        ([[2, 0], [0, 2]], "twice its voltage"),
        ([[-1, 0], [0, 1]], "inverted"),
    ],
)
def test_the_loopback_names_a_wrong_cable_or_jumper(rack, gain, problem):
    rack.logic.connect(0, 0, Cable(gain=gain))
    with attach(rack) as device, pytest.raises(LevitangleError, match=problem):
        measure_loopback(device, designed(PRESET))
