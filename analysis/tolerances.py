"""How far the true plant may differ from the lab file, one parameter at a time.

Every point is the exact steady state of the changed plant under the unchanged controller, while nothing clips.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..controller.compiled import Array
from ..controller.designer import design
from ..controller.errors import InputError
from ..controller.lab.load import parse_lab
from ..controller.lab.schema import Lab
from ..controller.mismatch import MOST_DELAY_SAMPLES, Outcome, plant_lab, steady_state
from ..controller.model import Model
from ..controller.periodic import close_ratio
from ..controller.tables import GainTables

# The search steps outward by these fractions of its range, and could miss a failure narrower than a step.
_STEPS = np.concatenate([[0.005, 0.01, 0.02, 0.04, 0.07, 0.11], np.linspace(0.16, 1, 13)])
_INSIDE = 0.99  # of the way to instability; beyond it the covariance is too large to mean anything

Bounds = tuple[float | None, float | None]


@dataclass(frozen=True)
class Tolerance:
    """The offsets of one key, below and above its value, at which something is first lost.

    Offsets are in `unit`: a "fraction" of the value, "rad" or "s". A bound is None if the search ended without
    meeting it. `mean` and `peak` are None if that E_N is not above zero to begin with.
    """

    key: str
    unit: str
    searched: tuple[float, float]
    mean: Bounds | None  # the mean E_N stays above zero
    peak: Bounds | None  # the peak E_N stays above zero
    stable: Bounds
    curve: Array  # rows of (offset, mean E_N, peak E_N) at the stable points that were computed


@dataclass(frozen=True)
class _Parameter:
    name: str
    key: str
    unit: str
    searched: tuple[float, float]
    value: Callable[[float], Any]  # what the key is set to at an offset


def tolerances(tables: GainTables, progress: Callable[[float], None] | None = None) -> dict[str, Tolerance]:
    """The tolerances of a design, by parameter."""
    tables = _with_short_cycle(tables)
    parameters = list(_parameters(tables.lab))
    found = {}
    for parameter in parameters:
        found[parameter.name] = _tolerance(tables, parameter)
        if progress is not None:
            progress(len(found) / len(parameters))
    return found


def shown_unit(tolerance: Tolerance) -> tuple[float, str]:
    """A factor and a unit that make the offsets easy to read."""
    if tolerance.unit == "s":
        return (1e9, "ns") if tolerance.searched[1] < 1e-4 else (1e6, "us")
    return (100, "%") if tolerance.unit == "fraction" else (180 / math.pi, "deg")


def _with_short_cycle(tables: GainTables) -> GainTables:
    """The same design at a sample time within 1e-3, chosen so that samples and drive repeat together soon.

    That moves E_N by about 1e-5, and makes each point some ten times quicker.
    """
    step = tables.sample_time / tables.drive.period
    stride, steps = close_ratio(step, 256 * tables.drive.cycles, 1024 * tables.drive.cycles, 1e-3)
    times = {"sample_time": tables.sample_time, "delay": tables.delay, "external_delay": tables.lab.loop.external_delay}
    changes = {f"loop.{key}": f"{time * stride / steps / step!r} s" for key, time in times.items()}
    return design(parse_lab(tables.lab.text, tables.lab.name, changes))


def _parameters(lab: Lab) -> Iterator[_Parameter]:
    def scaled(name: str, key: str, value: Any, unit: str, low: float, high: float) -> Iterator[_Parameter]:
        def setting(offset: float) -> Any:
            texts = [f"{part * (1 + offset)!r} {unit}" for part in np.ravel(value).tolist()]
            return texts if len(texts) > 1 else texts[0]

        if value:
            yield _Parameter(name, key, "fraction", (low, high), setting)

    def shifted(name: str, key: str, value: float, unit: str, low: float, high: float) -> _Parameter:
        return _Parameter(name, key, unit, (low, high), lambda offset: f"{max(value + low, value + offset)!r} {unit}")

    coupling, loop, frequency = lab.coupling, lab.loop, lab.particles.frequency
    yield from scaled("trap_frequency", "particles.frequency", frequency, "rad/s", -0.5, 0.5)
    yield from scaled("trap_2_frequency", "particles.frequency.2", frequency[1], "rad/s", -0.5, 0.5)
    yield from scaled("g0", "coupling.g0", coupling.g0, "rad/s", -2, 3)
    yield from scaled("g1", "coupling.g1", coupling.g1, "rad/s", -2, 3)
    yield from scaled("distance", "coupling.distance", coupling.distance, "m", -0.5, 1)
    yield from scaled("distance_amplitude", "coupling.distance_amplitude", coupling.distance_amplitude, "m", -2, 3)
    if coupling.g1 or coupling.harmonics or coupling.distance_amplitude:
        yield shifted("modulation_phase", "coupling.phase", coupling.phase, "rad", -math.pi, math.pi)
    if lab.trap_modulation is not None and lab.trap_modulation.amplitude:
        yield shifted("trap_phase", "trap_modulation.phase", lab.trap_modulation.phase, "rad", -math.pi, math.pi)
    longest = min(math.pi / lab.omega0, MOST_DELAY_SAMPLES * loop.sample_time - loop.delay)
    yield shifted("delay", "loop.delay", loop.delay, "s", loop.external_delay - loop.delay, max(0.0, longest))
    yield from scaled("detector_gain", "detectors.gain", lab.detectors.gain, "V/m", -0.999, 9)
    yield from scaled("actuator_gain", "actuators.gain", lab.actuators.gain, "N/V", -0.999, 9)


def _tolerance(tables: GainTables, parameter: _Parameter) -> Tolerance:
    seen = {0.0: steady_state(Model(tables.lab), tables.periodic)}

    def outcome(offset: float) -> Outcome:
        if offset not in seen:
            plant = plant_lab(tables.lab, {parameter.key: parameter.value(offset)})
            seen[offset] = steady_state(Model(plant), tables.periodic)
        return seen[offset]

    def stability(offset: float) -> float:
        return -math.tanh(outcome(offset).growth)

    walks = below, above = [_walk_out(stability, end) for end in parameter.searched]
    stable = _first_zero(stability, below), _first_zero(stability, above)

    def entangled(which: str) -> Bounds | None:
        """One quadrature can diverge while the other stays squeezed, so E_N may last until the loop is unstable."""

        def margin(offset: float) -> float:
            return getattr(outcome(offset).unconditional, which, -1.0)

        bounds = []
        for walk, edge in zip(walks, stable, strict=True):
            inside = walk if edge is None else [offset for offset in walk if abs(offset) < _INSIDE * abs(edge)]
            lost = _first_zero(margin, inside if edge is None else [*inside, _INSIDE * edge])
            bounds.append(edge if lost is None else lost)
        return (bounds[0], bounds[1]) if margin(0.0) > 0 else None

    mean, peak = entangled("mean"), entangled("peak")
    low, high = (walk[-1] if edge is None else _INSIDE * edge for walk, edge in zip(walks, stable, strict=True))
    states = {offset: found.unconditional for offset, found in sorted(seen.items()) if low <= offset <= high}
    curve = np.array([(offset, state.mean, state.peak) for offset, state in states.items() if state is not None])
    return Tolerance(parameter.key, parameter.unit, (below[-1], above[-1]), mean, peak, stable, curve)


def _walk_out(stability: Callable[[float], float], end: float) -> list[float]:
    """Offsets from zero toward `end`, up to the first that is unstable or the last that makes a valid lab."""
    offsets = [0.0]
    for offset in (end * _STEPS).tolist():
        try:
            margin = stability(offset)
        except InputError:
            break
        offsets.append(offset)
        if margin <= 0:
            break
    return offsets


def _first_zero(margin: Callable[[float], float], offsets: list[float]) -> float | None:
    from scipy.optimize import brentq

    lost = next((k for k, offset in enumerate(offsets) if margin(offset) <= 0), None)
    if not lost:
        return None if lost is None else 0.0
    root: Any = brentq(margin, offsets[lost - 1], offsets[lost], xtol=3e-4 * abs(offsets[lost]))
    return root
