"""Finding the modes: scan for bumps, set the pure tones aside, fit the rest, and scan what the fit leaves."""

import math
from collections.abc import Callable

import numpy as np

from ...controller.compiled import Array
from ..traces import Trace
from .group import Group, Peak, fit_group
from .periodogram import FIRST_LINE, Periodogram, periodogram
from .result import ModeFit, report
from .scan import Bump, Tone, bumps, tone_at
from .vetting import EVIDENCE, WIDEST_TONE, false_peaks

MOST_MODES = 16
_ROUNDS = 6
_BLOCK = 1 << 16  # lines


def find_modes(trace: Trace, progress: Callable[[float], None] = lambda done: None) -> ModeFit:
    """The resonances, spurs and noise floor of one or two channels. `progress` is told the fraction done."""
    spectrum = periodogram(trace)
    groups: list[Group] = []
    tones: list[Tone] = []
    tried: list[Bump] = []
    for turn in range(_ROUNDS):
        progress((1 + turn) / (1 + _ROUNDS))
        known, peaks = len(tones), [peak for group in groups for peak in group.peaks]
        found = _new_bumps(spectrum, _flattened(spectrum, groups, tones), tones, tried)
        if not found and len(tones) == known:
            break
        found.sort(key=lambda bump: -_first_guess(spectrum, bump).contrast)
        tried += (found := found[: MOST_MODES + 4 - len(peaks)])
        groups = _settled(spectrum, peaks + [_first_guess(spectrum, bump) for bump in found])
        groups = [part for group in groups for part in _without_tones(spectrum, group, tones)]
        groups = [part for group in groups for part in _with_doublets(spectrum, group)]
    if chance := [tone for tone in tones if _is_chance(spectrum, groups, tone)]:
        tones = [tone for tone in tones if not any(tone is other for other in chance)]
        spectrum.used[:] = True
        for tone in tones:
            spectrum.used[tone.taken] = False
        groups = _settled(spectrum, [peak for group in groups for peak in group.peaks])
    return report(trace, spectrum, groups, tones)


def _new_bumps(spectrum: Periodogram, flat: Array, tones: list[Tone], tried: list[Bump]) -> list[Bump]:
    """Adds to `tones`, and returns the other bumps. One that holds a narrower one waits for the next round."""
    found: list[Bump] = []
    centres: list[float] = []
    for bump in bumps(flat, spectrum.weight):
        if any(abs(centre - bump.centre) <= 2 * bump.width + 1 for centre in centres):
            continue
        if any(abs(other.centre - bump.centre) < 2 * other.width + 8 for other in found):
            continue
        if any(abs(old.centre - bump.centre) < old.width + 2 and 0.3 < bump.width / old.width < 3 for old in tried):
            continue
        if bump.width <= WIDEST_TONE and not spectrum.used[round(bump.centre)]:
            continue
        centres.append(bump.centre)
        if bump.width <= WIDEST_TONE and (tone := tone_at(spectrum, bump)):
            tones.append(tone)
            spectrum.used[tone.taken] = False
        else:
            found.append(bump)
    return found


def _flattened(spectrum: Periodogram, groups: list[Group], tones: list[Tone]) -> Array:
    """The spectrum with what is known divided out, and no steps where that ends."""
    flat = spectrum.power.copy()
    for group in groups:
        low, high = round(group.shape.low), round(group.shape.high)
        ends = np.log(group.density(np.array([low, high - 1.0])))
        for begin in range(low, high, _BLOCK):
            lines = np.arange(begin, min(high, begin + _BLOCK), dtype=float)
            bridge = ends[:, :1] + np.diff(ends) * np.log(lines / low) / math.log((high - 1) / low)
            flat[:, begin : begin + len(lines)] *= np.exp(bridge) / group.density(lines)
    for tone in tones:
        around = np.arange(max(FIRST_LINE, tone.taken.start - 32), min(spectrum.lines, tone.taken.stop + 32))
        if len(around := around[spectrum.used[around]]):
            flat[:, tone.taken] = flat[:, around].mean(axis=1, keepdims=True)
    return flat


def _first_guess(spectrum: Periodogram, bump: Bump) -> Peak:
    def mean(reach: float) -> Array:
        return spectrum.power[:, max(FIRST_LINE, round(bump.centre - reach)) : round(bump.centre + reach) + 1]

    width = max(2.0, bump.width)
    while width < bump.centre / 2 and mean(width)[bump.channel].mean() > 0.75 * mean(width / 2)[
        bump.channel
    ].mean() + 0.25 * np.median(mean(16 * width)[bump.channel]):
        width *= 2
    top, floor = mean(width / 2).mean(axis=1), np.median(mean(16 * width), axis=1)
    return Peak(bump.centre, width, 2 * width * np.maximum(top - floor, 0.05 * floor), float(np.max(top / floor)))


def _settled(spectrum: Periodogram, peaks: list[Peak]) -> list[Group]:
    """Fit, and drop what proves no mode, until every window suits its peaks."""
    done: list[Group] = []
    for turn in range(8 + 2 * len(peaks)):
        earlier, done, following, steady = done, [], [], True
        for members, low, high in _windows(spectrum, peaks):
            same = (old for old in earlier if [p.centre for p in old.peaks] == [p.centre for p in members])
            group = next((old for old in same if _suits(old, low, high)), None)
            if group is None:
                if (group := fit_group(spectrum, members, low, high)) is None:
                    continue
                steady = False
                if false := false_peaks(spectrum, group):
                    following += [peak for k, peak in enumerate(group.peaks) if k not in false]
                    continue
            done.append(group)
            following += group.peaks
        if steady or (turn >= 3 and len(following) == len(peaks)):
            break
        peaks = following
    return done


def _without_tones(spectrum: Periodogram, group: Group, tones: list[Tone]) -> list[Group]:
    """A tone on top of a mode seems to have skirts. With its core left out, no narrow line remains."""
    peaks, suspects, before = list(group.peaks), list[Tone](), spectrum.used.copy()
    for k, peak in enumerate(peaks):
        if peak.width < WIDEST_TONE:
            channel = int(np.argmax(peak.variance / group.density(np.array([peak.centre + WIDEST_TONE]))[:, 0]))
            if tone := tone_at(spectrum, Bump(peak.centre, peak.width, channel), heed_skirts=False):
                suspects.append(tone)
                spectrum.used[tone.taken], peaks[k] = False, peak._replace(width=2.0 * tone.lines)
    if not suspects:
        return [group]
    rest = _settled(spectrum, peaks)
    left = [peak for part in rest for peak in part.peaks]
    spectrum.used[:] = before
    real = [tone for tone in suspects if not any(_is_left_of(tone, peak) for peak in left)]
    for tone in real:
        spectrum.used[tone.taken] = False
    tones += real
    return rest if len(real) == len(suspects) else _settled(spectrum, left) if real else [group]


def _is_left_of(tone: Tone, peak: Peak) -> bool:
    return abs(peak.centre - tone.centre) < 2 + tone.lines / 8 and peak.width < tone.lines / 2 + 1


def _with_doublets(spectrum: Periodogram, group: Group) -> list[Group]:
    """Two modes about a linewidth apart make one bump, and leave no other. Try each line as two."""
    peaks = group.peaks
    for k, peak in enumerate(peaks):
        if peak.width < WIDEST_TONE or len(peaks) >= MOST_MODES:
            continue
        shifts = (-0.6 * peak.width, 0.6 * peak.width)
        halves = [peak._replace(centre=peak.centre + shift, variance=peak.variance / 2) for shift in shifts]
        trial = group.with_peaks([*peaks[:k], *halves, *peaks[k + 1 :]])
        if trial.score < group.score - EVIDENCE and not false_peaks(spectrum, trial):
            return _settled(spectrum, trial.peaks)
    return [group]


def _suits(group: Group, low: float, high: float) -> bool:
    return abs(group.shape.low - low) + abs(group.shape.high - high) < 0.5 * min(
        high - low, group.shape.high - group.shape.low
    )


def _windows(spectrum: Periodogram, peaks: list[Peak]) -> list[tuple[list[Peak], float, float]]:
    """The peaks whose windows overlap, with the span of those."""
    joined: list[tuple[list[Peak], float, float]] = []
    for peak in sorted(peaks, key=lambda peak: peak.window(spectrum.lines)):
        members, (low, high) = [peak], peak.window(spectrum.lines)
        if joined and low < joined[-1][2]:
            before, low, end = joined.pop()
            members, high = before + members, max(high, end)
        joined.append((sorted(members, key=lambda peak: peak.centre), low, high))
    return joined


def _is_chance(spectrum: Periodogram, groups: list[Group], tone: Tone) -> bool:
    """Whether a tone is only a high line on top of a mode."""
    for group in groups:
        if group.shape.low < tone.centre < group.shape.high:
            lines = np.arange(tone.taken.start, tone.taken.stop, dtype=float)
            ratio = np.max(spectrum.power[:, tone.taken] / group.density(lines))
            return bool(spectrum.weight * (ratio - 1 - math.log(ratio)) < math.log(spectrum.lines) + 4)
    return False
