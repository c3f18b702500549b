"""Where a spectrum stands above both its sides, and whether it does so as a pure tone."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...controller.compiled import Array
from .periodogram import FIRST_LINE, TAPER, Periodogram
from .whittle import surprise

_EVIDENCE = 8.0  # ln of the odds against chance, beyond the number of places tried
_SKIRT_EVIDENCE = 9.0
_MOST_BUMPS = 300  # at one scale


class Bump(NamedTuple):
    """In lines."""

    centre: float
    width: float
    channel: int


def evidence(high: Array, high_count: Array | float, low: Array | float, low_count: Array | float) -> Array:
    """ln of the likelihood ratio for two levels against one; 0 unless `high` is the higher."""
    common = (high * high_count + low * low_count) / (high_count + low_count)
    return (high > low) * (high_count * surprise(high / common) + low_count * surprise(low / common))


def bumps(power: Array, weight: float) -> Iterator[Bump]:
    """The narrowest first, and at each width the highest first. A slope or a step, however steep, gives none."""
    levels, size = list(power[:, FIRST_LINE:]), 1
    while len(levels[0]) >= 8:
        found = [
            (level[k], Bump(FIRST_LINE + size * (k + 0.5) - 0.5, size * _width(level, k), channel))
            for channel, level in enumerate(levels)
            for k in _raised(level, size, weight)
        ]
        yield from (bump for _, bump in sorted(found, reverse=True))
        levels, size = [(level[:-1:2] + level[1::2]) / 2 for level in levels], 2 * size


def _raised(level: Array, size: int, weight: float) -> list[int]:
    """The cells, of `size` lines each, at which a peak tops out."""
    flank, found = max(2, 32 // size), []
    padded = np.pad(level, flank + 4, constant_values=0.0)
    sums = padded
    for doubling in range(flank.bit_length() - 1):  # no running sum: it would round away the weak parts
        sums = sums[: -(1 << doubling)] + sums[1 << doubling :]
    for cells, gap in ((1, 1), (3, 3)):
        top = level if cells == 1 else np.convolve(level, np.ones(3) / 3, "same")
        left, right = sums[4 - gap :][: len(level)], sums[flank + 5 + gap :][: len(level)]
        threshold = math.log(len(level)) + _EVIDENCE
        # The evidence is below n (ratio - 1)^2 / 2, which spares most cells the logarithms.
        k = np.flatnonzero(
            top > np.maximum(left, right) * ((1 + math.sqrt(2 * threshold / (weight * size * cells))) / flank)
        )
        k = k[(k > gap) & (k < len(level) - 1 - gap)]
        k = k[(top[k] >= top[k - 1]) & (top[k] >= top[k + 1])]
        sides = (left[k], np.minimum(k - gap, flank)), (right[k], np.minimum(len(level) - 1 - gap - k, flank))
        odds = [evidence(top[k], weight * size * cells, total / n, weight * size * n) for total, n in sides]
        k = k[np.minimum(*odds) > threshold]
        found += k[np.argsort(-top[k])][:_MOST_BUMPS].tolist()
    return found + (_teeth(level, weight) if size == 1 else [])


def _teeth(level: Array, weight: float) -> list[int]:
    """Single lines far above the median on each side. In a comb of mains harmonics, each raises the next one's mean."""
    if len(level) < 128:
        return []
    medians = np.median(level[: len(level) // 64 * 64].reshape(-1, 64), axis=1)
    k = np.flatnonzero(level > 30 * np.repeat(np.append(medians, medians[-1]), 64)[: len(level)])
    k = k[(k > 3) & (k < len(level) - 4)]
    k = k[(level[k] >= level[k - 1]) & (level[k] >= level[k + 1])]

    def stands_out(k: int) -> bool:
        sides = level[max(0, k - 33) : k - 1], level[k + 2 : k + 34]
        odds = min(evidence(level[k], weight, 1.5 * np.median(side), weight * len(side) / 2) for side in sides)
        return bool(odds > math.log(len(level)) + _EVIDENCE)

    return list(filter(stands_out, k[np.argsort(-level[k])][:_MOST_BUMPS].tolist()))


def _width(level: Array, k: int) -> int:
    """Roughly the cells within half of the peak's height."""
    reach = 0
    while reach < min(k, 64) // 2 and level[k - 2 * reach - 1 : k + 2 * reach + 2].mean() > 0.7 * level[k]:
        reach = 2 * reach + 1
    return 1 + 2 * reach


class Tone(NamedTuple):
    """A line no wider than the window makes it, and the lines into which it leaks."""

    centre: float
    variance: Array  # on each channel, in the density's unit times lines
    taken: slice

    @property
    def lines(self) -> int:
        return self.taken.stop - self.taken.start


def _leakage_reach(contrast: float) -> int:
    """Lines beyond which the window leaks under half of a level, from a tone `contrast` times as high."""
    amplitude = math.sqrt(2 * contrast) / math.pi
    return 2 + int(min(amplitude, 1 / TAPER + (2 * amplitude / TAPER**2) ** (1 / 3)))


def tone_at(spectrum: Periodogram, bump: Bump, heed_skirts: bool = True) -> Tone | None:
    """None if the bump is wider than a pure tone, or has the skirts that a wandering phase gives a mode."""
    power, middle = spectrum.power[bump.channel], round(bump.centre)

    def sides(top: int, near: int, far: int) -> NDArray[np.intp]:
        lines = np.r_[max(FIRST_LINE, top - far) : max(0, top - near), top + near + 1 : min(len(power), top + far + 1)]
        return lines[spectrum.used[lines]]

    reach = math.ceil(bump.width / 2) + 1
    begin = max(FIRST_LINE, middle - reach)
    top = begin + int(np.argmax(power[begin : middle + reach + 1]))
    around = sides(top, 3, 128)
    if len(around) < 4:
        return None
    floor = np.median(spectrum.power[:, around], axis=1) / (1 - 0.3 / max(1.0, spectrum.weight))
    leak = _leakage_reach(power[top] / floor[bump.channel])
    while leak > 32 and len(farther := sides(top, 2 * leak, 6 * leak)):  # that floor may be leakage itself
        leak, before = min(_leakage_reach(power[top] / np.median(power[farther])), len(power) // 16), leak
        if leak < 1.2 * before:
            leak = max(leak, before)
            break
    taken = slice(max(FIRST_LINE, top - leak), min(len(power), top + leak + 1))
    core = max(power[top - 1 : top + 1].sum(), power[top : top + 2].sum()) - 2 * floor[bump.channel]
    near = sides(top, 0, max(4, reach))
    whole = power[top] + power[near].sum() - (1 + len(near)) * floor[bump.channel]
    chance = 2 * floor[bump.channel] * math.sqrt(len(near) / spectrum.weight)
    if core < 0.75 * (whole - chance):
        return None
    skirt, beyond = sides(top, leak, 2 * leak + 4), sides(top, 3 * leak + 8, 8 * leak + 64)
    if heed_skirts and len(skirt) and len(beyond):
        # Another tone in the skirt would raise its mean, but not its median.
        levels = min(power[skirt].mean(), 3 * np.median(power[skirt])), power[beyond].mean()
        odds = evidence(levels[0], spectrum.weight * len(skirt), levels[1], spectrum.weight * len(beyond))
        if odds > _SKIRT_EVIDENCE and levels[0] > 2 * levels[1] and _leakage_reach(power[top] / levels[0]) < leak:
            return None
    lines = np.arange(top - 1, min(top + 2, len(power)))
    variance = np.maximum(spectrum.power[:, taken] - floor[:, None], -floor[:, None]).sum(axis=1).clip(0)
    return Tone(float(lines @ power[lines] / power[lines].sum()), variance, taken)
