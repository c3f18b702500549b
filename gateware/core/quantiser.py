"""From gain tables to the core's words: choose the scales, round, and check that the loop still does its job."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...controller.compiled import Array
from ...controller.errors import InputError
from ...controller.interlock import limits_for
from ...controller.law import Gains
from ...controller.mismatch import steady_state
from ...controller.model import Model
from ...controller.periodic import grid, interpolate
from ...controller.tables import GainTables
from . import coefficients as c
from . import formats as f
from . import wiring as w
from .registers import CORE

MOST_COST = 0.01  # of mean E_N
_LARGEST = 2 ** (f.COEFFICIENT_BITS - 1) - 2  # leaves room for the carried rounding error
_HEADROOM = 1.5  # for retuned gains, which must share the scales
_DRIVE_SWING = 0.35  # of the duty, either way from the parked half
_DRIVE_CLOCKS = 2  # by which the drive comes after the sync line


class Scales(NamedTuple):
    """What all the tables on a core share, since the estimate passes from one to the next."""

    exponents: tuple[int, ...]  # state i counts in units of 2^-exponents[i]
    coarse: tuple[bool, ...]
    drive_span: float  # the drive's change from its parked level, per unit of duty


@dataclass(frozen=True, eq=False)
class FixedTables:
    """A design as the core takes it.

    Attributes:
        settings: register values, by name.
        cooling, periodic: the tables' words.
        drive: what the drive output stands for: "distance", "coupling" or "trap_power", as in `Waveforms`.
        cost: the mean E_N that the core's arithmetic loses, from the exact covariance of both loops.
    """

    build: f.Build
    wiring: w.Wiring
    scales: Scales
    units: c.Units
    settings: dict[str, int]
    cooling: NDArray[np.int32]
    periodic: NDArray[np.int32]
    drive: str
    cost: float


def quantise(
    tables: GainTables, build: f.Build | None = None, wiring: w.Wiring | None = None, scales: Scales | None = None
) -> FixedTables:
    """Raises `InputError` if the core cannot hold the design, or rounding makes it unstable or costs over 0.01 of E_N.

    By default the core has just enough states, and ideal converters. To retune a running core, pass its `scales`.
    """
    build, wiring = build or f.Build(len(tables.states)), wiring or w.Wiring.ideal(tables)
    if len(tables.states) > build.states:
        raise InputError(
            f"{tables.lab.name} has {len(tables.states)} states, but this gateware holds {build.states}; "
            f"build it for {len(tables.states)}, or leave out resonances, drifts or bandwidths"
        )
    settings = w.timing_settings(tables, build, wiring)
    units = c.Units(np.ones(build.states), w.reading_unit(wiring, settings), np.array(wiring.output_step))
    settings |= w.level_settings(tables, wiring, units.reading) | w.phase_settings(tables, wiring)
    drive, swing = _drive(tables)
    laws = (tables.cooling, c.resampled(tables.periodic))
    fraction = settings["delay_fraction"] / 2**f.FRACTION_POINT
    matrices = [c.matrix(gains, fraction, build) for gains in laws]
    if not all(np.isfinite(rows).all() for rows in matrices):
        raise InputError("the gain tables hold numbers that are not finite; make them again with `levitangle design`")
    largest = np.abs(np.concatenate(matrices)).max(axis=0)
    retuning, scales = scales is not None, scales or _choose_scales(tables, largest, units, build, swing)

    units = units._replace(state=2.0 ** -np.array(scales.exponents))
    factors = c.counts_per_unit(units, np.array(scales.coarse), build)
    duty = np.rint((0.5 + swing / scales.drive_span) * 2**f.DRIVE_BITS)
    if retuning and ((largest * factors).max() > _LARGEST or duty.min() < 0 or duty.max() >= 2**f.DRIVE_BITS):
        raise InputError("the new gains or drive outgrow the scales of those running; stop the loop, then load them")
    _check_ranges(tables, largest * factors, units)
    counts = [c.rounded(rows * factors, build) for rows in matrices]
    cost = _recheck(tables, *(c.as_gains(a / factors, b, fraction) for a, b in zip(counts, laws, strict=True)))

    cooling, periodic = (np.hstack([c.words(a, build), _offsets(b, units)]) for a, b in zip(counts, laws, strict=True))
    rate = w.phase_rate(tables) >> f.RATE_WORD_BITS * np.arange(f.RATE_WORDS) & 2**f.RATE_WORD_BITS - 1
    settings |= _scale_settings(scales) | _limit_settings(tables, units)
    words = cooling[0].astype(np.int32), np.concatenate([periodic.T.ravel(), duty, rate]).astype(np.int32)
    return FixedTables(build, wiring, scales, units, settings, *words, drive, cost)


def scales_of(settings: dict[str, int], build: f.Build) -> Scales:
    """The scales that the registers `state_scales`, `coarse` and `drive_span` record."""
    exponents = tuple(settings["state_scales"].to_bytes(8, "little")[: build.states])
    coarse = tuple(bool(settings["coarse"] >> i & 1) for i in range(build.states))
    return Scales(exponents, coarse, float(np.uint32(settings["drive_span"]).view(np.float32)))


def _scale_settings(scales: Scales) -> dict[str, int]:
    return {
        "state_scales": int.from_bytes(bytes(scales.exponents), "little"),
        "coarse": sum(flag << i for i, flag in enumerate(scales.coarse)),
        "drive_span": int(np.float32(scales.drive_span).view(np.uint32)),
        "parked": 1 << f.DRIVE_BITS - 1,
    }


def _choose_scales(tables: GainTables, largest: Array, units: c.Units, build: f.Build, swing: Array) -> Scales:
    """Start with a range of four times the ADC's, and move each state's unit until its row and its column fit.

    The four mechanical states keep one unit, so that their squares add up to an energy.
    """
    n, seen = build.states, np.abs(tables.cooling.observation[0, :, :4]).max(axis=1)
    reach = np.max(units.reading * 2 ** (f.READING_BITS - 1) / np.maximum(seen, 1e-300))
    exponents = np.full(n, min(max(f.STATE_BITS - 3 - math.ceil(math.log2(reach)), 10), 14))

    def usage(coarse: bool) -> Array:
        factors = c.counts_per_unit(units._replace(state=2.0**-exponents), np.full(n, coarse), build)
        return largest * factors * _HEADROOM / _LARGEST

    for _ in range(32):
        used = usage(coarse=True)
        used[np.arange(n), f.LANES + np.arange(n)] = 0  # no choice of unit changes these
        finer, rougher = used[n:, f.LANES : f.LANES + n].max(axis=0) > 1, used[:n].max(axis=1) > 1
        finer[:4], rougher[:4] = finer[:4].any(), rougher[:4].any()
        exponents = np.clip(exponents + np.where(finer, 1, -1 * rougher), 0, 40)
    coarse = usage(coarse=False)[:n].max(axis=1) > 1
    span = float(np.float32(np.abs(swing).max() / _DRIVE_SWING)) or 1.0
    return Scales(tuple(exponents.tolist()), tuple(coarse.tolist()), span)


def _check_ranges(tables: GainTables, largest: Array, units: c.Units) -> None:
    """Nothing may overflow, and no signal may drown in its own rounding."""
    spread = np.sqrt(np.einsum("kii->ki", tables.predicted.unconditional.covariance))
    noise = np.sqrt(np.einsum("kii->ki", tables.periodic.innovation_covariance)) / units.reading
    signal = np.abs(tables.periodic.offset) / units.reading + 2 * noise
    swing, signals = tables.periodic.output_rms.mean(axis=0), tables.signals
    cramped = largest[-4:].max() > _LARGEST or units.state[0] * 2 ** (f.STATE_BITS - 1) < 32 * spread.max()
    for failed, problem in (
        ((swing / units.output).max() < 4, "actuators.gain: the outputs would move by under 4 steps; lower it"),
        ((swing > signals.maximum - signals.minimum).any(), "actuators.gain: the outputs would always clip; raise it"),
        (noise.min() < 4, "detectors.gain: a sample's noise is under a quarter of the ADC's step; raise it"),
        (signal.max() > 2 ** (f.READING_BITS - 1), "detectors.gain: the offset and the noise fill the ADC; lower them"),
        (cramped, "actuators.gain: the regulator needs too many volts for each that it sees; raise it"),
        (largest[:-4].max() > _LARGEST, "loop.sample_time: the state changes too much in one sample; lower it"),
        (units.state[0] > spread.min() / 100, "detectors.gain: the ADC's steps are too large; raise it"),
    ):
        if failed:
            raise InputError(f"{tables.lab.name} does not fit the gateware's fixed point. {problem}")


def _recheck(tables: GainTables, cooling: Gains, periodic: Gains) -> float:
    model = Model(tables.lab)
    exact, fixed = (steady_state(model, gains).unconditional for gains in (tables.periodic, periodic))
    cools = steady_state(Model(tables.lab, parked=True), cooling).unconditional is not None
    if exact is not None and fixed is not None and cools and exact.mean - fixed.mean <= MOST_COST:
        return exact.mean - fixed.mean
    problem = "is unstable"
    if exact is not None and fixed is not None and cools:
        problem = f"loses {exact.mean - fixed.mean:.3f} of mean E_N, over the limit of {MOST_COST}"
    fix = "shorten loop.delay, or bring loop.sample_time near 1/500 of a trap period"
    if len(tables.periodic.transition) > f.BINS:
        fix = f"its tables have {f.BINS} bins, so choose drives with a shorter common period, or {fix}"
    raise InputError(f"{tables.lab.name} in the gateware's fixed point {problem}; {fix}")


def _offsets(gains: Gains, units: c.Units) -> Array:
    both = np.stack([gains.offset_slope, gains.offset], axis=2) / units.reading[:, None]
    return np.clip(np.rint(both), -_LARGEST, _LARGEST).reshape(-1, 4)


def _drive(tables: GainTables) -> tuple[str, Array]:
    """The waveform about its parked level, for the middle of each bin."""
    drive = tables.drive
    name, swing = "coupling", drive.coupling - drive.parked_coupling
    if np.ptp(drive.coupling) < 1e-12 < np.ptp(drive.trap_power):
        name, swing = "trap_power", drive.trap_power - 1
    elif drive.distance is not None and drive.parked_distance is not None:
        name, swing = "distance", drive.distance - drive.parked_distance
    return name, interpolate(swing, grid(f.BINS) + 0.5 / f.BINS + _DRIVE_CLOCKS / (drive.period * f.CLOCK))


def _limit_settings(tables: GainTables, units: c.Units) -> dict[str, int]:
    limits, energy = limits_for(tables), units.state[0] ** 2 * 2**f.NARROWING
    if limits.window >> f.WINDOW_BITS:
        raise InputError(f"loop.sample_time: gives over {2**f.WINDOW_BITS:,} samples in a trap period; raise it")
    per_count = {f"{name}_{k + 1}": units.reading[k] ** 2 for name in ("dead", "noisy") for k in (0, 1)}
    per_count |= {"cold": energy, "hot": energy}
    counts = {f"limit_{name}": round(value / per_count.get(name, 1)) for name, value in limits._asdict().items()}
    return {name: min(count, 2 ** CORE.registers[name].width - 1) for name, count in counts.items()}
