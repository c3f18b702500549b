"""The emulator's noise is Gaussian and white. `test_board_rtl.py` shows that the gateware makes the same numbers."""

import numba
import numpy as np
import pytest
from scipy import stats

from levitangle.gateware.emulator.gaussian import draw, first_state, segments
from support.boards import open_emulator, quiet

UNIT = 4096


@numba.njit
def histogram(first, second, table, count):
    counts = np.zeros(1 << 16, np.int64)
    for _ in range(count):
        value, first, second = draw(first, second, table)
        counts[value + (1 << 15)] += 1
    return counts


@numba.njit
def numbers_of(words, table):
    values = np.empty(len(words), np.int64)
    for k in range(len(words)):
        values[k] = draw(words[k], np.uint64(0), table)[0]
    return values


def test_the_exact_distribution_is_normal_out_to_six_sigma():
    """Every word that can give a different number, weighted by its probability."""
    octave, point = (grid.ravel() for grid in np.mgrid[:32, : 1 << 14].astype(np.uint64))
    words = ((np.uint64(1 << 62) >> octave) & np.uint64(0x7FFF_FFFF << 32)) | point << np.uint64(18)
    weights = 2.0 ** -np.minimum(octave + 1.0, 31) / (1 << 14)
    sizes = numbers_of(words, segments()) / UNIT
    assert np.array_equal(numbers_of(words | np.uint64(1 << 63), segments()), -sizes * UNIT)
    assert weights.sum() == pytest.approx(1)
    assert weights @ sizes**2 == pytest.approx(1, abs=5e-5)
    assert weights @ sizes**4 == pytest.approx(3, abs=5e-4)
    for level in np.arange(0, 6.01, 0.125) + 0.5 / UNIT:
        assert weights[sizes > level].sum() == pytest.approx(2 * stats.norm.sf(level), rel=2e-3)


def test_two_hundred_million_draws_fill_the_tails_beyond_five_sigma():
    count = 200_000_000
    counts = histogram(*map(np.uint64, first_state(0, seed=7)), segments(), count)
    edges = np.array([-8, *np.arange(-5, 5.1, 0.25), 8])
    found = np.add.reduceat(counts, (edges[:-1] * UNIT + (1 << 15)).astype(int))
    expected = count * np.diff(stats.norm.cdf(edges - 0.5 / UNIT))
    assert expected[0] > 50
    assert np.abs((found - expected) / np.sqrt(expected)).max() < 4.5


def test_shot_noise_is_white_and_independent_between_channels_and_seeds():
    def noise(seed):
        twin, driver = open_emulator(seed=seed)
        driver.inject("lost", 0)
        driver.inject("lost", 1)
        twin.run(quiet(100))
        return twin.run(quiet(count))[:, :2].T

    count = 1 << 19
    channels = np.concatenate([noise(0), noise(1)]).astype(float)
    assert np.abs(channels.mean(axis=1) / channels.std(axis=1)).max() < 4.5 / np.sqrt(count)
    for signals in (channels, channels**2):  # the squares too, which a linear flaw would not show
        spectra = np.fft.rfft(stats.zscore(signals, axis=1))
        for i, j in ((0, 0), (1, 1), (0, 1), (1, 0), (0, 2)):
            correlation = np.fft.irfft(spectra[i] * spectra[j].conj())[int(i == j) : 4096] / count
            assert np.abs(correlation).max() < 5.3 / np.sqrt(count)
