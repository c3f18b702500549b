"""The tests that every device must pass. Subclass `DeviceSuite` under a name that begins with Test."""

import math

import numpy as np
import pytest

from levitangle.controller import design, load_lab
from levitangle.controller.errors import InputError
from levitangle.controller.interlock import Cause, Mode
from levitangle.hardware import Supervisor
from levitangle.hardware.device import Probe, tag_of
from levitangle.sim.bench import Fault, Setup

_DESIGNS = {}


def wait_periods(device, periods):
    device.wait(periods * 2 * math.pi / device.tables.omega0)


class DeviceSuite:
    """A subclass gives the fixture `rig`: a newly opened `Rig` with a bench, and nothing loaded."""

    preset = "paper-attractive"
    overrides = ()

    def lab(self, *overrides):
        return load_lab(self.preset, (*self.overrides, *overrides))

    def designed(self, device, *overrides):
        lab = device.fit(self.lab(*overrides))
        if lab.text not in _DESIGNS:
            _DESIGNS[lab.text] = design(lab)
        return _DESIGNS[lab.text]

    @pytest.fixture
    def device(self, rig):
        """Idle, with tables, on a plant at rest."""
        tables = self.designed(rig.device)
        rig.device.load(tables)
        rig.bench.load(Setup(self.lab()), tables)
        rig.bench.start(np.zeros(4))
        return rig.device

    @pytest.fixture
    def entangling(self, device):
        Supervisor(device).entangle()
        return device

    def test_it_opens_idle_and_will_not_cool_without_tables(self, rig):
        assert rig.device.status().state == "idle"
        with pytest.raises(InputError, match="no tables"):
            rig.device.cool()

    def test_it_refuses_a_sample_time_that_it_cannot_run(self, rig):
        fitted = rig.device.fit(self.lab())
        wrong = fitted.loop.model_copy(update={"sample_time": fitted.loop.sample_time * 1.000_037})
        with pytest.raises(InputError, match=r"loop\.sample_time"):
            rig.device.check(type(fitted)(**vars(fitted) | {"loop": wrong}))

    def test_it_refuses_a_shorter_delay_than_it_has(self, rig):
        fitted = rig.device.fit(self.lab())
        short = fitted.loop.model_copy(update={"delay": rig.device.latency(fitted) / 2, "external_delay": 0.0})
        with pytest.raises(InputError, match=r"loop\.delay"):
            rig.device.load(design(type(fitted)(**vars(fitted) | {"loop": short})))
        assert rig.device.status().tag == 0

    def test_it_refuses_a_pair_that_is_unstable_when_parked(self, rig):
        with pytest.raises(InputError, match=r"coupling\.parked"):
            rig.device.fit(self.lab("coupling.parked=-0.3 Omega0"))

    def test_its_clock_and_its_sample_count_agree(self, device):
        h, began, first = device.tables.sample_time, device.now(), device.status().sample
        device.wait(5000 * h)
        samples, elapsed = device.status().sample - first, device.now() - began
        assert 4999 <= samples <= elapsed / h + 2

    def test_idle_outputs_are_at_the_safe_levels(self, device):
        burst = device.burst(200)
        assert burst.photocurrent.shape == burst.output.shape == (200, 2)
        assert np.abs(burst.output - device.tables.signals.safe).max() <= device.tables.signals.output_step
        noise = np.sqrt(np.diag(device.tables.cooling.innovation_covariance[0]))
        assert np.all(burst.photocurrent.std(axis=0) > 0.7 * noise)

    def test_a_probe_is_a_square_wave_that_ends_with_its_burst(self, device):
        signals = device.tables.signals
        volts = (signals.maximum - signals.safe) * (0.5, -0.25)
        swing = device.burst(400, Probe(tuple(volts), 25)).output - signals.safe
        assert np.allclose(np.abs(swing[50:]), np.abs(volts), atol=2 * signals.output_step)
        assert np.all(swing[50:, 0] * swing[50:, 1] < 0)
        assert set(np.diff(np.flatnonzero(np.diff(np.sign(swing[50:, 0]))))) <= {24, 25, 26}
        assert np.abs(device.burst(100).output - signals.safe).max() <= signals.output_step

    def test_a_probe_is_refused_while_the_loop_is_closed(self, device):
        device.cool()
        with pytest.raises(InputError, match="release it first"):
            device.burst(100, Probe((0.1, 0.1), 10))

    def test_the_modulation_does_not_start_from_idle_or_on_hot_particles(self, rig, device):
        device.entangle()
        assert device.status().state == "idle"
        rig.bench.start(np.array([300.0, 0, 0, 300]))
        device.cool()
        device.entangle()
        status = device.status()
        assert status.state == "cooling" or rig.bench.peak() > 250 > 10 * self._peak_now(rig)

    def test_it_cools_hot_particles_and_then_entangles(self, rig, device):
        rig.bench.start(np.array([300.0, 0, 0, 300]))
        assert Supervisor(device).entangle().state == "entangling"
        assert rig.bench.peak() > 250
        assert self._peak_now(rig) < 25

    def test_commands_are_safe_to_repeat(self, entangling):
        for command, state in (("entangle", "entangling"), ("park", "cooling"), ("cool", "cooling")):
            for _ in range(2):
                getattr(entangling, command)()
                assert entangling.status().state == state
        for command in ("release", "release", "park"):
            getattr(entangling, command)()
            assert entangling.status().state == "idle"

    def test_moments_have_no_gap_and_are_as_predicted(self, entangling):
        wait_periods(entangling, 20)
        entangling.moments()
        blocks = []
        for _ in range(2):
            wait_periods(entangling, 150)
            blocks.append(entangling.moments())
        first, second = blocks
        assert second.first_sample == first.first_sample + first.count.sum()
        count, tables = first.count.sum(), entangling.tables
        power = np.einsum("kii->ki", tables.periodic.innovation_covariance).mean(axis=0)
        assert np.allclose(first.innovation_power.sum(axis=0) / count, power, rtol=0.01 + 5 * math.sqrt(2 / count))
        energy = np.trace(first.products.sum(axis=0)) / count
        assert energy == pytest.approx(np.einsum("kii", tables.predicted.excess).mean(), rel=0.35)

    def test_bursts_are_consecutive_samples(self, entangling):
        first, second, tables = entangling.burst(300), entangling.burst(300), entangling.tables
        assert second.first_sample >= first.first_sample + 300
        step = tables.sample_time / tables.drive.period
        assert np.allclose((np.diff(first.phase) - step + 0.5) % 1, 0.5, atol=0.01)
        between = (second.first_sample - first.first_sample) * step
        assert (second.phase[0] - first.phase[0] - between + 0.5) % 1 == pytest.approx(0.5, abs=0.01)

    def test_retuned_tables_take_over_while_it_entangles(self, rig, entangling):
        gentle = self.designed(entangling, "regulator.effort=10")
        before = self._output_rms(entangling)
        rig.bench.peak()
        entangling.load(gentle)
        assert (entangling.status().state, entangling.status().tag) == ("entangling", tag_of(gentle))
        assert self._output_rms(entangling) < 0.75 * before
        assert entangling.status().state == "entangling"
        assert rig.bench.peak() < 25

    def test_tables_that_change_the_levels_are_refused_while_it_runs(self, entangling):
        live = entangling.tables
        other = self.designed(entangling, f"actuators.limit={0.9 * live.signals.maximum[0]} V")
        with pytest.raises(InputError, match="while the loop runs"):
            entangling.load(other)
        assert (entangling.status().state, entangling.status().tag) == ("entangling", tag_of(live))

    def test_a_trip_falls_back_to_cooling_and_stays_until_cleared(self, rig, entangling):
        rig.bench.inject(Fault.BLOCKED_DETECTOR, 1)
        wait_periods(entangling, 20)
        rig.bench.clear()
        wait_periods(entangling, 100)
        entangling.entangle()
        entangling.park()
        status = entangling.status()
        assert (status.state, status.mode, status.cause) == ("tripped", Mode.COOLING, Cause.DEAD_2)
        assert "detector 2" in status.reasons[0]
        assert rig.bench.peak() < 50
        entangling.cool()
        assert Supervisor(entangling).entangle().state == "entangling"

    def _output_rms(self, device):
        wait_periods(device, 10)
        return np.sqrt(np.mean([device.burst(min(device.longest_burst, 2000)).output.var(axis=0) for _ in range(4)]))

    def _peak_now(self, rig):
        rig.bench.peak()
        wait_periods(rig.device, 3)
        return rig.bench.peak()
