"""The noise under the modes, in the lab file's terms: white, plus a part that falls above a corner."""

import math
from dataclasses import dataclass

import numpy as np

from ...controller.compiled import Array
from .group import Peak
from .periodogram import FIRST_LINE, Bins, Periodogram, edges_around
from .whittle import Solution, covariance, maximise, misfit, resonance

_EVIDENCE = 12.0  # ln of the likelihood ratio that low-frequency noise must earn
_PASSBAND = 0.75  # of the Nyquist frequency; anti-alias filters begin above it


@dataclass(frozen=True)
class Floor:
    """One channel's density is white^2 + low^2 / (1 + (f / corner)^2), besides its modes.

    Amplitudes are one-sided, per sqrt(Hz), and `corner` is in Hz. `low` is 0 where the data show none.
    Where the white floor never shows through, its error is at least its size.
    """

    white: float
    white_error: float
    low: float
    corner: float

    def density(self, frequency: Array) -> Array:
        return self.white**2 + self.low**2 / (1 + (frequency / self.corner) ** 2)


def fit_floor(spectrum: Periodogram, channel: int, peaks: list[Peak]) -> Floor:
    """Over the whole passband or, where the floor is not so simple there, up to twice the highest mode."""
    highest = max((peak.centre + 4 * peak.width for peak in peaks), default=spectrum.lines / 8)
    widest = min(spectrum.lines, max(_PASSBAND * spectrum.lines, 1.2 * highest))
    floor, poor = _fit(spectrum, channel, peaks, widest)
    if poor > 1.5 and 64 < 2 * highest < widest:
        floor, poor = min((floor, poor), _fit(spectrum, channel, peaks, 2 * highest), key=lambda fit: fit[1])
    return floor


def _fit(spectrum: Periodogram, channel: int, peaks: list[Peak], high: float) -> tuple[Floor, float]:
    edges = edges_around(FIRST_LINE, high, [(peak.centre, peak.width) for peak in peaks])
    every = spectrum.binned(edges)
    every = every if len(every.centre) >= 8 else spectrum.binned(edges, spurs=True)
    bins = Bins(every.centre, every.power[channel : channel + 1], every.count)
    modes = np.zeros_like(bins.centre)
    for peak in peaks:
        modes += peak.variance[channel] * resonance(bins.centre, peak.centre, peak.width)[0]

    def model(values: Array) -> tuple[Array, Array]:
        """From ln of the white level and of the modes' scale; then, if given, of the low level and its corner."""
        parts = [np.full_like(modes, math.exp(values[0])), math.exp(values[1]) * modes]
        if len(values) > 2:
            above = (bins.centre / math.exp(values[3])) ** 2
            parts.append(math.exp(values[2]) / (1 + above))
            density, parts = np.sum(parts, axis=0), [*parts, 2 * parts[2] * above / (1 + above)]
        else:
            density = np.sum(parts, axis=0)
        return density[None], (np.array(parts) / density)[:, None]

    least, most = math.log(bins.power.min()) - 12, math.log(bins.power.max()) + 12
    limits = np.array([[least, -1, least, math.log(FIRST_LINE / 2)], [most, 1, most, math.log(high)]])

    def solve(*start: float) -> Solution:
        low, top = limits[:, : len(start)]
        return maximise(model, bins, np.array(start), (low, top), np.array([1e-2, 25, 1e-2, 1e-2])[: len(start)])

    white = math.log(np.median(bins.power[0, bins.centre >= np.median(bins.centre)][-8:]) / 2)
    flat, fits = solve(white, 0.0), []
    for corner in (high / 1000 + FIRST_LINE, high / 20 + FIRST_LINE):
        fits.append(
            solve(
                white, 0.0, math.log(bins.power[0, bins.centre <= max(corner, bins.centre[0])].mean()), math.log(corner)
            )
        )
    best = min(fits, key=lambda fit: fit.cost)
    best = best if best.cost < flat.cost - _EVIDENCE else flat
    poor, levels = misfit(bins, best.density), np.exp(best.values)
    relative = math.sqrt(poor * covariance(best, bins)[0, 0])
    mirrored = np.array(2.0 * spectrum.lines - 0.8 * high)  # a tail may or may not have been folded back
    alias = sum(peak.variance[channel] * resonance(mirrored, peak.centre, peak.width)[0] for peak in peaks)
    relative = math.hypot(relative, alias / levels[0])
    if np.max(levels[0] / best.density) < 0.5:  # tails cover it everywhere
        relative = max(relative, 2.75)
    low, corner = (math.sqrt(levels[2]), levels[3] * spectrum.spacing) if best is not flat else (0.0, math.inf)
    return Floor(math.sqrt(levels[0]), float(root_error(levels[0], relative)), low, float(corner)), poor


def root_error(value: Array, relative: Array | float) -> Array:
    """The error of sqrt(value), from the value's relative one. It stays an upper limit where that is large."""
    return np.sqrt(value) * (np.sqrt(1 + relative + np.minimum(relative, 1) ** 2 / 4) - 1)
