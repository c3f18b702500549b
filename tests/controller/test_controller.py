"""`Controller`: the step law, its timing, and what it does with bad samples."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from levitangle.controller import Controller, InputError, step
from support.designs import designed


def noise(samples, seed=0, size=0.03):
    return np.random.default_rng(seed).normal(0, size, (samples, 2))


def documented_law(tables, gains, samples):
    """The four lines of controller/law.py, as a lab would code them from the exported tables."""
    signals, bins, delay = tables.signals, len(gains.offset), gains.taps.shape[1] - 1
    x, v = np.zeros(len(tables.states)), np.zeros((len(samples) + delay + 2, 2))
    for k, y in enumerate(samples):
        position = k * tables.sample_time / tables.drive.period * bins
        b, acting = round(position) % bins, np.append(v[k - delay - 1], v[k - delay - 2])
        offset = gains.offset[b] + gains.offset_slope[b] * (position - round(position))
        innovation = y - offset - gains.observation[b] @ x - gains.feedthrough[b] @ acting
        x = gains.transition[b] @ x + gains.actuation[b] @ acting + gains.kalman[b] @ innovation
        wanted = signals.bias - gains.feedback[b] @ x - sum(gains.taps[b, j] @ v[k - 1 - j] for j in range(delay + 1))
        rounded = np.round(wanted / signals.output_step) * signals.output_step
        v[k] = np.clip(rounded, signals.minimum, signals.maximum) - signals.bias
    return v[: len(samples)] + signals.bias


@pytest.mark.parametrize(
    ("lab", "cooling"),
    [
        (("paper-attractive",), False),
        (("paper-attractive",), True),
        (("paper-attractive", "loop.delay=0"), False),
        (("coulomb-pair", "loop.delay=150 ns"), False),
        (("laser-feedback",), False),
    ],
)
def test_kernel_follows_the_documented_law_also_while_it_clips(lab, cooling):
    tables, samples = designed(*lab), noise(600, size=0.5)
    loop = Controller(tables, cooling=cooling)
    expected = documented_law(tables, tables.cooling if cooling else tables.periodic, samples)
    assert_allclose(loop.run(samples), expected, atol=1e-9)
    at_limit = (expected == tables.signals.minimum) | (expected == tables.signals.maximum)
    assert 0 < loop.clipped == at_limit.any(axis=1).sum() < 600


def test_step_and_run_are_the_same_loop():
    samples, whole, parts = noise(500), Controller(designed()), Controller(designed())
    pieces = [parts.run(samples[:123]), [parts.step(list(row)) for row in samples[123:400]], parts.run(samples[400:])]
    assert_array_equal(whole.run(np.asfortranarray(samples)), np.concatenate(pieces))
    assert_array_equal(whole.estimate, parts.estimate)


def test_the_phase_does_not_drift():
    loop = Controller(designed())
    assert not loop.run(np.zeros((10**6, 2))).any()
    assert loop.phase == pytest.approx(10**6 * 64e-9 * 2.74 * 29.4e3 % 1, abs=1e-9)


def test_a_positive_reading_is_pushed_back_whatever_the_signs():
    for detector, actuator in ((1, 1), (-1, 1), (1, -1)):
        tables = designed(
            "paper-attractive", f"detectors.gain={50 * detector} mV/nm", f"actuators.gain={5 * actuator} aN/V"
        )
        assert actuator * Controller(tables, cooling=True).step([0.1 * detector, 0])[0] < 0


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, 1e300])
def test_a_bad_reading_is_skipped(bad):
    samples = noise(20_000)
    clean = Controller(designed()).run(samples)
    samples[100, 0] = samples[200] = bad
    loop = Controller(designed())
    outputs = loop.run(samples)
    assert loop.skipped == 2
    assert np.abs(outputs - clean).max() < 0.1
    assert np.abs(outputs - clean)[-1000:].max() < 2e-3


def test_it_recovers_from_seconds_without_a_reading():
    loop = Controller(designed())
    loop.run(np.full((3000, 2), 15.0) * np.sin(np.arange(3000) * 0.016)[:, None] * (1, -1))
    assert np.abs(loop.run(np.full((3_000_000, 2), np.nan))).max() == 1
    assert np.isfinite(loop.estimate).all()
    assert loop.run(noise(100_000))[-10_000:].std() < 0.1


def test_kernel_has_no_runtime_and_no_gil():
    assert step.run.targetoptions["nogil"]
    assert not step.run.targetoptions["_nrt"]  # numba refuses to compile an allocation without it


@pytest.mark.parametrize(("method", "shape"), [("step", 3), ("step", (1, 2)), ("run", (2, 5)), ("run", 2)])
def test_wrong_shapes_are_refused(method, shape):
    with pytest.raises(InputError, match="shape"):
        getattr(Controller(designed()), method)(np.zeros(shape))
