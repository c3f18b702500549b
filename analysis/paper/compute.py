"""The numbers behind the paper's four result figures and its claims, as independent jobs for all cores."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ...controller.compiled import Array
from ...controller.ideal import IdealLoop
from ..sweeps.point import solve
from ..sweeps.workers import spread
from ..working_point.search import UNSOLVED, Objective, at_frequency, climb, resonances
from .claims import BEYOND, CLAIMS, evaluate
from .labs import ATTRACTIVE, END_MATTER, READINGS, REPULSIVE, STAR, pair, pumped

SIGNS = {"attractive": 1, "repulsive": -1}
STATES = ("conditional", "unconditional")
_DETUNINGS = (0.35, 0.5, 0.65, 0.8, 0.9, 1.0, 1.1, 1.3, 1.6)  # drive frequencies to try, over the resonance
_PUMP_CYCLES = 67  # a prime: steps of Omega / 67 hit no simple ratio of the two drives, except 1
_CURVE_POINTS = 256


class Grids(NamedTuple):
    """The axes of the figures. Rates are in Omega0, and a depth is g1 / |g0|."""

    depth: Array  # Fig. 2
    frequency: Array
    boundary_g0: Array  # Fig. 3, in magnitude
    boundary_depth: Array
    boundary_eta: Array  # physical; it holds the halves of the paper's four, for the printed reading
    pump_amplitude: Array  # Fig. S1
    pump_frequency: Array

    @classmethod
    def of(cls, draft: bool) -> "Grids":
        def axis(start: float, stop: float, count: int) -> Array:
            return np.linspace(start, stop, max(3, count // 4) if draft else count)

        return cls(
            axis(0, 0.5, 41),
            axis(1, 3.5, 126),
            axis(0.02, 0.24, 12),
            axis(0, 0.4, 9),
            np.array([0.125, 0.25, 0.375, 0.5, 0.75, 1]),
            axis(0, 0.25, 11),
            END_MATTER[2] * np.arange(39, 82, 7 if draft else 1) / _PUMP_CYCLES,
        )


@dataclass(frozen=True)
class Results:
    """Each figure's data. A map's indices are in the order of its axes in `Grids`.

    Attributes:
        claims: by name, then reading.
        drive_map, pump_map: mean conditional E_N, by reading.
        star: the conditional covariance at phase 0, by reading.
        boundaries: mean E_N at the best drive frequency, by sign, then state.
        curves: E_N over one period, by sign, then reading, then state; a "static" one is without modulation.
    """

    grids: Grids
    claims: dict[str, dict[str, float]]
    drive_map: dict[str, Array]
    star: dict[str, Array]
    boundaries: dict[str, dict[str, Array]]
    curves: dict[str, dict[str, dict[str, Array]]]
    pump_map: dict[str, Array]


def compute(draft: bool = False, progress: Callable[[float], None] | None = None) -> Results:
    """Everything; with `draft`, the figures are coarse."""
    grids = Grids.of(draft)
    names = [claim.name for claim in (*CLAIMS, *BEYOND)]
    places = list(product(grids.boundary_g0, grids.boundary_depth))
    groups: dict[tuple[str, str], list[Callable[[], Any]]] = {}
    for reading in READINGS:
        groups["pump", reading] = [partial(_pump_row, reading, a, grids.pump_frequency) for a in grids.pump_amplitude]
        groups["drive", reading] = [partial(_drive_row, reading, depth, grids.frequency) for depth in grids.depth]
        groups["claims", reading] = [partial(evaluate, name, reading) for name in names]
    for name, sign in SIGNS.items():
        groups["boundary", name] = [partial(best_means, sign * g0, depth, grids.boundary_eta) for g0, depth in places]
    found = _gather(groups, progress)

    shape = len(grids.boundary_g0), len(grids.boundary_depth), len(grids.boundary_eta), len(STATES)
    volumes = {name: np.moveaxis(found["boundary", name].reshape(shape), -1, 0) for name in SIGNS}
    return Results(
        grids,
        claims={name: {r: float(found["claims", r][k]) for r in READINGS} for k, name in enumerate(names)},
        drive_map={reading: found["drive", reading] for reading in READINGS},
        star={reading: IdealLoop(pair(reading, *STAR)).filter.X[0] for reading in READINGS},
        boundaries={name: dict(zip(STATES, volume, strict=True)) for name, volume in volumes.items()},
        curves={
            name: {reading: _curves(reading, *case) for reading in READINGS}
            for name, case in zip(SIGNS, (ATTRACTIVE, REPULSIVE), strict=True)
        },
        pump_map={reading: found["pump", reading] for reading in READINGS},
    )


def _gather(groups: dict[Any, list[Callable[[], Any]]], progress: Callable[[float], None] | None) -> dict[Any, Array]:
    """Run the jobs on all cores, and stack each group's results. Mixing them keeps the progress even."""
    jobs = [job for group in groups.values() for job in group]
    results: dict[int, Any] = {}
    with closing(spread(partial(_run, jobs), np.random.default_rng(0).permutation(len(jobs)).tolist())) as portions:
        for finished in portions:
            results.update(finished)
            if progress:
                progress(len(results) / len(jobs))
    in_order = (results[k] for k in range(len(jobs)))
    return {key: np.array([next(in_order) for _ in group]) for key, group in groups.items()}


def _run(jobs: list[Callable[[], Any]], indices: Sequence[int]) -> list[Any]:
    return [jobs[index]() for index in indices]


def _drive_row(reading: str, depth: float, frequencies: Array) -> list[float]:
    return [solve(pair(reading, STAR[0], depth * STAR[0], at), False).conditional_mean for at in frequencies]


def _pump_row(reading: str, amplitude: float, frequencies: Array) -> list[float]:
    return [solve(pumped(reading, amplitude, at), False).conditional_mean for at in frequencies]


def best_means(g0: float, depth: float, efficiencies: Array) -> Array:
    """Mean E_N by efficiency and state, each at its own best drive frequency."""
    values = np.empty((len(efficiencies), len(STATES)))
    for (i, eta), (j, state) in product(enumerate(efficiencies), enumerate(STATES)):
        lab, score = pair("physical", g0, depth * abs(g0), eta=eta), Objective(state, tolerance=1e-5)
        trials = resonances(lab)[0] * np.array(_DETUNINGS)
        driven = partial(lambda lab, score, at: score(at_frequency(lab, at)), lab, score)
        values[i, j] = climb(driven, trials, 4e-3)[1] if depth else score(lab)
    return np.where(values > UNSOLVED, values, np.nan)


def _curves(reading: str, g0: float, g1: float, frequency: float) -> dict[str, Array]:
    curves = {}
    for prefix, amplitude in (("", g1), ("static ", 0.0)):
        loop = IdealLoop(pair(reading, g0, amplitude, frequency)).performance()
        curves |= {prefix + state: getattr(loop, state).by_phase(_CURVE_POINTS) for state in STATES}
    return curves
