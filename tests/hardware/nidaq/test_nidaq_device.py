"""The NI back end as a device: the common suite, fitting a lab to a card, and what it refuses."""

import os
import sys
from dataclasses import replace

import numpy as np
import pytest

from levitangle.controller import load_lab
from levitangle.controller.errors import InputError
from levitangle.hardware.device import DeviceError, Probe
from levitangle.hardware.nidaq import worker
from levitangle.sim.bench import Rig
from levitangle.sim.nidaq_bench import virtual_rig
from levitangle.sim.virtual_card import PCIE, PCIE_SIMULTANEOUS, PCIE_TWO_OUTPUTS, USB, virtual_cards
from support.designs import designed
from support.device_suite import DeviceSuite
from support.nidaq_rigs import entangling, loaded, opened

AVERAGING = ("converters.sampling=average", "converters.skew=0 s", "loop.delay=100 us")


class TestNiDaq(DeviceSuite):
    preset = "slow-trap"

    @pytest.fixture
    def rig(self):
        with virtual_rig() as (device, bench, _):
            yield Rig(device, bench)


def fitted(*overrides, profile=PCIE, preset="slow-trap"):
    with virtual_cards(profile):
        return opened().fit(load_lab(preset, overrides))


def test_the_preset_is_already_what_a_multiplexed_card_does():
    assert fitted() == load_lab("slow-trap")


def test_a_lab_is_fitted_to_the_coerced_rate_the_skew_and_the_latch():
    lab = fitted(*AVERAGING[:2], "loop.sample_time=33.337 us", "loop.delay=100 us", "loop.external_delay=5 us")
    assert lab.loop.sample_time == pytest.approx(33.34e-6, rel=1e-12)
    assert (lab.converters.sampling, lab.converters.skew) == ("instant", pytest.approx(8.33e-6, rel=1e-12))
    assert lab.loop.delay == pytest.approx(5e-6 + 3 * 33.34e-6 - 8.33e-6, rel=1e-12)
    lab = fitted(profile=PCIE_SIMULTANEOUS)
    assert (lab.converters.skew, lab.loop.delay) == (0, pytest.approx(100e-6))


def test_ranges_and_bits_are_the_cards():
    narrow = replace(PCIE, output_ranges=(5.0,), bits=14)
    keys = "actuators.limit=4 V", "converters.output_range=4 V", "converters.input_range=1.5 V"
    converters = fitted(*keys, profile=narrow).converters
    assert (converters.input_range, converters.output_range, converters.input_bits) == (2, 5, 14)
    with virtual_cards(narrow), opened() as device:
        loaded(device, *keys)  # the package's default of 10 V would be refused
        assert device.status().state == "idle"


@pytest.mark.parametrize(
    ("profile", "overrides", "message"),
    [
        (USB, (), "no hardware-timed single-point mode.*PCIe or PXIe"),
        (PCIE_TWO_OUTPUTS, (), "2 analog outputs, but the modulation needs ao2"),
        (replace(PCIE, outputs=1), (), "needs 2 of each"),
        (replace(PCIE, simulated=True), (), "use --virtual"),
        (replace(PCIE, output_ranges=(5.0,)), (), "converters.output_range: needs 10 V.* reach 5 V"),
        (PCIE, ("drives.coupling_gain=50 V",), r"\[drives\]: needs 13"),
        (PCIE, ("trap_modulation.amplitude=0.05 Omega0",), "drives.power_gain: is missing"),
        (PCIE, (*AVERAGING, "detectors.bandwidth=none"), "anti-alias filter"),
        (PCIE, ("loop.delay=50 us",), 'next clock edge.*"90 us"'),
        (PCIE, ("loop.sample_time=1 ms", "loop.delay=1 ms"), "needs 20 us to 500 us"),
        (PCIE, ('coupling.harmonics=[{order=12, amplitude="0.01 Omega0"}]',), "above half the sample rate"),
    ],
)
def test_it_refuses_with_the_reason_and_the_way_out(profile, overrides, message):
    with pytest.raises(InputError, match=message):
        fitted(*overrides, profile=profile)


def test_a_fast_trap_is_sent_to_the_red_pitaya():
    with pytest.raises(InputError, match=r"29\.4 kHz trap is too fast.*--backend redpitaya"):
        fitted(preset="paper-attractive")


def test_two_outputs_serve_a_lab_without_modulation():
    with entangling("coupling.g1=0 Omega0", profile=PCIE_TWO_OUTPUTS) as (device, _, rack):
        assert device.status().state == "entangling"
        assert not rack.trace()[:, 3:5].any()


def test_tables_for_an_averaging_converter_are_refused():
    with virtual_cards(), pytest.raises(InputError, match=r"design from device\.fit"):
        opened().load(designed("slow-trap", *AVERAGING))


@pytest.mark.parametrize("padding", [0, 2])
def test_an_output_acts_at_the_edge_that_the_design_says(padding):
    """On a loopback cable, input 2 is converted just after an edge: no buffer makes it stale."""
    with virtual_cards() as rack, opened() as device:
        rack.wire(0, 1, 0, 1)
        loaded(device, f"loop.delay={90 + 100 * padding} us")
        burst = device.burst(60, Probe((0.0, 1.25), 7))
    assert np.array_equal(burst.photocurrent[1 + padding :, 1], burst.output[: -1 - padding, 1])
    assert np.ptp(burst.output[:, 1]) == 2.5


def test_the_drives_are_the_designs_waveforms_at_the_time_that_they_act():
    keys = "trap_modulation.amplitude=0.05 Omega0", "trap_modulation.phase=40 deg", "drives.power_gain=4 V"
    with entangling(*keys, "drives.delay=70 us", "drives.coupling_offset=-1 V") as (device, _, rack):
        burst, tables, updates = device.burst(1), device.tables, rack.trace()[-500:]
        first_edge = rack.state.edge - device.status().sample + burst.first_sample + 1  # at which it was read
    # Sample k ends 20 us after its edge. Sum the held levels against the first harmonic, on a fine grid.
    time = (updates[:, :1] - first_edge + 1 + (np.arange(50) + 0.5) / 50) * 100e-6 - 20e-6 + 70e-6
    angle = 2 * np.pi * (burst.phase[0] + time.ravel() / tables.drive.period)
    basis = np.stack([np.ones_like(angle), *(f(m * angle) for m in (1, 2) for f in (np.cos, np.sin))], axis=1)
    played = np.linalg.lstsq(basis, np.repeat(updates[:, 3:5], 50, axis=0))[0][:3].T
    turned = np.radians(40)
    assert played[0] == pytest.approx([-1 + 10 * 0.2, 10 * 2 * 0.03, 0], abs=1e-3)
    assert played[1] == pytest.approx([4 * (1 + 0.05**2 / 2), 0.4 * np.cos(turned), -0.4 * np.sin(turned)], abs=1e-3)


def test_a_retune_changes_the_drive_with_the_table():
    with entangling() as (device, _, rack):
        loaded(device, "coupling.g1=0.015 Omega0")
        device.wait(0.05)
        assert np.ptp(rack.trace()[-400:, 3]) == pytest.approx(10 * 4 * 0.015, rel=0.01)
        with pytest.raises(InputError, match=r"\[drives\] cannot change"):
            loaded(device, "drives.coupling_gain=5 V")
        assert device.status().state == "entangling"


def test_a_retune_asks_the_driver_nothing():
    with entangling() as (device, _, rack):
        rack.driver.refusals["DAQmxCreateTask"] = -1
        loaded(device, "coupling.g1=0.015 Omega0")
        assert rack.driver.refusals.pop("DAQmxCreateTask")


def test_the_slowest_traps_stay_within_the_watchdogs_range():
    keys = "particles.frequency=0.1 Hz", "loop.sample_time=0.2 s", "loop.delay=0.2 s", "detectors.bandwidth=0.5 Hz"
    with virtual_cards(), opened() as device:
        loaded(device, *keys, "detectors.gain=5 mV/nm", "actuators.gain=0.0005 zN/V")
        assert device.status().state == "idle"


def test_the_loop_runs_no_python_and_asks_for_no_property(monkeypatch):
    calls = []
    monkeypatch.setattr("threading._profile_hook", lambda frame, *_: calls.append(frame.f_code.co_name))
    with entangling() as (device, _, _):
        before = len(calls)
        device.wait(2)
        assert before > 1000 > 100 > len(calls) - before  # 20,000 samples; the virtual clock makes the few


@pytest.mark.parametrize(("code", "advice"), [(-50152, "IOMMU"), (-50103, "another program"), (-1, "Injected")])
def test_a_start_that_fails_gives_advice_and_frees_the_card(code, advice):
    with virtual_cards() as rack, opened() as device:
        rack.driver.refusals["DAQmxStartTask"] = code
        with pytest.raises(DeviceError, match=advice):
            loaded(device)
        assert not rack.driver.tasks
        loaded(device)
        assert device.status().state == "idle"


@pytest.mark.skipif(sys.platform != "linux", reason="Linux's scheduler calls")
def test_it_asks_for_priority_and_a_core_and_says_what_was_refused(monkeypatch, tmp_path):
    asked, budget = [], tmp_path / "budget"
    monkeypatch.setattr(worker, "_REAL_TIME_BUDGET", budget)

    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 2, 5})
    monkeypatch.setattr(os, "sched_setaffinity", lambda _, cores: asked.append(cores))
    monkeypatch.setattr(os, "sched_setscheduler", lambda _, policy, __: asked.append(policy))
    budget.write_text("950000\n")
    assert "sched_rt_runtime_us" in worker.claim_core(0)[0]
    budget.write_text("-1\n")
    assert (worker.claim_core(-1), asked) == ([], [{0}, {5}, os.SCHED_FIFO])
    monkeypatch.setattr(os, "sched_setscheduler", refuse)
    with virtual_cards() as rack, opened(core=-1) as device:
        monkeypatch.setattr(os, "sched_setaffinity", lambda *_: asked.append(rack.clock.ticks))
        loaded(device)
        assert asked[-1]  # only once the driver has started its own threads
        assert ["rtprio" in note for note in device.notes] == [True]
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0})
    assert "none to spare" in worker.claim_core(-1)[0]
