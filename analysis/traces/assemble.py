"""From a file's columns to a checked `Trace`: the time axis, the choice of channels, and their health."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...controller.compiled import Array
from ...controller.errors import InputError
from .timebase import is_count, is_time, runs_one_way, step_of
from .trace import FEWEST_SAMPLES, Column, Trace, refuse_size
from .units import seconds_in, volts_in

_GIVE_RATE = 'give the samples per second, as in --rate "2.5 MHz"'


def assemble(name: str, columns: list[Column], rate: float | None, wanted: Sequence[str]) -> Trace:
    """`rate` overrides the file's. `wanted` are names, or numbers from 1; by default the first two channels."""
    longest = max((column.length for column in columns), default=0)
    if not longest:
        raise InputError("is empty: it holds no series of real numbers; check that the samples were saved")
    if longest < FEWEST_SAMPLES:
        raise InputError(f"holds only {longest} samples, and {FEWEST_SAMPLES} are the least; it may be truncated")
    axes, channels = _split_axes([column for column in columns if column.length >= FEWEST_SAMPLES])
    channels = [replace(column, name=column.name or str(k + 1)) for k, column in enumerate(channels)]
    chosen, warnings = _choose(channels, wanted), []
    if not wanted and len(chosen) < len(channels):
        warnings.append(f"read {_listed(chosen)} out of {_listed(channels)}; choose others with --channels")

    axis = next((axis for axis in axes if axis.length == chosen[0].length), None)
    if axis is None and (line := chosen[0].empty_line):
        raise InputError(
            f"line {line:,} holds no sample, and no time axis shows whether one is lost; fill or remove it"
        )
    rate, backward = _rate(axis, chosen[0].rate, rate, warnings)
    samples = np.empty((chosen[0].length, len(chosen)))
    for k, column in enumerate(chosen):
        samples[:, k] = _loaded(column)[:: -1 if backward else 1]
        warnings += _health(column.name, samples[:, k])
        if volts := volts_in(column.unit):
            samples[:, k] *= volts
        elif column.unit:
            warnings.append(f"channel {column.name} is in {column.unit[:20]!r}, no known voltage, and is not scaled")
    return Trace(
        name=name,
        rate=rate,
        channels=tuple(column.name for column in chosen),
        available=tuple(column.name for column in channels),
        units=tuple("V" if volts_in(column.unit) else column.unit for column in chosen),
        stretches=tuple(np.split(samples, np.cumsum(chosen[0].stretches[:-1], dtype=int))),
        warnings=tuple(f"{name}: {warning}" for warning in warnings),
    )


def _loaded(column: Column) -> Array:
    refuse_size(column.length)
    with np.errstate(all="ignore"):
        return np.asarray(column.load(), dtype=float)


def _split_axes(columns: list[Column]) -> tuple[list[Column], list[Column]]:
    """The time axes, the best first, and the channels."""
    axes, channels = [], []
    for column in columns:
        leading = not channels and not volts_in(column.unit)
        named = is_time(column) or is_count(column)  # but after a time axis, T or PD_s may well be a detector
        axis = (named and not any(map(is_time, axes))) or ((named or leading) and runs_one_way(_loaded(column)))
        (axes if axis else channels).append(column)
    if not channels:
        raise InputError("holds a time axis but no channel; save the detector's signal too")
    return sorted(axes, key=lambda axis: (not seconds_in(axis.unit), not is_time(axis), is_count(axis))), channels


def _listed(columns: list[Column]) -> str:
    return ", ".join(column.name[:40] for column in columns[:12]) + (", ..." if len(columns) > 12 else "")


def _choose(channels: list[Column], wanted: Sequence[str]) -> list[Column]:
    if not wanted:
        first = max(channels, key=lambda column: column.length)
        return [column for column in channels if (column.length, column.rate) == (first.length, first.rate)][:2]

    def plain(text: str) -> str:
        return " ".join(text.casefold().split())

    chosen = []
    for word in map(plain, wanted):
        found = [column for column in channels if word in (plain(column.name), plain(column.name.rpartition("/")[2]))]
        if not found and word.isdecimal() and 1 <= int(word[:9]) <= len(channels):
            found = [channels[int(word[:9]) - 1]]
        if len(found) != 1:
            raise InputError(
                f"has {'several channels' if found else 'no channel'} {word[:40]!r}; "
                f"give --channels a number from 1 to {len(channels)}, or one of {_listed(channels)}"
            )
        chosen += found
    if len(chosen) > 2 or (len(chosen) == 2 and chosen[0] is chosen[1]):
        raise InputError("can be read for one channel, or two different ones; give --channels no more")
    if len({(column.length, column.rate) for column in chosen}) > 1:
        raise InputError(f"has {_listed(chosen)} at different lengths or rates; take them one at a time")
    return chosen


def _rate(axis: Column | None, stated: float | None, given: float | None, warnings: list[str]) -> tuple[float, bool]:
    """The rate, and whether the newest sample comes first."""
    found, step, missing = stated, 1.0, "has no time axis and states no sample rate"
    if axis is not None:
        times = _loaded(axis)
        step, uneven = step_of(times)
        if uneven and (given is None or is_count(axis)):
            fix = "save it again without gaps" + ("" if is_count(axis) else ", or give --rate if only its clock is off")
            raise InputError(f"is unevenly sampled: {uneven}; {fix}")
        if uneven:
            warnings.append(f"is unevenly sampled ({uneven}), but is taken as even at --rate")
        elif unit := seconds_in(axis.unit):
            found = 1 / abs(step * unit)
            if stated and abs(found / stated - 1) > 1e-3 and given is None:
                warnings.append(f"states {stated:.7g} samples a second, but its times give {found:.7g}, which is used")
        elif is_count(axis) or np.array_equal(times, np.rint(times)):
            missing = "counts its samples or its time in no unit, and states no sample rate"
        elif axis.unit:
            missing = f"has its first column in {axis.unit[:20]!r}, which is no known unit of time"
        elif stated is None:
            found = 1 / abs(step)
            if given is None:
                warnings.append("its time has no unit, and is taken as seconds; if that is wrong, give --rate")
    if given and found and abs(given / found - 1) > 1e-3:
        warnings.append(f"gives {found:.7g} samples a second, but --rate overrides that with {given:.7g}")
    rate = given or (found and float(f"{found:.7g}"))  # files hold the step in single precision
    if not rate:
        raise InputError(f"{missing}; {_GIVE_RATE}")
    if not 1e-6 <= rate <= 1e15:
        raise InputError(f"gives {rate:.3g} samples a second, which cannot be; {_GIVE_RATE}")
    return rate, step < 0


def _health(name: str, values: Array) -> Iterator[str]:
    bad = ~(np.abs(values) < 1e30)  # instruments mark an overload with 9.9e37
    if bad.any():
        first = int(np.argmax(bad))
        cause = "has gaps" if np.isnan(values[first]) else "is clipped"
        raise InputError(
            f"channel {name} {cause}: sample {first + 1:,} is {values[first]:g}, and {bad.sum():,} in all are no "
            "reading; save a part without them, or choose other --channels"
        )
    low, high = values.min(), values.max()
    if high - low < 1e-30:
        raise InputError(f"channel {name} is constant at {low:g}: it is dead or clipped; choose other --channels")
    piled = 0
    for edge, inner in ((low, values[values > low].min()), (high, values[values < high].max())):
        count = np.sum(values == edge)  # noise thins out toward its extremes, unless something limits it
        if count >= 8 + 1.5 * np.sum(values == inner) and high - low > 5 * abs(edge - inner):
            piled += count
    if piled:
        yield (
            f"channel {name} is clipped in {100 * piled / len(values):.2g}% of its samples, which lowers strengths, "
            "raises the floor and adds false peaks; record with a wider input range"
        )
