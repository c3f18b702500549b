"""`hil`, `check-wiring`, `release` and `run` on a device, with the simulator standing in for a back end."""

from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest

from levitangle.analysis import load_record
from levitangle.cli import devices
from levitangle.sim.bench import Fault, Rig
from levitangle.sim.hil import Miswiring
from support.designs import designed
from support.simulated import loaded_rig

ON_DEVICE = ("slow-trap", "--backend", "redpitaya")


@pytest.fixture
def rig(monkeypatch):
    """Whatever back end a command opens, it gets this; and the bench only where it would have one."""
    rig = loaded_rig(designed("slow-trap"))

    def opened(backend, lab, connection, **_):
        return nullcontext(rig if connection.virtual else Rig(rig.device, None))

    monkeypatch.setattr(devices, "opened", opened)
    monkeypatch.setattr("levitangle.cli.hil.opened", opened)
    return rig


def test_hil_passes_and_writes_its_report(command):
    outcome = command("hil", "slow-trap", "--duration", "20 s", "--json")
    assert (outcome.status, outcome.json["passed"], outcome.json["reasons"]) == (0, True, [])
    assert {check["result"] for check in outcome.json["checks"]} == {"pass"}
    assert outcome.json["measured"]["unconditional"]["mean_error"] < 0.05
    assert sorted(path.name for path in Path("hil-1").iterdir()) == ["figure.png", "summary.json"]


def test_hil_names_a_negative_gain_as_a_reversed_sign(command):
    outcome = command("hil", "slow-trap", "--plant-set", "actuators.gain.2=-40 zN/V", "--json")
    assert (outcome.status, outcome.json["passed"]) == (1, False)
    assert "a reversed sign on actuator 2" in outcome.json["reasons"][0]
    assert "measured" not in outcome.json


def test_hil_prints_its_verdict(command):
    outcome = command("hil", "slow-trap", "--miswire", "ungated-generator")
    assert outcome.status == 1
    assert "ignores the enable line" in outcome.out
    assert "FAILED" in outcome.out


def test_the_help_lists_every_miswiring(command):
    text = "".join(command("hil", "--help").out.split())
    assert all(miswiring in text for miswiring in Miswiring)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("hil", "slow-trap", "--miswire", "upside-down"), "no such miswiring"),
        (("hil", "slow-trap", "--duration", "1 us"), "duration"),
        (("hil", "slow-trap", "--plant-set", "coupling.frequency=2 Omega0"), "sync line"),
        (("hil", "slow-trap", "--set", "coupling.parked=-0.3 Omega0"), "coupling.parked"),
        (("hil", "slow-trap", "--out", __file__), "give --out a folder"),
        (("run", *ON_DEVICE, "--plant-set", "detectors.efficiency=0.4"), "--virtual"),
        (("check-wiring", *ON_DEVICE, "--miswire", "long-delay"), "--virtual"),
        (("run", "slow-trap", "--two-boards"), "add --backend redpitaya"),
    ],
)
def test_bad_input_gets_one_line(command, arguments, message):
    outcome = command(*arguments)
    assert (outcome.status, outcome.err.count("\n")) == (2, 1)
    assert message in outcome.err


def test_a_virtual_run_measures_the_true_state(command, rig):
    report = command("run", *ON_DEVICE, "--virtual", "--duration", "25 s", "--json").json
    measured, predicted = report["measured"], report["predicted"]
    state = measured["unconditional"]
    assert abs(state["mean"] - predicted["unconditional"]["mean"]) < 4 * state["mean_error"] < 0.13
    assert abs(measured["force_rms"] - predicted["force_rms"]) < 4 * measured["force_rms_error"] < 0.02
    moments = load_record("run-1/record.h5").moments
    assert np.array_equal(np.diff(moments.first_sample), moments.count.sum(axis=1)[:-1])
    assert moments.count.sum() * 100e-6 == pytest.approx(report["duration"]) == pytest.approx(25, rel=0.02)


def test_a_run_on_real_particles_measures_nothing_and_leaves_them_cooling(command, rig):
    outcome = command("run", *ON_DEVICE, "--duration", "5 s", "--json")
    assert outcome.status == 0
    assert "measured" not in outcome.json
    assert outcome.json["state"] == rig.device.status().state == "cooling"
    assert load_record("run-1/record.h5").bursts
    assert Path("run-1/figure.png").exists()

    outcome = command("check-wiring", *ON_DEVICE)
    assert (outcome.status, rig.device.status().state) == (0, "cooling")
    assert "PASSED" in outcome.out
    assert command("release", *ON_DEVICE, "--json").json == {"state": "idle", "was": "cooling", "reasons": []}


@pytest.mark.parametrize("interrupted", [False, True])
def test_a_run_that_ends_early_keeps_its_record_and_cools(command, rig, interrupted):
    def wait(seconds, wait=rig.device.wait):
        if rig.device.now() > 3:
            del rig.device.wait
            if interrupted:
                raise KeyboardInterrupt
            rig.bench.inject(Fault.BLOCKED_DETECTOR, 1)
        wait(seconds)

    rig.device.wait = wait
    outcome = command("run", *ON_DEVICE, "--duration", "20 s")
    assert outcome.status == (130 if interrupted else 1)
    assert interrupted or "detector 2" in outcome.err
    assert rig.device.status().mode.name == "COOLING"
    assert 1 < load_record("run-1/record.h5").moments.count.sum() * 100e-6 < 3
