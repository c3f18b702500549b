"""Telling a fitted peak that is a mode from one that only patches the fit."""

import math

import numpy as np
from scipy import special

from .group import Group
from .periodogram import Periodogram

EVIDENCE = 12.0  # ln of the odds against chance, beyond the number of places where a mode could be
WIDEST_TONE = 8  # lines of a bump


def false_peaks(spectrum: Periodogram, group: Group) -> list[int]:
    """Those that are misshapen, or else no better than a smooth floor. Of neighbours, only the weakest at a time."""
    peaks, false = group.peaks, list[int]()
    weakest_first = sorted(range(len(peaks)), key=lambda k: float(np.max(peaks[k].variance / peaks[0].variance)))
    for fails in (_is_misshapen, _is_made_of_tones, _is_needless):
        for k in weakest_first:
            near = any(
                abs(peaks[k].centre - peaks[j].centre) < 3 * (peaks[k].width + peaks[j].width) + 6 for j in false
            )
            if not near and fails(spectrum, group, k):
                false.append(k)
        if false:
            break
    return false


def _is_misshapen(spectrum: Periodogram, group: Group, k: int) -> bool:
    """Overdamped, at the window's edge, a mere knee, or a part of another line."""
    peak, shape, others = group.peaks[k], group.shape, group.peaks[:k] + group.peaks[k + 1 :]
    if peak.width > peak.centre or not shape.low + 1 < peak.centre < shape.high - 1:
        return True
    below, top, above = group.density(
        np.clip(peak.centre + peak.width * np.array([-1.0, 0.0, 1.0]), shape.low, shape.high)
    ).T
    if peak.width > peak.centre / 10 and np.all(top < np.maximum(below, above)):
        return True
    return any(abs(other.centre - peak.centre) < max(6, 0.35 * (other.width + peak.width)) for other in others)


def _is_made_of_tones(spectrum: Periodogram, group: Group, k: int) -> bool:
    """A comb of tones, each too weak to be found, raises the mean of the lines but hardly their mean logarithm."""
    peak = group.peaks[k]
    if peak.width < 4 * WIDEST_TONE:
        return False
    low, high = max(group.shape.low, peak.centre - peak.width), min(group.shape.high, peak.centre + peak.width)
    lines = np.arange(round(low), round(high))[: 1 << 16]
    if len(lines := lines[spectrum.used[lines]]) < WIDEST_TONE:
        return True
    density = group.density(frequency := lines.astype(float))
    raised = -np.log(np.maximum(1 - group.parts(frequency)[0][k] / density, 1e-15)).mean(axis=1)
    channel, count = np.argmax(raised), spectrum.weight
    lack = special.digamma(count) - math.log(count) - np.log(spectrum.power[channel, lines] / density[channel]).mean()
    return bool(lack > max(0.5 * raised[channel], 3.5 * math.sqrt(special.polygamma(1, count) / len(lines))))


def _is_needless(spectrum: Periodogram, group: Group, k: int) -> bool:
    peak, others = group.peaks[k], group.peaks[:k] + group.peaks[k + 1 :]
    lines, floor = group.parts(np.array([peak.centre]))
    over_all = np.max(lines[k] / (np.delete(lines, k, axis=0).sum(axis=0) + floor))
    if over_all > 100 and 5 < peak.width < peak.centre / 20:
        return False
    alone = all(abs(other.centre - peak.centre) > 3 * other.width for other in others)
    needed = EVIDENCE + (math.log(spectrum.lines / max(1, peak.width)) if alone else 0)
    return not group.needs(k, needed)
