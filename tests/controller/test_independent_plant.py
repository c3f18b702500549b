"""The controller, closed around a plant that shares no code with it, does what its design predicts."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from levitangle.controller import Controller, design, load_lab
from support.independent_plant import Apparatus, log_negativity, simulate

OMEGA0 = 2 * np.pi * 29.4e3  # rad/s
SETTLING = 5e-3  # s, discarded from the start of a run
BINS = 128  # of drive phase; fewer would blur the rotating ellipse and lower E_N
BATCHES = 50  # each of them hundreds of trap periods long, so nearly independent
SIGMAS = 4

UNEQUAL = Apparatus(
    mass=(1.2e-18, 0.9e-18),
    trap_frequency=(OMEGA0, 1.04 * OMEGA0),
    damping=(0.004 * OMEGA0, 0.004 * OMEGA0),
    backaction_rate=(0.05 * OMEGA0, 0.065 * OMEGA0),
    thermal_rate=(0.006 * OMEGA0, 0.009 * OMEGA0),
    efficiency=(0.7, 0.5),
    detector_gain=(-40e6, 65e6),
    actuator_gain=(6e-18, -8e-18),
    g0=0.2 * OMEGA0,
    g1=0.035 * OMEGA0,
    drive_frequency=2.81 * OMEGA0,
    sample_time=650e-9,
    delay=2.3 * 650e-9,
)

TRAP_MODULATED = Apparatus(
    mass=(1.115e-18, 1.115e-18),
    trap_frequency=(OMEGA0, OMEGA0),
    damping=(0.0, 0.0),
    backaction_rate=(0.05 * OMEGA0, 0.05 * OMEGA0),
    thermal_rate=(0.0025 * OMEGA0, 0.0025 * OMEGA0),
    efficiency=(0.5, 0.5),
    detector_gain=(50e6, 50e6),
    actuator_gain=(8e-18, 8e-18),
    g0=0.2 * OMEGA0,
    g1=0.015 * OMEGA0,
    drive_frequency=2.72 * OMEGA0,
    sample_time=600e-9,
    delay=0.35 * 600e-9,
    trap_depth=0.12,
    trap_phase=0.7,
)


def design_for(a, folder):
    """Write the lab file that describes apparatus `a`, and design its tables."""

    def pair(values, unit, size=1.0):
        return "[" + ", ".join(f'"{value / size:.15g} {unit}"' for value in values) + "]"

    text = f"""
        [particles]
        mass = {pair(a.mass, "kg")}
        frequency = {pair(a.trap_frequency, "Hz", 2 * np.pi)}
        damping = {pair(a.damping, "1/s")}
        backaction_rate = {pair(a.backaction_rate, "1/s")}
        thermal_rate = {pair(a.thermal_rate, "1/s")}

        [coupling]
        g0 = "{a.g0 / a.trap_frequency[0]:.15g} Omega0"
        g1 = "{a.g1 / a.trap_frequency[0]:.15g} Omega0"
        frequency = "{a.drive_frequency / (2 * np.pi):.15g} Hz"

        [detectors]
        efficiency = {list(a.efficiency)}
        gain = {pair(a.detector_gain, "V/m")}

        [actuators]
        kind = "electrode"
        gain = {pair(a.actuator_gain, "N/V")}

        [regulator]
        cost = "epr"
        theta = "180 deg"
        effort = 0.1

        [loop]
        sample_time = "{a.sample_time:.15g} s"
        delay = "{a.delay:.15g} s"
    """
    if a.trap_depth:
        text += f"""
            [trap_modulation]
            amplitude = "{a.trap_depth:.15g} Omega0"
            phase = "{np.degrees(a.trap_phase):.15g} deg"
        """
    path = folder / "lab.toml"
    path.write_text(text)
    return design(load_lab(path))


def jackknife(statistic, *batch_sums):
    """A statistic of totals and its standard error, from sums whose first axis is the batch."""
    totals = [sums.sum(axis=0) for sums in batch_sums]
    without_one = [
        statistic(*(total - sums[k] for total, sums in zip(totals, batch_sums, strict=True))) for k in range(BATCHES)
    ]
    error = np.sqrt(BATCHES - 1) * np.std(without_one, axis=0)
    return SimpleNamespace(value=statistic(*totals), error=error)


def harmonics(covariance, offset=0.0):
    """Mean, cosine and sine parts of covariances whose row k is at phase (k + offset) / rows."""
    angle = 2 * np.pi * (np.arange(len(covariance)) + offset) / len(covariance)
    weights = np.array([np.ones_like(angle), 2 * np.cos(angle), 2 * np.sin(angle)])
    return np.tensordot(weights, covariance, 1) / len(covariance)


def measure(apparatus, tables, duration, seed):
    """Close the loop for `duration` seconds, and take the statistics of the true state and the force.

    Nothing pushes the particles on average, so moments are taken about zero.
    """
    skip = round(SETTLING / apparatus.sample_time)
    per_batch = round(duration / apparatus.sample_time / BATCHES)
    run = simulate(apparatus, Controller(tables).step, skip + BATCHES * per_batch, seed)

    state = run.state[skip:]
    cell = np.repeat(np.arange(BATCHES), per_batch) * BINS + (run.phase[skip:] * BINS).astype(int)
    counts = np.bincount(cell, minlength=BATCHES * BINS).reshape(BATCHES, BINS, 1, 1)
    moments = np.stack([np.bincount(cell, i * j, BATCHES * BINS) for i in state.T for j in state.T], axis=-1)
    moments = moments.reshape(BATCHES, BINS, 4, 4)
    power = (run.force[skip:] ** 2).reshape(BATCHES, -1).mean(axis=1)
    return SimpleNamespace(
        negativity=jackknife(lambda m, n: log_negativity(m / n).mean(), moments, counts),
        harmonics=jackknife(lambda m, n: harmonics(m / n, offset=0.5), moments, counts),
        force_rms=jackknife(lambda p, n: np.sqrt(p / n), power, np.ones(BATCHES)),
    )


@pytest.fixture(scope="module", params=[(UNEQUAL, 1), (TRAP_MODULATED, 2)], ids=["unequal", "trap-modulated"])
def loop(request, tmp_path_factory):
    """The prediction for an apparatus, and what one second of closed loop measured."""
    apparatus, seed = request.param
    tables = design_for(apparatus, tmp_path_factory.mktemp("lab"))
    return tables.predicted, measure(apparatus, tables, 1.0, seed)


def test_mean_negativity_is_as_predicted(loop):
    predicted, measured = loop
    negativity = measured.negativity
    assert negativity.error < 0.015
    assert negativity.value == pytest.approx(predicted.unconditional.mean, abs=SIGMAS * negativity.error)
    assert negativity.value > SIGMAS * negativity.error, "the particles are not entangled"


def test_force_is_as_predicted(loop):
    predicted, measured = loop
    force = measured.force_rms
    assert force.error < 0.01 * predicted.force_rms
    assert force.value == pytest.approx(predicted.force_rms, abs=SIGMAS * force.error)


def test_covariance_follows_the_predicted_phase(loop):
    """Mean E_N is blind to a shift of phase and to swapping the particles; the harmonics are not."""
    predicted, measured = loop
    miss = measured.harmonics.value - harmonics(predicted.unconditional.covariance)
    np.testing.assert_array_less(np.abs(miss), SIGMAS * measured.harmonics.error)


def test_predicted_negativity_belongs_to_the_predicted_covariance(loop):
    predicted, _ = loop
    negativity = log_negativity(predicted.unconditional.covariance)
    assert predicted.unconditional.mean == pytest.approx(negativity.mean(), abs=1e-6)
    assert predicted.unconditional.peak == pytest.approx(negativity.max(), abs=1e-3)


def test_a_plant_three_samples_late_misses_the_prediction(tmp_path):
    tables = design_for(UNEQUAL, tmp_path)
    late = replace(UNEQUAL, delay=UNEQUAL.delay + 3 * UNEQUAL.sample_time)
    negativity = measure(late, tables, 0.3, seed=3).negativity
    assert negativity.value < tables.predicted.unconditional.mean - 5 * SIGMAS * negativity.error


def test_a_plant_with_one_actuator_reversed_runs_away(tmp_path):
    tables = design_for(UNEQUAL, tmp_path)
    miswired = replace(UNEQUAL, actuator_gain=(UNEQUAL.actuator_gain[0], -UNEQUAL.actuator_gain[1]))
    run = simulate(miswired, Controller(tables).step, 5000, seed=4)
    assert np.mean(run.state[-1000:] ** 2) > 100 * tables.predicted.unconditional.covariance.max()
