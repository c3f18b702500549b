"""Verdicts and intervals against the exact steady state of the simulated plant. benchmarks/certify.py has the rates."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from levitangle.analysis.certify import certify
from levitangle.analysis.certify.state import _highest_quantile
from levitangle.analysis.fit.experiment import Experiment
from levitangle.controller import InputError
from levitangle.controller.lab.load import parse_lab
from levitangle.controller.mismatch import plant_lab, steady_state
from levitangle.controller.model import Model
from support.records import recorded

WARM = ("particles.thermal_rate=0.02 Omega0",)


def truth(record, plant=()):
    return steady_state(Model(plant_lab(record.tables.lab, plant)), record.tables.periodic).unconditional


@pytest.mark.parametrize(("seed", "plant"), [(0, ()), (2, ("particles.frequency=29.5 kHz",))])
def test_the_interval_covers_the_true_state(seed, plant):
    record = recorded(0.5, seed, plant=plant)
    certificate, true = certify(Experiment.of(record), confidence=0.995), truth(record, plant)
    state = certificate.state
    assert certificate.verdict == "entangled"
    assert state.mean.lower < true.mean < state.mean.upper
    assert state.peak.lower < true.peak < state.peak.upper
    assert (state.lower < true.by_phase(len(state.phase))).all()
    assert state.peak.lower < state.curve.max() - stats.norm.ppf(0.995) * state.error[state.curve.argmax()] + 0.02
    assert 0.03 < state.mean.error < 0.1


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
    certificate = certify(Experiment.of(record))
    assert certificate.verdict in verdicts
    assert (certificate.state is None) == (certificate.verdict == "model rejected")


def test_the_stated_length_scale_widens_the_interval_and_can_undo_the_claim():
    experiment = Experiment.of(recorded(0.5))
    plain = certify(experiment)
    vague = certify(experiment, parse_lab(experiment.tables.lab.text, "lab", {"detectors.gain_uncertainty": "25 %"}))
    assert "NO uncertainty" in plain.notes[0]
    assert "25.00%" in vague.notes[0]
    assert vague.state.mean.error == pytest.approx(np.hypot(plain.state.mean.error, 0.5), rel=0.02)
    assert (plain.verdict, vague.verdict) == ("entangled", "not shown")
    assert "length scale" in vague.reason


def test_heating_between_the_bursts_is_seen_in_the_moments():
    record = recorded(0.25)
    products = record.moments.products.copy()
    products[5] *= 2
    certificate = certify(Experiment.of(replace(record, moments=replace(record.moments, products=products))))
    assert certificate.verdict == "model rejected"
    assert "steadiness" in [check.name for check in certificate.checks if check.p_value < certificate.threshold]


def test_a_very_short_record_shows_nothing():
    assert certify(Experiment.of(recorded(0.012))).verdict == "not shown"


def test_the_band_holds_at_all_phases_at_once():
    rho, random = 0.6, np.random.default_rng(0)
    draws = rho * (common := random.standard_normal((80_000, 1))) + 0.8 * random.standard_normal((80_000, 9))
    draws = np.hstack([draws, common])
    reach = _highest_quantile(draws, np.r_[[rho] * 9, 1], 0.95)
    assert np.mean(draws.max(axis=1) > reach) == pytest.approx(0.05, abs=0.006)


def test_what_cannot_be_judged_is_refused():
    record = recorded(0.25)
    experiment = Experiment.of(record)
    with pytest.raises(InputError, match="twice"):
        certify(experiment, calibrations=[experiment])
    with pytest.raises(InputError, match="confidence"):
        certify(experiment, confidence=95)
    with pytest.raises(InputError, match="moments"):
        certify(Experiment.of(replace(record, moments=None)))
    with pytest.raises(InputError, match="other drives"):
        certify(experiment, parse_lab(record.tables.lab.text, "lab", {"coupling.g1": None}))
