"""E_N with error bars, from a state's moments gathered by phase bin and by block of time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..controller.compiled import Array
from ..controller.entanglement import Entanglement, log_negativity
from ..controller.errors import LevitangleError
from ..controller.periodic import grid, interpolate

_LEAST_COUNT = 24  # samples in a bin for it to count
_UPSAMPLING = 4


@dataclass(frozen=True)
class Measurement:
    """A measured state. Errors are one standard error."""

    phases: Array  # in periods
    covariance: Array  # about the mean at each of them
    curve: Array  # E_N
    curve_error: Array
    mean: float
    mean_error: float
    peak: float
    peak_error: float


def jackknife(blocks: Array, statistic: Callable[[Array], Array]) -> tuple[Array, Array]:
    """A statistic of the blocks' sum, and its standard error from leaving out one block at a time."""
    total = blocks.sum(axis=0)
    others = np.array([statistic(total - block) for block in blocks])
    return statistic(total), np.sqrt(len(blocks) - 1) * others.std(axis=0)


def measure(sums: Array, expected: Entanglement) -> Measurement:
    """The state behind `sums`, of shape (block, bin, 6, 6), with bin b centred on phase b / bins.

    They are sums of z z' with z = (1, s, X1, P1, X2, P2), and s the phase off the bin's centre, in bins.
    A mean that moves within a bin, as under a stray force, is taken out as a straight line in s.

    The covariance is smooth in the phase, so it is cut to the harmonics that `expected` needs, and those are
    corrected for the bins' width. That keeps the bins' noise out of the peak, and their smear out of both figures.
    """
    counts = sums[:, :, 0, 0].sum(axis=0)
    filled = counts - sums[:, :, 0, 0].max(axis=0) >= _LEAST_COUNT
    if not filled.any():
        raise LevitangleError("too few samples to measure a covariance; run for longer")
    bins, even = len(counts), filled.all() and counts.min() > counts.mean() / 4
    harmonics = _harmonics_needed(expected, bins)
    phases = grid(_UPSAMPLING * bins) if even else grid(bins)[filled]
    weights = None if even else counts[filled]  # a sample time that divides the period visits few phases

    def covariance(total: Array) -> Array:
        return _band_limited(_about_trend(total), harmonics) if even else _about_trend(total[filled])

    def figures(total: Array) -> Array:
        curve = log_negativity(covariance(total))
        return np.append(curve, [np.average(curve, weights=weights), curve.max()])

    value, error = jackknife(sums, figures)
    if not np.isfinite(value).all():
        raise LevitangleError("the measured covariance is not positive definite; run for longer")
    return Measurement(
        phases,
        covariance(sums.sum(axis=0)),
        value[:-2],
        error[:-2],
        *(float(x[i]) for i in (-2, -1) for x in (value, error)),
    )


def _about_trend(total: Array) -> Array:
    """The covariance about each bin's mean and slope."""
    count = total[:, :1, :1]
    scatter = total[:, 1:, 1:] - total[:, 1:, :1] * total[:, :1, 1:] / count
    trend = scatter[:, 1:, :1] * scatter[:, :1, 1:] / (scatter[:, :1, :1] + 1e-9 * count)
    return (scatter[:, 1:, 1:] - trend) / (count - 2)


def _band_limited(binned: Array, harmonics: int) -> Array:
    spectrum = np.fft.rfft(binned, axis=0)[: harmonics + 1]
    spectrum /= np.sinc(np.arange(harmonics + 1) / len(binned))[:, None, None]
    return _UPSAMPLING * np.fft.irfft(spectrum, _UPSAMPLING * len(binned), axis=0)


def _harmonics_needed(expected: Entanglement, bins: int) -> int:
    """Enough to give the expected E_N to 1e-4, and two more, since the real state may differ."""
    table = interpolate(expected.covariance, grid(bins))
    spectrum, curve = np.fft.rfft(table, axis=0), log_negativity(table)
    for harmonics in range(bins // 2 - 2):
        if np.abs(log_negativity(np.fft.irfft(spectrum[: harmonics + 1], bins, axis=0)) - curve).max() < 1e-4:
            return harmonics + 2
    return bins // 2 - 1
