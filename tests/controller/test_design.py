"""The sampled design, its regulators and its warnings."""

import dataclasses
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from levitangle.controller import InputError, NoSolutionError, design, load_lab
from levitangle.controller.mismatch import steady_state
from levitangle.controller.model import Model
from support.designs import designed

HALF, SLOWER = "detectors.efficiency=0.25", "loop.sample_time=160 ns"
WEAK = "coupling.g0=0.08 Omega0", "coupling.g1=0.016 Omega0", "coupling.frequency=resonance"
NEGATIVITY = "regulator.cost=negativity"


def test_paper_attractive():
    predicted = designed().predicted.unconditional
    assert (predicted.mean, predicted.peak) == pytest.approx((0.145, 0.329), abs=0.002)


def test_fast_sampling_without_delay_is_the_ideal_loop():
    tables = designed("paper-attractive", "loop.sample_time=2 ns", "loop.delay=0")
    assert_allclose(tables.predicted.unconditional.covariance, tables.ideal.unconditional.covariance, atol=2e-4)
    assert tables.predicted.force_rms == pytest.approx(tables.ideal.force_rms, rel=2e-4)


@settings(max_examples=12)
@given(st.integers(3, 60), st.floats(0, 6), st.floats(0.7, 1.3), st.sampled_from(["epr", "energy"]), st.booleans())
def test_the_tables_give_what_the_design_predicts(stride, delay_samples, mass, cost, lagging):
    """The prediction uses the separation principle; `steady_state` multiplies out the whole loop, row by row."""
    sample_ns = stride / 367 / (2.74 * 29.4e-6)  # 100 to 2,000 ns, such that `steady_state` need not move the drive
    changes = {
        "loop.sample_time": f"{sample_ns} ns",
        "loop.delay": f"{sample_ns * delay_samples} ns",
        "loop.table_bins": 1024,
        "particles.mass.2": f"{mass} fg",
        "actuators.gain": ["-5 aN/V", "8 aN/V"],
        "actuators.bandwidth": ["100 kHz" if lagging else "none", "none"],
        "regulator.cost": cost,
    }
    tables = design(load_lab("paper-attractive", changes))
    exact = steady_state(Model(tables.lab), tables.periodic)
    assert exact.unconditional.mean == pytest.approx(tables.predicted.unconditional.mean, abs=1e-3)
    assert exact.force_rms == pytest.approx(tables.predicted.force_rms, rel=2e-3)


def test_cooling_holds_the_parked_pair_but_not_the_modulated_one():
    tables = designed()
    parked = steady_state(Model(tables.lab, parked=True), tables.cooling)
    assert_allclose(parked.unconditional.covariance, tables.cooled.unconditional.covariance, atol=1e-8)
    assert np.trace(parked.unconditional.covariance[0]) < 4
    growth = steady_state(Model(tables.lab), tables.cooling).growth
    assert 1 / (growth * tables.omega0) == pytest.approx(0.6e-3, rel=0.1)


def test_without_feedback_the_pair_grows_by_e_in_a_sixth_of_a_millisecond():
    tables = designed()
    released = dataclasses.replace(tables.cooling, feedback=0 * tables.cooling.feedback, taps=0 * tables.cooling.taps)
    assert 1 / (steady_state(Model(tables.lab), released).growth * tables.omega0) == pytest.approx(0.16e-3, rel=0.03)


def test_stray_forces_cost_no_feedback_and_no_entanglement():
    forces = '[{harmonic = 0, amplitude = "10 aN"}, {harmonic = 1, amplitude = ["10 aN", "-10 aN"]}]'
    tables = designed("paper-attractive", f"stray.forces={forces}", "coupling.g1=0")
    plain, u = designed("paper-attractive", "coupling.g1=0"), 10 * Model(tables.lab).force_per_volt[0] / 5
    swing = u / (1.8 - 2.74**2) * np.cos(2 * np.pi * np.arange(256) / 256)
    assert_allclose(tables.periodic.orbit[:, ::2], np.column_stack([u + swing, u - swing]), atol=1e-6)
    assert_allclose(tables.cooling.orbit, [[u, 0, u, 0]], atol=1e-5)
    assert tables.predicted.force_rms == pytest.approx(plain.predicted.force_rms, rel=1e-5)
    assert tables.predicted.unconditional.mean == pytest.approx(plain.predicted.unconditional.mean, abs=1e-6)


def test_a_stray_force_on_a_mode_is_refused():
    with pytest.raises(InputError, match=r"stray\.forces"):
        designed("paper-attractive", 'stray.forces=[{harmonic = 1, amplitude = "1 aN"}]', "coupling.frequency=1 Omega0")


@pytest.mark.parametrize(
    ("lab", "epr", "negativity", "limit"),
    [
        (("paper-attractive",), 0.145, 0.217, 0.223),
        (("paper-attractive", HALF), -0.076, 0.006, 0.010),
        (("paper-repulsive", SLOWER), -0.148, 0.260, 0.282),
        (("paper-repulsive", SLOWER, HALF), -0.498, 0.036, 0.049),
        (("paper-attractive", *WEAK), -0.045, 0.024, 0.031),
    ],
)
def test_negativity_regulator_at_the_same_force(lab, epr, negativity, limit):
    plain, best = designed(*lab).predicted, designed(*lab, NEGATIVITY).predicted
    found = plain.unconditional.mean, best.unconditional.mean, best.conditional.mean
    assert found == pytest.approx((epr, negativity, limit), abs=0.003)
    assert 0.999 * plain.force_rms < best.force_rms <= plain.force_rms


def test_negativity_regulator_closes_most_of_the_gap_for_unequal_particles():
    unequal = "particles.mass.2=1.0035 fg", "particles.frequency.2=1.02 Omega0", "detectors.efficiency=[0.6, 0.4]"
    plain, best = (designed("paper-attractive", *unequal, *cost).predicted for cost in ((), (NEGATIVITY,)))
    gap = plain.conditional.mean - plain.unconditional.mean
    assert best.unconditional.mean - plain.unconditional.mean > 0.8 * gap


def test_negativity_regulator_keeps_its_force_within_the_outputs_limits():
    lab = "paper-repulsive", SLOWER, HALF, NEGATIVITY
    assert designed(*lab, "actuators.limit=10 V").periodic.output_rms.max() > 0.4
    assert designed(*lab).periodic.output_rms.max() < 1 / 3.2


def test_tables_are_fine_enough_for_a_quickly_changing_gain():
    tables = designed("paper-repulsive", SLOWER, HALF, NEGATIVITY)
    assert steady_state(Model(tables.lab), tables.periodic).force_rms < 1.001 * tables.predicted.force_rms


def test_peak_target_trades_the_mean_for_the_peak():
    mean, peak = (designed("best-attractive", *target).predicted for target in ((), ("regulator.target=peak",)))
    assert mean.unconditional.peak + 0.001 < peak.unconditional.peak < peak.conditional.peak
    assert peak.unconditional.mean < mean.unconditional.mean
    assert peak.force_rms == pytest.approx(mean.force_rms, rel=1e-3)


@pytest.mark.parametrize("budget", ["0.35", "0.35 Omega0", "0.30131 aN"])
def test_force_budget(budget):
    tables = designed("best-attractive", SLOWER, f"regulator.force_budget={budget}")
    assert 0.3495 < tables.predicted.force_rms < 0.35005
    assert 0.3495 < tables.ideal.force_rms < 0.35005


def test_a_budget_too_small_to_hold_the_pair_says_what_it_takes():
    with pytest.raises(InputError, match=r"regulator\.force_budget: .* takes about 0\.\d+ Omega0"):
        designed("best-attractive", "loop.sample_time=500 ns", "regulator.force_budget=0.01")


@pytest.mark.parametrize(
    ("setting", "warning"),
    [
        ("detectors.gain=500 mV/nm", "input 1 would clip.*detectors.gain"),
        ("detectors.offset=[0, 0.95 V]", "input 2 would clip"),
        ("detectors.gain=50 uV/nm", "input 1 would drown.*raise detectors.gain"),
        ("converters.input_noise=10 uV/sqrt(Hz)", "input 1 would drown"),
        ("actuators.gain=1 aN/V", "output 1 would clip.*actuators.gain"),
        ("actuators.gain=5 fN/V", "output 1 would drown"),
        ("coupling.g0=-0.1 Omega0", 'regulator.theta suits the other sign.*"0 deg"'),
        (f"loop.sample_time={1 / (6 * 2.74 * 29.4e3)} s", "only 6 phases"),
        ("coupling.parked=-0.25 Omega0", "unstable without feedback.*coupling.parked"),
    ],
)
def test_warnings(setting, warning):
    assert re.search(warning, "\n".join(designed("paper-attractive", setting).warnings))


def test_a_static_pair_that_is_unstable_needs_no_resonance():
    tables = designed("paper-repulsive", "coupling.g0=-0.3 Omega0", "coupling.g1=0", "coupling.frequency=none")
    assert "unstable without feedback" in tables.warnings[-1]


def test_samples_too_slow_for_the_drive_are_refused():
    with pytest.raises(InputError, match=r"loop\.sample_time: .*2\.5 samples"):
        designed("paper-attractive", "loop.sample_time=6.2 us")


def test_no_preset_warns():
    for preset in ("paper-attractive", "paper-repulsive", "best-attractive", "coulomb-pair", "laser-feedback"):
        assert designed(preset).warnings == ()
    assert designed("fast-trap").warnings == designed("slow-trap").warnings == ()


def test_a_pair_that_no_filter_can_follow_has_no_design():
    with pytest.raises(NoSolutionError, match="no design"):
        designed("paper-attractive", "particles.backaction_rate=1e-12 Hz", "particles.thermal_rate=0")
