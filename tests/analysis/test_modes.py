"""Modes, spurs and floors, against recordings made in the time domain."""

import numpy as np
import pytest
from scipy import signal, stats

from levitangle.analysis.modes import find_modes
from levitangle.analysis.traces import Trace
from support.recordings import synthetic, trace_of

RATE = 1e6


def fitted(modes, samples=100_000, after=lambda volts: volts, seed=1, **options):
    return find_modes(trace_of(after(synthetic(seed, samples, RATE, modes, **options)), RATE))


def assert_found(fit, modes, strength=True):
    assert len(fit.modes) == len(modes)
    for mode, (frequency, linewidth, rms) in zip(fit.modes, modes, strict=True):
        assert mode.frequency == pytest.approx(frequency, abs=4 * mode.frequency_error)
        assert mode.linewidth == pytest.approx(linewidth, abs=4 * mode.linewidth_error)
        assert mode.linewidth_error < 0.4 * linewidth
        assert not strength or np.all(np.abs(mode.rms - rms) < 4 * mode.rms_error)


def filtered(*design):
    sections = signal.butter(*design, output="sos", fs=RATE)
    return lambda volts: signal.sosfilt(sections, volts, axis=0) + synthetic(9, len(volts), RATE, floor=1e-7)


@pytest.mark.parametrize(
    "modes",
    [
        [(5e4, 200, 1)],
        [(5e4, 3e4, 0.01)],
        [(1e5, 2000, 8e-4)],
        [(4.6e5, 3000, 0.01)],
        [(900, 200, 0.01)],
        [(5e4, 500, 0.01), (50_800, 500, 0.01)],
        [(5e4, 500, 0.1), (54_000, 500, 0.01)],
    ],
    ids=["strong", "broad", "weak", "high", "low", "doublet", "shoulder"],
)
def test_modes_of_every_kind(modes):
    assert_found(fitted(modes), modes)


def test_two_channels_give_signed_strengths_and_their_own_floors():
    modes = [(5e4, 500, [0.01, 0.006]), (6.7e4, 400, [-0.005, 0.009]), (1.2e5, 300, [0, 0.003])]
    fit = fitted(modes, floor=np.array([1e-5, 1.2e-5]), channels=2)
    assert_found(fit, modes)
    for floor, white in zip(fit.floors, [1e-5, 1.2e-5], strict=True):
        assert (floor.white, floor.low) == (pytest.approx(white, abs=4 * floor.white_error), 0)


def test_the_stated_errors_are_the_scatter():
    """Two channels that see the same motion must not count twice."""
    true, runs, errors = (1e5, 4000, 0.03), 24, []
    for seed in range(runs):
        (mode,) = fitted([true], 12_000, seed=seed, channels=2).modes
        found = np.array([mode.frequency, mode.linewidth, mode.rms[0]])
        errors.append((found - true) / [mode.frequency_error, mode.linewidth_error, mode.rms_error[0]])
    low, high = stats.chi2.interval(0.999, runs)
    assert all(low < total < high for total in np.sum(np.square(errors), axis=0))


def test_tones_are_spurs_however_strong_and_wherever_they_lie():
    modes, tones = [(5e4, 1000, 0.01)], [(50_203, 0.02), (123_457, 1), (200_005, 4e-4)]
    fit = fitted(modes, tones=tones)
    assert_found(fit, modes)
    assert [spur.frequency for spur in fit.spurs] == pytest.approx([tone[0] for tone in tones], abs=5)
    assert fit.spurs[1].rms == pytest.approx([1], rel=0.01)
    assert not fitted([], tones=[(150 * k, 0.01 / k) for k in range(1, 30)]).modes
    assert not fitted([], 400_000, tones=[(50.2 * k, 0.003 / k) for k in range(1, 40, 2)]).modes
    assert not fitted([], tones=[(123_455, 1)], floor=0).modes


def test_a_line_too_narrow_to_measure_is_told_by_its_skirts():
    fit = fitted([(5e4, 2, 0.1)])
    (mode,) = fit.modes
    assert mode.frequency == pytest.approx(5e4, abs=10)
    assert not mode.resolved
    assert "record for longer" in fit.warnings[0]


@pytest.mark.parametrize(
    "after",
    [lambda volts: volts, lambda volts: volts.cumsum(axis=0), filtered(8, 2e5), filtered(2, [2e4, 1e5], "band")],
    ids=["white", "random walk", "anti-alias", "band-pass"],
)
def test_a_shaped_floor_is_no_mode_and_hides_none(after):
    empty, modes = fitted([], after=after), [(5e4, 500, 0.01)]
    assert (empty.modes, empty.spurs) == ((), ())
    assert_found(fitted(modes, after=after), modes, strength=False)


def test_an_overdamped_particle_gives_a_corner_and_no_mode():
    fit = fitted([(1e4, 1e5, 0.01)])
    assert not fit.modes
    assert fit.floors[0].corner == pytest.approx(1e4**2 / 1e5, rel=0.25)


def test_a_nonlinear_detector_s_harmonic_is_marked():
    fit = fitted([(5e4, 500, 0.1), (1.7e5, 500, 0.01)], after=lambda volts: volts + 0.1 * volts**2)
    assert [mode.product_of for mode in fit.modes if mode.frequency < 1.1e5] == [(), (0, 0)]


def test_stretches_are_averaged_whatever_their_lengths():
    modes = [(5e4, 2000, 0.01)]
    parts = tuple(synthetic(seed, length, RATE, modes) for seed, length in enumerate([8000, 50_000, 9000, 40]))
    fit = find_modes(Trace("parts", RATE, ("1",), ("1",), ("V",), parts))
    assert_found(fit, modes)
    assert fit.floors[0].white == pytest.approx(1e-5, abs=4 * fit.floors[0].white_error)


def test_short_and_odd_signals_give_no_mode_and_no_error():
    random = np.random.default_rng(0)
    for samples in (32, 33, 100, 257, 1000):
        index = np.arange(samples)
        for volts in (random.normal(size=samples), index % 2, index == 5, index > 20, np.sin(0.7 * index)):
            assert not find_modes(trace_of(volts[:, None] * 1.0, RATE)).modes
