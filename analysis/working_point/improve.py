"""From a lab to a better one."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from ...controller.errors import InputError, NoSolutionError
from ...controller.lab import quantities
from ...controller.lab.load import parse_lab
from ...controller.lab.schema import Lab, checked
from ..lab_text import rewritten
from . import search, waveform
from .rewrite import differences
from .search import UNSOLVED, Objective, Score, State, Target, changed, drive_of

DEFAULT_HARMONICS = 7
_BAND = (0.2, 2.0)  # times the main resonance
_WORTHWHILE = 1e-6  # a gain in E_N
_MOST_ROUNDS = 4


@dataclass(frozen=True)
class WorkingPoint:
    """An improved lab; `lab.text` is its file.

    Attributes:
        changes: the dotted keys that were set, or with None removed. Empty if nothing was better.
        before, after: the E_N that was maximised, in the ideal loop. `before` is NaN if there was no solution.
    """

    lab: Lab
    changes: dict[str, Any]
    before: float
    after: float
    warnings: tuple[str, ...]


def optimize(
    lab: Lab,
    *,
    state: State = "unconditional",
    target: Target | None = None,
    band: str | None = None,
    shape: bool = False,
    depth: str | None = None,
    harmonics: int | None = None,
    progress: Callable[[float], None] | None = None,
) -> WorkingPoint:
    """Maximise E_N of the ideal loop over the drive frequency and the EPR angle, and with `shape` the waveform.

    `band` bounds the frequency, as in "60:90 kHz". The waveform keeps |g - g0| within `depth`, such as
    "0.06 Omega0", or else within its present range, and has orders up to `harmonics`; each implies `shape`.

    >>> from levitangle.controller import load_lab
    >>> found = optimize(load_lab("paper-attractive"), state="conditional")
    >>> round(found.before, 3), round(found.after, 3)
    (0.223, 0.281)
    """
    if state not in ("conditional", "unconditional") or target not in (None, "mean", "peak"):
        raise InputError('state is "conditional" or "unconditional", and target is "mean" or "peak"')
    adaptive = lab.regulator.cost == "negativity" and state == "unconditional"
    aim = target or lab.regulator.target or "mean"
    best = changed(lab, "regulator", target=aim) if adaptive and aim != (lab.regulator.target or "mean") else lab
    limits = _limits(lab, depth, harmonics) if shape or depth is not None or harmonics is not None else None
    best = checked(_with_one_frequency(waveform.as_harmonics(best, limits) if limits else best))
    drive = drive_of(best)
    driven = drive.interaction.modulated or drive.pumps
    turns = lab.regulator.cost == "epr" and state == "unconditional"
    if not (driven or turns):
        raise InputError(f"{lab.name}: has no modulation or EPR angle to tune; set coupling.g1, or pass --depth")
    edges = _band(best, band)

    count = _Count(progress, (600 if turns else 150) * (2 if limits else 1) + 400 * adaptive)
    score = count.of(Objective(state, aim), 20 if adaptive else 1)
    # The negativity regulator is slow to solve, and follows the conditional limit closely; so that leads the way.
    limit = count.of(Objective("conditional", aim), 1)
    guide = limit if adaptive else score
    if not driven:
        best = search.best_angle(best, score)
    elif turns:  # a poor angle hides the resonance, so the conditional state finds that first
        best = _alternate(search.best_frequency(best, limit, edges), score, edges)
    else:
        best = search.best_frequency(best, guide, edges)
    if limits:
        smooth = count.of(Objective("conditional" if adaptive else state, aim, 1e-9), 1)
        best = waveform.best_waveform(best, smooth, limits, edges)
        if turns:
            best = waveform.best_waveform(_alternate(best, score, edges), smooth, limits, edges)
    if adaptive:
        best = search.nearby_frequency(best, score, edges)

    changes = differences(lab, best)
    improved = parse_lab(rewritten(lab.text, changes, "optimize"), lab.name)
    before, after = score(lab), score(improved)
    if after <= before + _WORTHWHILE and before > UNSOLVED and _obeys(lab, edges if driven else None, limits):
        return WorkingPoint(lab, {}, before, before, ())
    if after == UNSOLVED:
        raise NoSolutionError(f"{lab.name} has no solution anywhere in the search; `levitangle design` says why")
    warnings = ()
    if driven and band is None and min(abs(drive_of(improved).frequency / edge - 1) for edge in edges) < 1e-3:
        warnings = ("the best frequency is at the edge of the search, far from resonance; widen it with --band",)
    return WorkingPoint(improved, changes, before if before > UNSOLVED else math.nan, after, warnings)


class _Count:
    """Progress, from the number of solutions against a rough guess of how many it takes."""

    def __init__(self, progress: Callable[[float], None] | None, expected: int) -> None:
        self._progress, self._expected, self._done = progress, expected, 0

    def of(self, objective: Objective, weight: int) -> Score:
        def score(lab: Lab) -> float:
            self._done += weight
            if self._progress:
                self._progress(math.tanh(self._done / self._expected))
            return objective(lab)

        return score


def _alternate(lab: Lab, score: Score, band: tuple[float, float]) -> Lab:
    """The best angle and the best frequency in turn, until neither gains."""
    value = UNSOLVED
    for _ in range(_MOST_ROUNDS):
        lab = search.best_angle(lab, score)
        # Good angles come in mirrored pairs, each with its own best frequency.
        mirrored = changed(lab, "regulator", theta=-(lab.regulator.theta or 0.0))
        lab = max((search.best_frequency(start, score, band) for start in (lab, mirrored)), key=score)
        previous, value = value, score(lab)
        if value < previous + 10 * _WORTHWHILE:
            break
    return lab


def _with_one_frequency(lab: Lab) -> Lab:
    """`lab` with a modulated trap tied to the coupling's drive, since gain tables need their common period."""
    trap, drive = lab.trap_modulation, drive_of(lab)
    if trap is None or trap.frequency is None or not trap.amplitude:
        return lab
    drive.require_common_period()
    ratio = Fraction(drive.trap_cycles, drive.cycles)
    lab = search.at_frequency(lab, drive.frequency * drive.ratio / ratio)
    return changed(lab, "trap_modulation", frequency=None, ratio=ratio)


def _limits(lab: Lab, depth: str | None, harmonics: int | None) -> waveform.Limits:
    order = DEFAULT_HARMONICS if harmonics is None else harmonics
    if not 1 <= order <= waveform.MOST_HARMONICS:
        raise InputError(f"--harmonics: must lie between 1 and {waveform.MOST_HARMONICS}, not {order}")
    interaction = drive_of(lab).interaction
    if depth is None:
        if not interaction.modulated:
            raise InputError('--depth: is needed, since the coupling is not modulated; give one such as "0.06 Omega0"')
        swing = waveform.swing(lab)
        return waveform.Limits(-swing.min(), swing.max(), order)
    size = _rate("--depth", depth, lab)
    if not 1e-9 <= size <= 100:
        raise InputError(f"--depth: {size:.4g} Omega0 is outside the range 1e-9 to 100 Omega0; check the unit")
    if interaction.law is not None and size >= abs(interaction.mean):
        raise InputError(
            f"--depth: no distance changes the sign of g; keep it under {abs(interaction.mean):.4g} Omega0"
        )
    return waveform.Limits(size, size, order)


def _band(lab: Lab, band: str | None) -> tuple[float, float]:
    """The frequencies to search, in Omega0."""
    if band is None:
        present = drive_of(lab).frequency
        main = (search.resonances(lab) or [present])[0]
        return max(1e-3, min(_BAND[0] * main, present)), min(100, max(_BAND[1] * main, present))
    try:
        (first, extra), (second, unit) = map(quantities.split, band.split(":"))
        if extra:
            raise ValueError
    except ValueError:
        raise InputError(f'--band: {band[:80]!r} is not a range; write LOW:HIGH UNIT, as in "60:90 kHz"') from None
    low, high = (_rate("--band", f"{edge!r} {unit}", lab) for edge in (first, second))
    if not 1e-3 <= low <= high <= 100:
        raise InputError(f"--band: must rise, within 0.001 to 100 Omega0, but is {low:.4g} to {high:.4g} Omega0")
    return low, high


def _rate(option: str, text: str, lab: Lab) -> float:
    try:
        return quantities.parse(text, quantities.RATE, lab.omega0) / lab.omega0
    except InputError as error:
        raise InputError(f"{option}: {error}") from None


def _obeys(lab: Lab, band: tuple[float, float] | None, limits: waveform.Limits | None) -> bool:
    """Whether `lab` is within the user's limits as it stands."""
    drive, slack = drive_of(lab), 1 + 1e-9
    if band is not None and not band[0] / slack <= drive.frequency <= band[1] * slack:
        return False
    if limits is None:
        return True
    swing = waveform.swing(lab)
    within = -swing.min() <= limits.below * slack and swing.max() <= limits.above * slack
    return within and drive.interaction.highest_order <= limits.order
