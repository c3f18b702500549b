"""The step law as the core's rows of coefficients, and back. See `formats.py` for the rows."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ...controller.compiled import Array
from ...controller.law import Gains
from ...controller.periodic import grid, interpolate
from . import formats as f

_ACTING, _SAMPLE = slice(0, 2), slice(2, 4)
_FLIGHT, _NEWEST = slice(-4, -2), slice(-2, None)


class Units(NamedTuple):
    """What one count stands for."""

    state: Array
    reading: Array  # V
    output: Array  # V


def resampled(gains: Gains) -> Gains:
    """Periodic gains on the core's bins."""
    bins = len(gains.transition)
    if bins == f.BINS:
        return gains
    moved = {name: interpolate(table, grid(f.BINS)) for name, table in vars(gains).items()}
    return Gains(**moved | {"offset_slope": moved["offset_slope"] * bins / f.BINS})


def matrix(gains: Gains, fraction: float, build: f.Build) -> Array:
    """All the rows against all the operands, in the law's own units; (bin, row, operand).

    `fraction` is the delay's part of a sample. Three things are simplified. The two forces that act during a sample
    become their mean over it. The taps between the newest and the oldest become their mean, and the oldest output is
    interpolated from the newest and the acting force. The innovation, which only the records and the interlocks
    read, leaves out the force's effect within one sample.
    """
    bins, n, _ = gains.transition.shape
    rows = np.zeros((bins, build.states + 4, f.LANES * (build.state_slots + 2)))
    states, outputs, innovations = rows[:, :n], rows[:, -4:-2], rows[:, -2:]
    own = slice(f.LANES, f.LANES + n)
    forced = gains.actuation - gains.kalman @ gains.feedthrough
    states[..., _ACTING], states[..., _SAMPLE] = forced[..., :2] + forced[..., 2:], gains.kalman
    states[..., own] = gains.transition - gains.kalman @ gains.observation
    outputs[:] = -gains.feedback @ states
    states[..., own] -= np.eye(n)

    outputs[..., _NEWEST] = -gains.taps[:, 0]
    if gains.taps.shape[1] > 1:
        share = fraction / (gains.taps.shape[1] - 1 + fraction)
        outputs[..., _ACTING] -= (1 - share) * gains.taps[:, -1]
        outputs[..., _NEWEST] -= share * gains.taps[:, -1]
    if gains.taps.shape[1] > 2:
        outputs[..., _FLIGHT] = -gains.taps[:, 1:-1].mean(axis=1)
    innovations[..., own] = -gains.observation
    return rows


def counts_per_unit(units: Units, coarse: Array, build: f.Build) -> Array:
    """What turns `matrix` into table words; (row, operand)."""
    acting, sample = units.output / 2**f.ACTING_POINT, units.reading * 2.0 ** (f.READING_POINT - f.SAMPLE_POINT)
    spare = np.ones(f.LANES * build.state_slots - build.states)
    operands = np.concatenate([acting, sample, units.state, spare, units.output, units.output])
    points = [*np.where(coarse, f.COARSE_POINT, f.FINE_POINT), *[f.OUTPUT_POINT] * 2, *[f.INNOVATION_POINT] * 2]
    return np.outer(2.0 ** np.array(points) / np.concatenate([units.state, units.output, units.reading]), operands)


def rounded(counts: Array, build: f.Build) -> Array:
    """Whole numbers. Each bin's rounding error is carried into the next, so a coefficient's mean has 8 bits more.

    A state that decays, however slowly, still does.
    """
    sums, own = np.cumsum(counts, axis=0), np.arange(build.states)
    whole = np.diff(np.rint(sums), axis=0, prepend=0)
    whole[0, own, f.LANES + own] -= (sums[-1, own, f.LANES + own] < 0) & (np.rint(sums[-1, own, f.LANES + own]) == 0)
    return whole


def words(counts: Array, build: f.Build) -> Array:
    """The entries of `counts` that the core stores, in its order; (bin, word)."""
    parts = [counts[:, k, f.LANES * row.slots.start : f.LANES * row.slots.stop] for k, row in enumerate(build.rows)]
    return np.concatenate(parts, axis=1)


def as_gains(rows: Array, like: Gains, fraction: float) -> Gains:
    """The step law that a `matrix` really runs, for analysis. The outputs become two more states."""
    bins, n = len(rows), like.transition.shape[1]
    moved = np.concatenate([rows[:, :n], rows[:, -4:-2]], axis=1)
    transition = np.pad(moved[..., f.LANES : f.LANES + n] + np.eye(n + 2, n), ((0, 0), (0, 0), (0, 2)))
    taps = np.zeros_like(like.taps)
    taps[:, 1:-1], taps[:, 0] = -moved[:, None, n:, _FLIGHT], -moved[:, n:, _NEWEST]
    return dataclasses.replace(
        like,
        transition=transition,
        actuation=np.concatenate([(1 - fraction) * moved[..., _ACTING], fraction * moved[..., _ACTING]], axis=2),
        observation=np.zeros((bins, 2, n + 2)),
        feedthrough=np.zeros((bins, 2, 4)),
        kalman=moved[..., _SAMPLE],
        feedback=np.tile(-np.eye(2, n + 2, n), (bins, 1, 1)),
        taps=taps,
    )
