"""Telling a time axis from a channel, and checking that it is even."""

import re

import numpy as np

from ...controller.compiled import Array
from ...controller.errors import InputError
from .trace import Column
from .units import seconds_in

_TIME = re.compile(
    r"(?i)t|(?:(?:rel(?:ative)?|elapsed)[ _.]*)?time[ _]?(?:s|stamps?|axis|base|vec\w*)?|zeit|te?i?e?mp[so]"
)
_COUNT = re.compile(r"(?i)index|idx|sequence|(?:sample|row)[ _]?(?:no\.?|number|index|#)|no\.?|#")
_JITTER = 0.05  # of a step


def is_time(column: Column) -> bool:
    """By its label alone."""
    return bool(seconds_in(column.unit) or _TIME.fullmatch(column.name.rpartition("/")[2]))


def is_count(column: Column) -> bool:
    return bool(_COUNT.fullmatch(column.name) or _COUNT.fullmatch(column.unit))


def runs_one_way(values: Array) -> bool:
    """No signal worth analysing rises, or falls, nearly all the time."""
    steps = np.diff(values[:100_000])
    rises, falls = np.sum(steps > 0), np.sum(steps < 0)
    return bool(max(rises, falls) >= max(8, 20 * min(rises, falls)))


def step_of(times: Array) -> tuple[float, str]:
    """The step, and what is uneven about `times` beyond the rounding of their digits, if anything."""
    if not np.isfinite(times).all():
        raise InputError(f"has no time for sample {np.argmin(np.isfinite(times)) + 1:,}; mend that row")
    index = np.arange(len(times)) - (len(times) - 1) / 2
    with np.errstate(all="ignore"):
        elapsed = times - times[0]
        step = float(index @ elapsed / (index @ index))
        if not 1e-300 < abs(step) < 1e300:
            return 0.0, "its time stands still"
        off = np.abs(elapsed - elapsed.mean() - step * index).max()
        steps = np.diff(elapsed)
    if off <= _JITTER * abs(step):
        return step, ""
    usual, digit = float(np.median(steps)), _last_digit(times)
    # Where the last digit is the step, a rare long step is a lost sample and no rounding.
    rounded = digit < 0.6 * abs(step) or np.mean(np.abs(steps - usual) > digit / 2) > 0.02
    if rounded and off <= _JITTER * abs(step) + 0.6 * digit and np.ptp(steps) < 2.1 * digit + _JITTER * abs(step):
        return step, ""
    worst = int(np.argmax(np.abs(steps - usual)))
    return usual or step, f"the step after sample {worst + 1:,} is {steps[worst]:.4g}, and the usual one {usual:.4g}"


def _last_digit(times: Array) -> float:
    """The coarsest rounding, decimal or to single precision, that the largest times have had."""
    largest = np.abs(times).max()
    some = times[np.abs(times) >= 10 ** np.floor(np.log10(largest * (1 - 1e-9)))]
    some = some[-1000:]
    for digit in 10 ** (np.floor(np.log10(largest)) - np.arange(12)):
        if np.abs(some / digit - np.rint(some / digit)).max() < 1e-3:
            return float(digit)
    single = largest < 1e38 and np.array_equal(some.astype(np.float32), some)
    return float(np.spacing(np.float32(largest)) if single else np.spacing(largest))
