"""The paper's quantitative claims, and the thresholds beyond it. Each is a function of the reading."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ...controller.entanglement import Entanglement
from ...controller.lab.schema import Lab
from ...controller.model import Model
from ...controller.regulator import regulate
from ...controller.sampled import SampledLoop
from ..working_point import waveform
from ..working_point.search import Objective, Score, changed, climb, drive_of, resonances
from .labs import ATTRACTIVE, END_MATTER, REPULSIVE, STAR, pair, pumped

_DEPTH = 0.2  # g1 / |g0| in the paper's headline
_HARMONICS = 7
_conditional, _conditional_peak = Objective("conditional"), Objective("conditional", "peak")
_unconditional, _unconditional_peak = Objective("unconditional"), Objective("unconditional", "peak")


class Claim(NamedTuple):
    """A quantity, what the paper says of it, and how we compute it; NaN stands for "never"."""

    name: str
    quantity: str
    paper: str
    compute: Callable[[str], float]


def _root(function: Callable[[float], float], low: float, high: float, precision: float = 1e-6) -> float:
    from scipy.optimize import brentq

    remembered = cache(function)
    if remembered(low) * remembered(high) > 0:
        return math.nan
    found: Any = brentq(remembered, low, high, xtol=precision)
    return found


def _static_threshold(reading: str, far: float) -> float:
    return _root(lambda g0: _conditional(pair(reading, g0)), 0.0, far)


def _threshold(reading: str, score: Score, near: float = 0.02, far: float = 0.22, precision: float = 1e-6) -> float:
    """The weakest g0 that entangles on resonance, at g1 = 0.2 |g0| and eta = 0.5."""
    return _root(lambda g0: score(pair(reading, g0, _DEPTH * abs(g0))), near, far, precision)


def _resonance_peak(reading: str, g1: float, low: float, high: float) -> float:
    return climb(lambda at: _conditional(pair(reading, STAR[0], g1, at)), np.linspace(low, high, 21), 1e-5)[0]


def _least_efficiency(reading: str, case: tuple[float, float, float]) -> float:
    return _root(lambda eta: _unconditional(pair(reading, *case, eta=eta)), 0.02, 1.0)


def _unstable_from(reading: str) -> float:
    return _root(lambda g: drive_of(pair(reading, 0.0)).mode_frequencies_squared(g)[1], -1.0, 0.0)


def _as_built(lab: Lab, cost: str) -> float:
    """Mean unconditional E_N of the sampled, delayed loop."""
    return Entanglement.of(regulate(SampledLoop(Model(changed(lab, "regulator", cost=cost)))).covariance).mean


def _shaped(lab: Lab) -> Lab:
    """With the best waveform of the same peak depth."""
    depth, resonance = 2 * _DEPTH * drive_of(lab).interaction.mean, resonances(lab)[0]
    limits = waveform.Limits(depth, depth, _HARMONICS)
    score = Objective("conditional", tolerance=1e-9)
    return waveform.best_waveform(waveform.as_harmonics(lab, limits), score, limits, (resonance / 2, 2 * resonance))


def _built_threshold(reading: str, cost: str, shaped: bool = False) -> float:
    """These solutions take long, so the search starts close: around the conditional threshold of a sine."""
    limit = _threshold(reading, _conditional)
    near, far = (0.75, 1.0) if shaped else (1.0, 1.1 if cost == "negativity" else 1.6)
    return _threshold(
        reading, lambda lab: _as_built(_shaped(lab) if shaped else lab, cost), near * limit, far * limit, 5e-5
    )


def _figure_4(sign: str, case: tuple[float, float, float]) -> list[Claim]:
    return [
        Claim(f"{sign}_{name}", f"Fig. 4, {sign}: {quantity}", paper, compute)
        for name, quantity, paper, compute in (
            ("static", "unconditional E_N, unmodulated", "below 0", lambda r: _unconditional(pair(r, case[0]))),
            ("peak", "peak unconditional E_N", "above 0", lambda r: _unconditional_peak(pair(r, *case))),
            ("limit", "peak conditional E_N", "just above that", lambda r: _conditional_peak(pair(r, *case))),
            ("efficiency", "least eta, mean unconditional", "far above 0.5", lambda r: _least_efficiency(r, case)),
        )
    ]


CLAIMS = (
    Claim("resonance", "2 sqrt(1 + 4 g0) at g0 = 0.2", "2.74", lambda r: resonances(pair(r, *STAR))[0]),
    Claim("main_peak", "Fig. 2: best Omega at g1 = 0.3 g0", "2.74", lambda r: _resonance_peak(r, STAR[1], 2.2, 3.2)),
    Claim("half_peak", "Fig. 2: second resonance, g1 = 0.5 g0", "1.37", lambda r: _resonance_peak(r, 0.1, 1.1, 1.6)),
    Claim("star", "Fig. 2: mean conditional E_N at the star", "above 0", lambda r: _conditional(pair(r, *STAR))),
    Claim("threshold", "least g0, conditional, g1 = 0.2 g0", "0.1", lambda r: _threshold(r, _conditional)),
    Claim("peak_threshold", "least g0, peak unconditional", "0.1", lambda r: _threshold(r, _unconditional_peak)),
    Claim("static_threshold", "least g0, conditional, unmodulated", "1 or more", lambda r: _static_threshold(r, 10)),
    Claim(
        "improvement",
        "the ratio that modulation gains",
        "over 10",
        lambda r: _static_threshold(r, 10) / _threshold(r, _conditional),
    ),
    Claim(
        "repulsive_static_threshold",
        "weakest repulsion, conditional, unmodulated",
        "-0.2",
        lambda r: _static_threshold(r, -0.2499),
    ),
    Claim(
        "repulsive_threshold",
        "weakest repulsion, conditional, g1 = 0.2 |g0|",
        "weaker than that",
        lambda r: _threshold(r, _conditional, -0.02, -0.22),
    ),
    Claim("instability", "g0 at which the pair turns unstable", "-0.25", _unstable_from),
    *_figure_4("attractive", ATTRACTIVE),
    *_figure_4("repulsive", REPULSIVE),
    Claim(
        "unpumped",
        "Fig. S1: mean conditional E_N, traps at rest",
        "below 0",
        lambda r: _conditional(pair(r, *END_MATTER)),
    ),
    Claim("pumped", "Fig. S1: with 0.15 Omega0 at 2.7 Omega0", "above 0", lambda r: _conditional(pumped(r, 0.15, 2.7))),
)

BEYOND = (
    Claim("epr_threshold", "the paper's EPR cost", "", lambda r: _built_threshold(r, "epr")),
    Claim("negativity_threshold", "the negativity regulator", "", lambda r: _built_threshold(r, "negativity")),
    Claim(
        "waveform_threshold",
        f"that, and the best {_HARMONICS} harmonics of the same peak depth",
        "",
        lambda r: _built_threshold(r, "negativity", shaped=True),
    ),
)
"""The least g0 for mean unconditional entanglement as built, at eta = 0.5 and g1 = 0.2 g0."""


def evaluate(name: str, reading: str) -> float:
    """One claim's value. Unlike the claim, a call of this can go to another process."""
    return float(next(claim for claim in (*CLAIMS, *BEYOND) if claim.name == name).compute(reading))
