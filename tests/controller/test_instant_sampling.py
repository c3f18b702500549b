"""Sampling at an instant, and the skew between the inputs."""

from dataclasses import astuple

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from levitangle.controller import load_lab
from levitangle.controller.errors import InputError
from levitangle.controller.mismatch import plant_lab, steady_state
from levitangle.controller.model import Model
from levitangle.controller.sampling import Sampling
from levitangle.sim import simulate
from levitangle.sim.discretise import discretise
from support.designs import designed

COARSE = ("loop.sample_time=400 us", "converters.skew=300 us", "loop.delay=620 us", "detectors.bandwidth=500 Hz")
UNTIDY = {
    "detectors.crosstalk": [[1, 0.2], [-0.1, 1]],
    "detectors.bandwidth": ["700 Hz", "2 kHz"],
    "detectors.electronic_noise": "300 uV/sqrt(Hz)",
    "detectors.offset": ["0.1 V", "-0.2 V"],
    "stray.pickup": [{"harmonic": 1, "amplitude": "0.3 V"}],
    "trap_modulation.amplitude": "0.05 Omega0",
}


def sampling_of(lab):
    return Sampling(Model(lab), lab.loop.sample_time * lab.omega0, lab.loop.delay * lab.omega0)


@example(skew=2, delay=58)  # a force starts, but for rounding, at input 1's conversion
@given(skew=st.integers(0, 19), delay=st.integers(0, 50))
def test_design_and_plant_discretise_alike(skew, delay):
    lab = load_lab("slow-trap", UNTIDY | {"converters.skew": f"{5 * skew} us", "loop.delay": f"{5 * delay} us"})
    phases, sampling = np.array([0.1, 0.77]), sampling_of(lab)
    ours, plant = sampling.sample(phases), discretise(sampling.model, phases)
    force = ours.force * np.tile(sampling.model.force_per_volt, 2)
    for a, b in zip(ours._replace(force=force), astuple(plant)[:4], strict=True):
        assert np.abs(a - b).max() < 2e-4 * np.abs(b).max()


def test_input_1_is_converted_a_skew_before_the_sample_ends():
    """In closed form: with the particles at the origin, a filter's state only decays until it is read."""
    sampling = sampling_of(load_lab("slow-trap", ["converters.skew=30 us"]))
    model, rate = sampling.model, 2 * np.pi * 1e3
    filters = [model.states.index(name) for name in ("detector1", "detector2")]
    seen = sampling.sample(np.zeros(1)).transition[0, -2:, filters] / model.volts_per_length
    assert seen == pytest.approx(np.diag(np.exp(-rate * np.array([70e-6, 100e-6]))), abs=1e-9)


@pytest.mark.parametrize("overrides", [(), COARSE])
def test_measured_agrees_with_predicted(overrides):
    tables = designed("slow-trap", *overrides)
    run = simulate(tables, 2e6 * tables.sample_time, seed=1)
    assert abs(run.unconditional.mean - tables.predicted.unconditional.mean) < 4 * run.unconditional.mean_error
    assert abs(run.force_rms - tables.predicted.force_rms) < 4 * run.force_rms_error


def test_an_unmodelled_skew_costs_what_the_mismatch_analysis_says():
    tables, change = designed("slow-trap", *COARSE, "converters.skew=0 s"), ["converters.skew=390 us"]
    expected = steady_state(Model(plant_lab(tables.lab, change)), tables.periodic).unconditional.mean
    measured = simulate(tables, 800, seed=2, plant=change).unconditional
    assert abs(measured.mean - expected) < 4 * measured.mean_error
    assert tables.predicted.unconditional.mean - expected > 8 * measured.mean_error


def test_a_wide_filter_aliases_as_a_lower_efficiency_would():
    wide, decay = designed("slow-trap", "detectors.bandwidth=5 kHz"), 2 * np.pi * 5e3 * 1e-4
    share = np.tanh(decay / 2) / (decay / 2)
    assert f"as if its efficiency were {share:.0%}" in wide.warnings[0]
    dimmed = designed("slow-trap", f"detectors.efficiency={0.5 * share}", "detectors.bandwidth=none",
                      "converters.sampling=average", "converters.skew=0 s")  # fmt: skip
    assert wide.predicted.conditional.mean == pytest.approx(dimmed.predicted.conditional.mean, abs=0.01)
    assert not designed("slow-trap").warnings


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("detectors.bandwidth=none", "needs an anti-alias filter"),
        ("converters.sampling=average", 'converters.skew: is for sampling = "instant"'),
        ("converters.skew=100 us", "must be shorter than loop.sample_time"),
        ("drives.distance_gain=1 V/um", "remove one of the two"),
    ],
)
def test_impossible_keys_are_refused(override, message):
    with pytest.raises(InputError, match=message):
        load_lab("slow-trap", [override])
