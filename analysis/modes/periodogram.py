"""A recording's spectrum at full resolution, and its averages over bins of any widths.

Frequencies here count spectral lines. Densities are one-sided, per Hz.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ...controller.compiled import Array
from ..traces import Trace

FIRST_LINE = 2  # those below hold what is left of the mean
TAPER = 0.1  # the share of a segment under the window's cosine ends
_LONGEST = 1 << 24  # samples in a segment


@dataclass(frozen=True)
class Bins:
    centre: Array
    power: Array  # (channel, bin)
    count: Array  # of independent lines in each


@dataclass
class Periodogram:
    """Averaged over segments.

    Attributes:
        power: (channel, line).
        cross: the real part of the cross-spectrum, if there are two channels.
        spacing: Hz from line to line.
        weight: independent values in each line: the segments, less what the window correlates.
        used: False for the lines that a spur has taken.
    """

    power: Array
    cross: Array | None
    spacing: float
    weight: float
    used: NDArray[np.bool_]

    @property
    def lines(self) -> int:
        return len(self.used)

    def binned(self, edges: Array, spurs: bool = False) -> Bins:
        """Means between `edges`, which are rounded to lines, leaving out the spurs unless asked for."""
        whole = np.unique(np.clip(np.rint(edges), FIRST_LINE, self.lines).astype(int))
        low, high = whole[0], whole[-1]
        used = self.used[low:high] | spurs
        whole = np.union1d(whole, low + 1 + np.flatnonzero(used[1:] != used[:-1]))
        starts, lines = whole[:-1], np.diff(whole)
        power, kept = np.add.reduceat(self.power[:, low:high], starts - low, axis=1) / lines, used[starts - low]
        return Bins((starts + (lines - 1) / 2)[kept], power[:, kept], self.weight * lines[kept])


def edges_around(low: float, high: float, peaks: list[tuple[float, float]]) -> Array:
    """Bins across which no spectrum with these (centre, width) peaks bends enough to bias a fit."""
    parts = [np.linspace(low, high, 65), np.geomspace(low, high, 2 + int(16 * np.log(high / low)))]
    for centre, width in peaks:
        offsets = width * np.sinh(np.arange(0, np.arcsinh((high - low) / width), 1 / 16))
        parts += [centre - offsets, centre + offsets]
    return np.clip(np.concatenate(parts), low, high)


def periodogram(trace: Trace) -> Periodogram:
    length = _segment_length([len(stretch) for stretch in trace.stretches])
    size, ramp = fft.next_fast_len(length, real=True) or length, int(TAPER * length / 2)
    window = np.ones(length)
    window[:ramp] = np.sin(np.pi / 2 * (np.arange(ramp) + 0.5) / ramp) ** 2
    window[length - ramp :] = window[:ramp][::-1]
    lines, channels, segments = (size + 1) // 2, len(trace.channels), 0
    power, cross = np.zeros((channels, lines)), np.zeros(lines) if channels == 2 else None
    for stretch in trace.stretches:
        for begin in range(0, len(stretch) - length + 1, length):
            columns = stretch[begin : begin + length].T
            parts = [
                np.asarray(fft.rfft((column - column.mean()) * window, size), np.complex128)[:lines]
                for column in columns
            ]
            for total, part in zip(power, parts, strict=True):
                total += part.real**2 + part.imag**2
            if cross is not None:
                cross += (parts[0] * parts[1].conj()).real
            segments += 1
    energy = window @ window
    power *= 2 / (trace.rate * energy * segments)
    power += 1e-18 * power.max(axis=1, keepdims=True) + 1e-150  # rounding, for a signal with no noise at all
    weight = segments * energy**2 / (size * np.sum(window**4))
    return Periodogram(power, cross, trace.rate / size, float(weight), np.ones(lines, dtype=bool))


def _segment_length(lengths: list[int]) -> int:
    """The longest that wastes little of stretches of these lengths."""
    stretches = np.array(lengths)
    options = np.unique(stretches // (1 + (stretches - 1) // _LONGEST))[::-1]
    options = options[:: 1 + len(options) // 200]
    taken = np.array([np.sum(stretches // option) * option for option in options])
    return int(options[np.argmax(taken >= 0.8 * taken.max())])
