"""Neighbouring resonances, fitted together on a smooth floor in a window round them.

    density = tilt(f) * (sum of variance * resonance(f)) + floor(f)

ln floor and ln tilt are polynomials in ln f. The tilt stands for a detector's response, and is kept only where the
data ask for it. Channels share each centre and width. Frequencies count spectral lines.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from ...controller.compiled import Array
from .periodogram import FIRST_LINE, Bins, Periodogram, edges_around
from .whittle import Solution, maximise, resonance

NARROWEST = 0.2  # lines; the window alone makes a line look this wide
_PER_TERM = 4.0  # ln of the likelihood ratio that one more term must earn
_MOST_FLOOR, _MOST_TILT = 7, 4
_LOOSE = 1e-2  # 1 / variance of the priors on logarithms


class Peak(NamedTuple):
    centre: float
    width: float
    variance: Array  # on each channel, in the density's unit times lines
    contrast: float = 1.0  # the height over the floor, on the best channel

    def window(self, lines: int) -> tuple[float, float]:
        """Far enough to see the floor, and near enough for the line shape to hold."""
        reach = max(150.0, self.width * max(15.0, 1.5 * math.sqrt(self.contrast)))
        low, high = (
            max(self.centre - reach, self.centre / 4),
            min(self.centre + reach, 2.5 * self.centre + 2 * self.width),
        )
        return max(FIRST_LINE, low), min(high, lines, (self.centre + 4 * self.width + lines) / 2 + 16)


@dataclass(frozen=True)
class Shape:
    """The model's size. Parameters: each peak's centre, ln width and ln variances; each floor's terms; the tilt's."""

    low: float
    high: float
    channels: int
    peaks: int
    floor_degree: int = 1
    tilt_degree: int = 0

    def split(self, values: Array) -> tuple[Array, Array, Array]:
        """Views along the first axis."""
        ends = np.cumsum([self.peaks * (2 + self.channels), self.channels * (self.floor_degree + 1)])
        peaks, floor, tilt = np.split(values, ends)
        rest = values.shape[1:]
        return peaks.reshape(self.peaks, 2 + self.channels, *rest), floor.reshape(self.channels, -1, *rest), tilt

    def bases(self, frequency: Array) -> tuple[Array, Array]:
        """The floor's and the tilt's polynomials, each (term, frequency)."""
        place = 2 * np.log(frequency / self.low) / math.log(self.high / self.low) - 1
        terms = legvander(place, max(self.floor_degree, self.tilt_degree)).T.astype(float)
        return terms[: self.floor_degree + 1], terms[1 : self.tilt_degree + 1]


@dataclass(frozen=True)
class Group:
    shape: Shape
    bins: Bins
    solution: Solution

    def parts(self, frequency: Array) -> tuple[Array, Array]:
        """Each resonance's density (peak, channel, frequency), and the floor's (channel, frequency)."""
        peaks, floor, tilt = self.shape.split(self.solution.values)
        floor_terms, tilt_terms = self.shape.bases(frequency)
        lines = [np.exp(row[2:, None]) * resonance(frequency, row[0], math.exp(row[1]))[0] for row in peaks]
        return np.array(lines) * np.exp(tilt @ tilt_terms), np.exp(floor @ floor_terms)

    def density(self, frequency: Array) -> Array:
        lines, floor = self.parts(frequency)
        return lines.sum(axis=0) + floor

    @cached_property
    def peaks(self) -> list[Peak]:
        rows, _, tilt = self.shape.split(self.solution.values)
        lines, floor = self.parts(rows[:, 0])
        gains = np.exp(tilt @ self.shape.bases(rows[:, 0])[1])
        return [
            Peak(row[0], math.exp(row[1]), np.exp(row[2:]) * gains[k], float(np.max(lines[k, :, k] / floor[:, k])))
            for k, row in enumerate(rows)
        ]

    @property
    def score(self) -> float:
        """The cost, with the price of the polynomials' terms."""
        return self.solution.cost + _PER_TERM * (self.shape.channels * self.shape.floor_degree + self.shape.tilt_degree)

    def with_peaks(self, peaks: list[Peak]) -> "Group":
        """Fitted again from other peaks, on the same bins and from the same floor."""
        _, floor, tilt = self.shape.split(self.solution.values)
        start = np.concatenate([_values(peaks), floor.ravel(), tilt])
        return _solved(replace(self.shape, peaks=len(peaks)), self.bins, start)

    def needs(self, k: int, evidence: float) -> bool:
        """Whether ln of the likelihood ratio against the best fit without peak k reaches `evidence`."""
        others = self.peaks[:k] + self.peaks[k + 1 :]
        if others and self.with_peaks(others).score < self.score + evidence:
            return False
        shape = replace(self.shape, peaks=len(others), floor_degree=1, tilt_degree=0)
        return _enlarged(_from_peaks(shape, self.bins, others)).score >= self.score + evidence


def fit_group(spectrum: Periodogram, peaks: list[Peak], low: float, high: float) -> Group | None:
    """None if spurs leave too little of the window."""
    bins = spectrum.binned(edges_around(low, high, [(peak.centre, peak.width) for peak in peaks]))
    if len(bins.centre) < 8 + 3 * len(peaks):
        return None
    return _enlarged(_from_peaks(Shape(low, high, len(spectrum.power), len(peaks)), bins, peaks))


def _values(peaks: list[Peak]) -> Array:
    return np.ravel([[peak.centre, math.log(peak.width), *np.log(peak.variance)] for peak in peaks])


def _from_peaks(shape: Shape, bins: Bins, peaks: list[Peak]) -> Group:
    levels = [np.average(part, axis=1) for part in np.array_split(bins.power, 6, axis=1)]
    floor = np.column_stack([np.log(np.min(levels, axis=0) / 2), np.zeros(shape.channels)])
    return _solved(shape, bins, np.concatenate([_values(peaks), floor.ravel()]))


def _enlarged(group: Group) -> Group:
    """With as many more terms as earn their place, two at a time."""
    while True:
        shape, trials = group.shape, []
        peaks, floor, tilt = shape.split(group.solution.values)
        if shape.floor_degree < _MOST_FLOOR and len(group.bins.centre) > 8 * shape.floor_degree + 16:
            start = np.concatenate([peaks.ravel(), np.pad(floor, ((0, 0), (0, 2))).ravel(), tilt])
            trials.append(_solved(replace(shape, floor_degree=shape.floor_degree + 2), group.bins, start))
        if shape.peaks and shape.tilt_degree < _MOST_TILT:
            start = np.pad(group.solution.values, (0, 2))
            trials.append(_solved(replace(shape, tilt_degree=shape.tilt_degree + 2), group.bins, start))
        best = min([group, *trials], key=lambda trial: trial.score)
        if best is group:
            return group
        group = best


def _solved(shape: Shape, bins: Bins, start: Array) -> Group:
    floor_terms, tilt_terms = shape.bases(bins.centre)

    def spectrum(values: Array) -> tuple[Array, Array]:
        slopes = np.zeros((len(values), *bins.power.shape))
        (peaks, floor, tilt), (by_peak, by_floor, by_tilt) = shape.split(values), shape.split(slopes)
        gain, ground, lines = np.exp(tilt @ tilt_terms), np.exp(floor @ floor_terms), np.zeros_like(bins.power)
        for row, slope in zip(peaks, by_peak, strict=True):
            line, by_centre, by_width = resonance(bins.centre, row[0], math.exp(row[1]))
            part = np.exp(row[2:, None]) * (line * gain)
            slope[0], slope[1] = part * by_centre, part * by_width
            for c in range(shape.channels):
                slope[2 + c, c] = part[c]
            lines += part
        for c in range(shape.channels):
            by_floor[c, :, c] = ground[c] * floor_terms
        by_tilt[:] = lines * tilt_terms[:, None]
        return lines + ground, slopes / (lines + ground)

    low, high, stiffness = np.full_like(start, -30.0), np.full_like(start, 30.0), np.full_like(start, _LOOSE)
    least, most = np.log(bins.power.min(axis=1)) - 12, np.log(bins.power.max(axis=1) * shape.high) + 6
    for limits, centre, width, level in ((low, shape.low, NARROWEST, least), (high, shape.high, 2 * shape.high, most)):
        peaks, floor, _ = shape.split(limits)
        peaks[:, 0], peaks[:, 1], peaks[:, 2:], floor[:, 0] = centre, math.log(width), level, level
    shape.split(stiffness)[0][:, 0] = (shape.high - shape.low) ** -2
    return Group(shape, bins, maximise(spectrum, bins, start, (low, high), stiffness))
