"""The closed loop on the stochastic plant: measured against predicted, and the honesty of the error bars."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from levitangle.analysis import load_record
from levitangle.controller import Controller, InputError, log_negativity
from levitangle.controller.lab.document import presets
from levitangle.controller.periodic import interpolate
from levitangle.sim import ParticlesLostError, simulate
from support.designs import designed

COARSE = "loop.sample_time=500 ns", "loop.delay=700 ns"


def assert_as_predicted(tables, run, largest_error=0.015):
    measured, predicted = run.unconditional, tables.predicted
    assert measured.mean_error <= largest_error
    assert measured.mean == pytest.approx(predicted.unconditional.mean, abs=4 * measured.mean_error)
    assert measured.peak == pytest.approx(predicted.unconditional.peak, abs=4 * measured.peak_error)
    assert run.force_rms == pytest.approx(predicted.force_rms, abs=4 * run.force_rms_error)


@pytest.mark.parametrize("preset", presets())
def test_every_preset_measures_what_it_predicts(preset):
    run = simulate(designed(preset), seed=1)
    assert_as_predicted(designed(preset), run)
    assert run.warnings == ()


@pytest.mark.parametrize(
    "changes",
    [
        pytest.param(("coupling.frequency=80 kHz",), id="25 samples a period exactly"),
        pytest.param(("coupling.g1=0",), id="static"),
        pytest.param(("trap_modulation.amplitude=0.05 Omega0", "trap_modulation.ratio=1/2"), id="two drives"),
        pytest.param(('coupling.harmonics=[{order = 3, amplitude = "-0.01 Omega0"}]',), id="harmonics"),
        pytest.param(("converters.output_bits=6", "converters.input_bits=8"), id="coarse converters"),
        pytest.param(
            (
                'stray.forces=[{harmonic = 0, amplitude = "50 aN"}, {harmonic = 1, amplitude = ["300 aN", "-1 aN"]}]',
                'stray.pickup=[{harmonic = 2, amplitude = "0.3 V", phase = "40 deg"}]',
            ),
            id="strong leaks",
        ),
        pytest.param(
            (
                "actuators.bandwidth=[60 kHz, none]",
                "detectors.bandwidth=[200 kHz, 100 MHz]",
                "detectors.electronic_noise=3 uV/sqrt(Hz)",
                "detectors.low_frequency_noise=[100 uV/sqrt(Hz), 0]",
                "detectors.low_frequency_corner=2 kHz",
                "detectors.crosstalk=[[1, 0.2], [-0.1, 1]]",
                'detectors.resonances=[{frequency = "45 kHz", linewidth = "1 kHz", rms = "2 mV"}]',
                "converters.output_noise=10 uV/sqrt(Hz)",
            ),
            id="ten states",
        ),
    ],
)
def test_flawed_labs_measure_what_they_predict(changes):
    tables = designed("paper-attractive", *COARSE, *changes)
    assert_as_predicted(tables, simulate(tables, 1.5, seed=2))


@pytest.mark.parametrize(
    "lab",
    [
        ("paper-attractive", "detectors.efficiency=0.25"),
        ("paper-repulsive", "loop.sample_time=160 ns"),
        ("paper-repulsive", "loop.sample_time=160 ns", "detectors.efficiency=0.25"),
        ("paper-attractive", "coupling.g0=0.08 Omega0", "coupling.g1=0.016 Omega0", "coupling.frequency=resonance"),
    ],
)
def test_negativity_regulator_in_closed_loop(lab):
    tables = designed(*lab, "regulator.cost=negativity")
    assert_as_predicted(tables, simulate(tables, 1.0, seed=3))


def test_error_bars_are_honest_over_many_seeds():
    tables, seeds = designed("paper-attractive", "loop.sample_time=1.5 us"), 80
    predicted, scores = tables.predicted, []
    for seed in range(seeds):
        run = simulate(tables, 0.2, seed=seed)
        state = run.unconditional
        misses = state.mean - predicted.unconditional.mean, state.peak - predicted.unconditional.peak
        scores.append(
            np.divide(
                [*misses, run.force_rms - predicted.force_rms],
                [state.mean_error, state.peak_error, run.force_rms_error],
            )
        )
    low, high = stats.chi2.ppf([0.001, 0.999], seeds) / seeds
    assert np.abs(np.mean(scores, axis=0)).max() < 3.5 / np.sqrt(seeds)
    assert all(low < spread < high for spread in np.mean(np.square(scores), axis=0))


def test_an_untabled_stray_force_is_fought_by_the_feedback():
    tables = designed("paper-attractive", *COARSE)
    run = simulate(tables, 0.05, plant={"stray.forces": [{"harmonic": 0, "amplitude": "2 aN"}]})
    assert run.force_rms > tables.predicted.force_rms + 20 * run.force_rms_error


def test_laser_feedback_also_moves_the_spring():
    """At a static displacement X, a change of power e pushes with -e X, here against most of the feedback."""
    displaced = 'stray.forces=[{harmonic = 0, amplitude = "100 aN"}]'
    tables = designed("laser-feedback", *COARSE, displaced)
    assert "laser 1 stiffens its trap with a force 50%" in tables.warnings[0]
    with_spring = simulate(tables, 3.0)
    weaker = simulate(tables, 3.0, plant=["actuators.power_slope=0", "actuators.gain=5 aN/V"])
    assert (
        with_spring.unconditional.mean < tables.predicted.unconditional.mean - 4 * with_spring.unconditional.mean_error
    )
    assert with_spring.unconditional.mean == pytest.approx(
        weaker.unconditional.mean,
        abs=4 * np.hypot(with_spring.unconditional.mean_error, weaker.unconditional.mean_error),
    )


def test_a_reversed_actuator_loses_the_particles_and_keeps_the_record(tmp_path):
    with pytest.raises(ParticlesLostError, match="signs"):
        simulate(designed(), 0.1, plant=["actuators.gain=-5 aN/V"], record=tmp_path / "record.h5")
    assert load_record(tmp_path / "record.h5").tables.checksum == designed().checksum


def test_the_seed_fixes_the_run():
    first, again, other = (simulate(designed(), 0.004, seed=seed) for seed in (5, 5, 6))
    assert_array_equal(first.unconditional.curve, again.unconditional.curve)
    assert first.force_rms != other.force_rms
    assert "too short for its error bars" in first.warnings[0]


def test_the_record_is_enough_to_replay_the_filter_and_to_infer_the_state(tmp_path):
    tables = designed()
    run = simulate(tables, 0.3, record=tmp_path / "record.h5")
    record = load_record(tmp_path / "record.h5")
    assert 4e6 < 20 * sum(len(burst.phase) for burst in record.bursts) / 0.3 <= 5e6

    burst, loop = record.bursts[1], Controller(tables)
    while abs(loop.phase - burst.phase[0]) > 1e-4:
        loop.step([0, 0])
    assert_allclose(loop.run(burst.photocurrent)[-5000:], burst.output[-5000:], atol=3e-3)

    moments = record.moments
    count = moments.count.sum(axis=0)
    assert count.sum() == round(0.3 / 64e-9)
    conditional = interpolate(tables.predicted.conditional.covariance, moments.phase[0])
    inferred = log_negativity(conditional + moments.products.sum(axis=0) / count[:, None, None]).mean()
    assert inferred == pytest.approx(run.unconditional.mean, abs=4 * run.unconditional.mean_error)
    expected = np.diag(tables.periodic.innovation_covariance.mean(axis=0))
    assert_allclose(
        moments.innovation_power.sum(axis=(0, 1)) / count.sum(), expected, rtol=4 * np.sqrt(2 / count.sum())
    )
    assert_allclose(run.spectra.density[:, 2].mean(), 2 * 64e-9 * expected[0], rtol=0.01)


def test_record_version_1_still_opens():
    record = load_record(Path(__file__).parents[1] / "data" / "record-v1.h5")
    assert (record.backend, record.moments.count.sum(), len(record.bursts[0].phase)) == ("sim", 512, 65)


def test_memory_stays_flat(tmp_path):
    tables, peaks = designed(), []
    simulate(tables, 0.001)
    for duration in (0.15, 0.75):
        tracemalloc.start()
        simulate(tables, duration, record=tmp_path / "record.h5")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"duration": 1e-6}, "duration: must lie between"),
        ({"duration": 1e9}, "duration: must lie between"),
        ({"duration": float("nan")}, "duration"),
        ({"seed": -1}, "seed"),
        ({"plant": ["loop.sample_time=32 ns"]}, "belongs to the controller"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        simulate(designed(), **arguments)
