"""`hil` and its shorter cousins through pyrpl: on one virtual board, on two, and on the RTL."""

import numpy as np
import pytest

from levitangle.controller import design, load_lab
from levitangle.controller.errors import LevitangleError
from levitangle.controller.interlock import Cause, Mode
from levitangle.gateware.board.registers import BOARD, Route
from levitangle.gateware.core.registers import CORE
from levitangle.gateware.registers import View
from levitangle.hardware import Supervisor
from levitangle.hardware.redpitaya import RedPitaya
from levitangle.sim.bench import Fault, Setup
from levitangle.sim.redpitaya_bench import emulated_rig, virtual_rig
from levitangle.sim.virtual_board import VirtualBoards

HIL = "hil", "paper-attractive", "--backend", "redpitaya", "--virtual", "--json"
AWKWARD = [
    "redpitaya.reference=external",
    "redpitaya.drive_lag=1.5 us",
    "redpitaya.input_gain=[0.9, 1.1]",
    "redpitaya.input_offset=-25 mV",
    "redpitaya.output_offset=10 mV",
    "redpitaya.generation=2",
    "redpitaya.load=high",
    "loop.external_delay=64 ns",
]


@pytest.mark.slow
def test_hil_passes(command):
    outcome = command(*HIL)
    assert (outcome.status, outcome.json["passed"]) == (0, True)
    assert [check["result"] for check in outcome.json["checks"]] == ["pass"] * 9


@pytest.mark.parametrize(
    ("mistake", "reason"),
    [
        ("ungated-generator", "ignores the enable line"),
        ("reversed-actuator", "a reversed sign on actuator 1"),
        pytest.param("reversed-detector", "a reversed sign on detector 1", marks=pytest.mark.slow),
        pytest.param("swapped-inputs", "swapped cables on the inputs", marks=pytest.mark.slow),
        pytest.param("swapped-outputs", "swapped cables on the outputs", marks=pytest.mark.slow),
        pytest.param("long-delay", "a wrong delay", marks=pytest.mark.slow),
    ],
)
def test_hil_names_a_miswiring_and_never_closes_the_loop(command, monkeypatch, mistake, reason):
    monkeypatch.setattr(RedPitaya, "cool", lambda _: pytest.fail("the loop was closed"))
    outcome = command(*HIL, "--miswire", mistake)
    assert (outcome.status, outcome.json["passed"]) == (1, False)
    assert len(outcome.json["reasons"]) == 1 and reason in outcome.json["reasons"][0]


def short_acceptance(rack, settings, seconds):
    """Load the image and the tables, cool from hot, entangle, compare the true covariance, and trip."""
    lab = load_lab("paper-attractive", settings)
    with virtual_rig(lab, rack) as (device, bench), Supervisor(device) as supervisor:
        supervisor.load(tables := design(device.fit(lab)))
        bench.load(Setup(lab), tables)
        bench.start(np.array([600.0, 0, 0, 0]))
        supervisor.entangle()
        assert bench.peak() > 590
        bench.moments()
        supervisor.hold(seconds)
        sums = bench.moments()

        # Whitened by the prediction at its phase, the true state has unit variance only if the drive is in phase.
        predicted = tables.predicted.unconditional.covariance
        whitened = np.einsum("bij,bji", np.linalg.inv(predicted[:: len(predicted) // 128]), sums[:, 2:, 2:])
        error = 1 / np.sqrt(0.05 * tables.omega0 * seconds)  # the state renews itself at about the recoil rate
        assert whitened / (4 * sums[:, 0, 0].sum()) == pytest.approx(1, abs=4 * error)

        bench.inject(Fault.LOST_REFERENCE)
        supervisor.wait(1e-4)
        assert (device.status().mode, device.status().cause) == (Mode.COOLING, Cause.LOST_LOCK)
        assert bench.peak() < 25
    assert [board.fpga.loads for board in rack.boards] == [1] * len(rack.boards)


def test_two_boards_over_cables():
    with VirtualBoards(2, generation=2) as rack:
        short_acceptance(rack, AWKWARD, 0.05)
        for k in (0, 1):
            with RedPitaya(rack.connect(k), route=None, sleep=rack.sleep) as device:
                assert (device.route, device.status().state) == (Route.CONTROLLER, "idle")


def test_a_lab_file_names_the_second_board(tmp_path, monkeypatch):
    monkeypatch.delenv("REDPITAYA_PASSWORD", raising=False)
    with VirtualBoards(2) as rack:
        (tmp_path / "ours.bin").write_bytes(rack.image.content)
        keys = {"redpitaya.image": str(tmp_path / "ours.bin"), "redpitaya.timeout": "60 s"}
        for prefix, board in zip(("", "emulator_"), rack.boards, strict=True):
            keys |= {f"redpitaya.{prefix}{key}": getattr(board.address, key) for key in ("host", "ssh_port", "port")}
        with emulated_rig(load_lab("paper-attractive", keys)):
            assert [View(port, BOARD)["route"] for port in rack.logic.ports] == [Route.CONTROLLER, Route.PLANT]


@pytest.mark.slow
def test_the_rtl(monkeypatch):
    """Over a link as fast as the bus: at a real link's pace, nearly all the clocks would be spent waiting for it."""
    monkeypatch.setattr("levitangle.sim.virtual_board.monitor.REQUEST_SECONDS", 5e-6)
    monkeypatch.setattr("levitangle.sim.virtual_board.monitor.BYTES_PER_SECOND", 1e9)
    try:
        rack = VirtualBoards(rtl=True, generation=2)
    except LevitangleError as error:
        if "pip install" not in str(error) and "compiler" not in str(error):
            raise
        pytest.skip(str(error))
    with rack:
        short_acceptance(rack, AWKWARD, 0.01)


def test_a_self_test_gives_the_outputs_their_own_levels_back():
    lab = load_lab("paper-attractive")
    with VirtualBoards() as rack:
        with virtual_rig(lab, rack):
            pass
        core = View(rack.boards[0].fpga, CORE)
        core["minimum_1"], core["safe_1"] = 0, 4096  # as a laser's tables left them
        with virtual_rig(lab, rack) as (device, _):
            device.load(design(device.fit(lab)))
            assert core["safe_1"] == 0
        assert core.read("minimum_1", "safe_1") == {"minimum_1": 0, "safe_1": 4096}
        with RedPitaya(rack.connect(0)) as device:
            assert not device.status().tag
