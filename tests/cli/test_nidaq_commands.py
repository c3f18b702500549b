"""`hil`, `run` and `nidaq-timing` on the virtual card."""

import numpy as np
import pytest

from levitangle.analysis.record import load_record
from levitangle.cli.devices import Request
from levitangle.cli.nidaq import Options, connect
from levitangle.controller import load_lab
from levitangle.sim.bench import Setup
from levitangle.sim.virtual_card import PCIE, virtual_cards
from support.nidaq_rigs import LASER, entangling, loaded

VIRTUAL = ("slow-trap", "--backend", "nidaq", "--virtual", "--json")


def settings(overrides):
    return [word for override in overrides for word in ("--set", override)]


def assert_as_predicted(report):
    measured, predicted = report["measured"]["unconditional"], report["predicted"]["unconditional"]
    assert measured["mean"] > 4 * measured["mean_error"] > abs(measured["mean"] - predicted["mean"])


@pytest.mark.parametrize("overrides", [(), LASER])
def test_hil_passes(command, overrides):
    result = command("hil", *VIRTUAL, "--duration", "50 s", *settings(overrides))
    assert (result.status, result.json["passed"], result.json["reasons"]) == (0, True, [])
    assert_as_predicted(result.json)


def test_hil_names_a_reversed_actuator(command):
    result = command("hil", *VIRTUAL, "--plant-set", 'actuators.gain=["40 zN/V", "-40 zN/V"]')
    assert (result.status, result.json["passed"]) == (1, False)
    assert "actuator 2" in result.json["reasons"][0] and "reversed" in result.json["reasons"][0]


def test_run_with_missed_edges_writes_a_record(command):
    result = command("run", *VIRTUAL, "--duration", "3 s", "--miss-edges", "0.01", "--out", "out")
    assert (result.status, result.json["state"]) == (0, "idle")
    assert "the PC missed" in result.err
    bursts = load_record("out/record.h5").bursts  # each ends at a missed edge
    assert all(np.isfinite(burst.photocurrent).all() for burst in bursts)
    assert np.mean([len(burst.phase) for burst in bursts]) == pytest.approx(100, rel=0.3)


def test_what_the_lab_lacks_is_assumed_for_emulated_particles_and_said(command):
    lacking = settings(("converters.sampling=average", "converters.skew=0 s", "detectors.bandwidth=none"))
    result = command("release", *VIRTUAL, *lacking)
    assert "assuming detectors.bandwidth = 1000 Hz\n" in result.err
    assert command("nidaq-timing", "slow-trap", "--virtual", "--duration", "0.2 s", *lacking).status == 0


def test_the_plant_in_its_own_thread_does_what_it_does_in_the_virtual_clock():
    """A real second card runs the plant in a thread, which waits for each edge."""
    states = []
    for threaded in (False, True):
        with entangling(threaded=threaded) as (device, bench, rack):
            states.append((bench.moments(), device.burst(50).photocurrent))
        assert not rack.driver.tasks
        assert not rack.pins(1).any()
    assert all(map(np.array_equal, *states))
    assert states[0][0][:, 0, 0].sum() > 1000


def test_two_named_cards_are_opened_as_real_ones_would_be(monkeypatch):
    lab, cores = load_lab("slow-trap"), []
    with virtual_cards(PCIE, PCIE) as rack:
        monkeypatch.setattr("levitangle.hardware.nidaq.worker.claim_core", lambda core: cores.append(core) or [])
        rack.wire(1, 0, 0, 0)
        with connect(Options("virtual1", "Virtual2"), Request(lab, False, True, 0)) as (device, bench):
            bench.load(Setup(lab), loaded(device))
            assert (device.burst(50).photocurrent.std(axis=0) > 0).tolist() == [True, False]
    assert (cores, rack.driver.tasks) == ([-1, -2], {})


def test_timing_measures_what_the_virtual_pc_was_given(command, tmp_path):
    result = command("nidaq-timing", "slow-trap", "--virtual", "--miss-edges", 0.004, "--json", "-o", "jitter.png")
    rates = result.json["rates"]
    assert (result.status, [row["rate_hz"] for row in rates]) == (0, pytest.approx([5e3, 1e4, 2e4, 4e4]))
    assert rates[1]["missed_share"] == pytest.approx(0.004, rel=0.3)
    jitter = rates[1]["jitter_s"]  # the virtual PC wakes late by an exponential time, of mean 1 us
    assert (jitter["median"], jitter["p999"]) == pytest.approx((1e-6 * np.log(2), 1e-6 * np.log(1000)), rel=0.15)
    assert (tmp_path / "jitter.png").stat().st_size > 10_000


def test_timing_fails_a_pc_that_is_too_slow(command):
    result = command("nidaq-timing", "slow-trap", "--virtual", "--miss-edges", 0.05, "--duration", "0.5 s")
    assert result.status == 1
    assert "does not hold this lab's 10 kHz" in result.out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("run", *VIRTUAL, "--virtual-card", "usb"), "no hardware-timed single-point mode"),
        (("run", *VIRTUAL, "--card", "Dev1"), "name real cards"),
        (("run", *VIRTUAL, "--miss-edges", "nan"), "for 1 % write 0.01"),
        (("run", *VIRTUAL, "--missed-limit", "5"), "between 0 and 0.25"),
        (("run", "fast-trap", *VIRTUAL[1:]), "use --backend redpitaya"),
        (("hil", *VIRTUAL[:3]), "--plant-card"),
        (("hil", *VIRTUAL[:3], "--card", "Virtual1", "--plant-card", "Virtual1"), "needs a second one"),
        (("run", *VIRTUAL[:3]), "several cards"),
        (("nidaq-timing", "slow-trap", "--virtual", "--duration", "1 day"), "--duration"),
    ],
)
def test_bad_input_takes_one_line(command, arguments, message):
    with virtual_cards(PCIE, PCIE):
        result = command(*arguments)
    assert (result.status, result.err.count("error:")) == (2, 1)
    assert message in result.err
