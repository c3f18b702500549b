"""Verdicts and intervals against the exact steady state of the simulated plant. benchmarks/certify.py has the rates."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from levitangle.analysis import certify
from levitangle.analysis.certificate.state import _highest_quantile
from levitangle.controller import InputError
from levitangle.controller.lab.load import parse_lab
from levitangle.controller.mismatch import plant_lab, steady_state
from levitangle.controller.model import Model
from levitangle.sim import simulate
from support.records import coarse_tables, recorded

WARM = ("particles.thermal_rate=0.02 Omega0",)


def truth(record, plant=()):
    return steady_state(Model(plant_lab(record.tables.lab, plant)), record.tables.periodic).unconditional


@pytest.mark.parametrize(("seed", "plant"), [(0, ()), (2, ("particles.frequency=29.5 kHz",))])
def test_the_interval_covers_the_true_state(seed, plant):
    record = recorded(0.5, seed, plant=plant)
    certificate, true = certify(record, confidence=0.995), truth(record, plant)
    band = certificate.by_phase
    assert certificate.verdict == "entangled"
    assert certificate.mean.lower < true.mean < certificate.mean.upper
    assert certificate.peak.lower < true.peak < certificate.peak.upper
    assert (band.lower < true.by_phase(len(band.phase))).all()
    assert certificate.peak.lower < band.value.max() - stats.norm.ppf(0.995) * band.error[band.value.argmax()] + 0.02
    assert 0.03 < certificate.mean.error < 0.1


@pytest.mark.parametrize(
    ("lab", "plant", "verdicts"),
    [
        (("particles.thermal_rate=0.05 Omega0",), (), {"not shown"}),
        (WARM, ("particles.thermal_rate=0.05 Omega0",), {"not shown", "model rejected"}),
        ((), ("particles.thermal_rate=0.1 Omega0",), {"model rejected"}),
        ((), ("detectors.efficiency=0.15",), {"model rejected"}),
        ((), ("particles.frequency=28.4 kHz",), {"model rejected"}),
    ],
)
def test_a_separable_state_is_not_called_entangled(lab, plant, verdicts):
    record = recorded(0.25, 3, lab, plant)
    assert truth(record, plant).peak < 0
    certificate = certify(record)
    assert certificate.verdict in verdicts
    assert (certificate.mean is None) == (certificate.verdict == "model rejected")


def test_the_stated_length_scale_widens_the_interval_and_can_undo_the_claim():
    record = recorded(0.5)
    plain = certify(record)
    vague = certify(record, lab=parse_lab(record.tables.lab.text, "lab", {"detectors.gain_uncertainty": "25 %"}))
    assert "NO uncertainty" in plain.notes[0]
    assert re.search(r"Were that -0.1, this E_N would be 0.0[7-9] too high", plain.notes[1])
    assert "25.00%" in vague.notes[0]
    assert vague.mean.error == pytest.approx(np.hypot(plain.mean.error, 0.5), rel=0.02)
    assert (plain.verdict, vague.verdict) == ("entangled", "not shown")
    assert "length scale" in vague.reason


def test_heating_between_the_bursts_is_seen_in_the_moments():
    record = recorded(0.25)
    products = record.moments.products.copy()
    products[5] *= 2
    certificate = certify(replace(record, moments=replace(record.moments, products=products)))
    assert certificate.verdict == "model rejected"
    assert "steadiness" in [test.name for test in certificate.tests if not test.passed]


def test_a_force_noise_that_the_particles_share_is_found_or_allowed_for(monkeypatch, tmp_path):
    """A noisy field pushes opposite charges apart, and heats just the mode that a record shows least."""

    class Shaken(Model):
        def matrices(self, phases):
            a, c, v = super().matrices(phases)
            v[:, 1, 3] = v[:, 3, 1] = -0.7 * v[:, 1, 1]
            return a, c, v

    monkeypatch.setattr("levitangle.sim.run.Model", Shaken)
    simulate(tables := coarse_tables(), 0.5, record=tmp_path / "record.h5")
    true = steady_state(Shaken(tables.lab), tables.periodic).unconditional
    blind, free = (certify(tmp_path, noise_correlation=width, confidence=0.995) for width in (0.01, 1))
    assert "shared noise" in [test.name for test in blind.tests if not test.passed]
    assert free.mean.lower < true.mean < free.mean.upper


def test_clipped_outputs_are_named_as_the_cause():
    certificate = certify(recorded(0.05, lab=("actuators.gain=1.2 aN/V",)))
    assert (certificate.verdict, certificate.reason[:27]) == ("model rejected", "the output range test fails")


def test_a_very_short_record_shows_nothing():
    assert certify(recorded(0.012)).verdict == "not shown"


def test_the_band_holds_at_all_phases_at_once():
    rho, random = 0.6, np.random.default_rng(0)
    draws = rho * (common := random.standard_normal((80_000, 1))) + 0.8 * random.standard_normal((80_000, 9))
    draws = np.hstack([draws, common])
    reach = _highest_quantile(draws, np.r_[[rho] * 9, 1], 0.95)
    assert np.mean(draws.max(axis=1) > reach) == pytest.approx(0.05, abs=0.006)


def test_what_cannot_be_judged_is_refused():
    record = recorded(0.25)
    with pytest.raises(InputError, match="twice"):
        certify(record, calibrations=[record])
    with pytest.raises(InputError, match="confidence"):
        certify(record, confidence=95)
    with pytest.raises(InputError, match="moments"):
        certify(replace(record, moments=None))
    with pytest.raises(InputError, match="other drives"):
        certify(record, lab=parse_lab(record.tables.lab.text, "lab", {"coupling.g1": None}))
