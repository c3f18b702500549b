"""From records and a rough lab file to the plant: fit everything, then keep what the data fix."""

import difflib
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ...controller.compiled import Array
from ...controller.errors import InputError, LevitangleError, NoSolutionError
from ...controller.lab.load import parse_lab
from ...controller.lab.schema import Lab
from ..innovations import InnovationReport
from . import scale
from .experiment import Experiment, require_one_loop
from .likelihood import Evidence, Likelihood, Local, Mask, Maximum
from .parameters import Family
from .prediction import Prediction
from .rewrite import calibrated_text
from .strays import strongest_stray

Status = Literal["fitted", "fitted only together with others", "no sign of a change", "not fixed by the data", "held"]
MISFIT = 1e-3  # the p-value under which the fitted model is said not to fit
_ROUGH_SAMPLES, _BEFORE_SAMPLES = 40_000, 400_000  # of each record: to get near the maximum, and to show the old misfit
_SURE, _SEEN = 3.5, 2.5  # standard errors: to trust a vague parameter, and to take on a flaw
_BETTER = 15  # of ln(likelihood), for a reversed detector or one more resonance
_MOST_NEW_RESONANCES = 3
_MOST_SATURATED = 3e-3  # of the outputs, for the moments to be those of a linear loop


@dataclass(frozen=True)
class Estimate:
    """One parameter, in SI and rad/s. Unless it was fitted, the lab file keeps `start`, and `value` is a mere hint."""

    name: str
    unit: str
    start: float
    value: float
    error: float
    status: Status


@dataclass(frozen=True)
class Calibration:
    """`lab` is the calibrated lab file. `before` and `after` test the old and the new one on each record."""

    lab: Lab
    estimates: tuple[Estimate, ...]
    before: tuple[InnovationReport, ...]
    after: tuple[InnovationReport, ...]
    modes: tuple[str, ...]  # of the records
    warnings: tuple[str, ...]


def calibrate(
    experiments: list[Experiment],
    lab: Lab | None = None,
    *,
    hold: Sequence[str] = (),
    temperature: scale.Temperature | None = None,
    gain_uncertainty: float | None = None,
    progress: Callable[[float], None] | None = None,
) -> Calibration:
    """Fit one plant to all the records, starting from `lab`, by default the first record's own.

    Parameters whose names begin as one in `hold` keep their values. The length scale stays the lab file's, unless a
    `temperature` of the gas gives it.
    """
    require_one_loop(experiments)
    lab = lab or experiments[0].tables.lab
    if temperature is not None and gain_uncertainty is not None:
        raise InputError("a temperature gives the length scale its own uncertainty; state only one of the two")
    search = _Search(experiments, hold, temperature is not None, progress or (lambda _: None))
    family, rough = search.roughly(lab)
    whole, maximum, statuses = search.finely(family, rough)

    plant, notes = family.lab(maximum.point), list(_doubts(lab, family, maximum, experiments))
    least = scale.heisenberg_factor(plant)
    if temperature is not None:
        found, error = scale.equipartition(family, maximum, temperature)
        factor = max(found, least)
        gain_uncertainty = math.hypot(error, math.log(factor / found))
    elif (factor := max(1.0, least)) > 1:
        notes.append(
            f"at the lab file's detectors.gain the efficiency would pass 1, so that gain was divided by {factor:.3g}; "
            "it is only an upper bound, so measure the length scale before certifying"
        )
    final = scale.rescaled(plant, factor, lab if temperature is not None else None)
    after = tuple(Prediction(one, final).innovations() for one in experiments)
    notes += [
        f"the fitted model does not fit record {k} (p = {report.p_value:.1g}): {report.worst.finding}; the lab file "
        "lacks something, such as a bandwidth, or starts too far off"
        for k, report in enumerate(after, 1)
        if report.p_value < MISFIT
    ]
    text = calibrated_text(lab, final, gain_uncertainty)
    try:
        calibrated = parse_lab(text, lab.name)
    except InputError as error:
        raise LevitangleError(f"the fit ended on no possible plant ({error}); start from a nearer lab file") from None
    before = tuple(Prediction(one.thinned(_BEFORE_SAMPLES), lab).innovations() for one in experiments)
    estimates = tuple(_estimates(family, whole, maximum, statuses, factor))
    return Calibration(calibrated, estimates, before, after, tuple(one.mode for one in experiments), tuple(notes))


class _Search:
    def __init__(
        self, experiments: list[Experiment], hold: Sequence[str], in_gas: bool, progress: Callable[[float], None]
    ) -> None:
        self._experiments, self._hold, self._in_gas, self._progress = experiments, hold, in_gas, progress
        self._few = [one.thinned(_ROUGH_SAMPLES) for one in experiments]

    def _holds(self, name: str) -> bool:
        return any(f"{name}.".startswith(f"{key}.") for key in self._hold)

    def _free(self, family: Family) -> Mask:
        return np.array([not self._holds(name) for name in family.names])

    def _told(self, begin: float, end: float) -> Callable[[float], None]:
        return lambda done: self._progress(begin + (end - begin) * done)

    def _climb(
        self, lab: Lab, records: list[Experiment], known: dict[str, float], rounds: int = 40
    ) -> tuple[Family, Maximum]:
        """Without trusting the loop's steady state, which a plant that is far off may not even have."""
        family = Family(lab, self._experiments, self._in_gas)
        point = np.array([known.get(name, 0.0) for name in family.names])
        evidence = [Evidence(Prediction(one, family.lab(point)), steady=False) for one in records]
        free = self._free(family) & [not name.startswith("stray.forces") for name in family.names]
        return family, Likelihood(family, evidence, self._told(0, 0.3)).maximise(point, free, rounds, 5.0)

    def _signed(self, lab: Lab, probes: list[Experiment]) -> tuple[Family, Maximum]:
        """With detector 2's sign as stated or reversed. The wrong one can fit only by moving far from the lab file."""
        if self._holds("detectors.gain.ratio"):
            return self._climb(lab, probes, {})
        first, second = lab.detectors.gain
        flipped = replace(lab, detectors=lab.detectors.model_copy(update={"gain": (first, -second)}))

        def handicap(start: Lab, cost: float) -> float:
            return cost + _BETTER * (start is flipped)

        glances = [self._climb(start, probes, {}, rounds=3) for start in (lab, flipped)]
        climbs = []
        for family, glance in sorted(glances, key=lambda one: handicap(one[0].start, one[1].local.cost)):
            climbs.append(self._climb(family.start, probes, dict(zip(family.names, glance.point, strict=True))))
            if np.sum(climbs[-1][1].point ** 2) < 2 * _BETTER:
                break
        return min(climbs, key=lambda one: handicap(one[0].start, one[1].local.cost))

    def roughly(self, lab: Lab) -> tuple[Family, Maximum]:
        """On a few bursts: the detectors' relative sign, any stray resonances, and a point near the maximum."""
        names = Family(lab, self._experiments, self._in_gas).names
        for key in self._hold:
            if not any(f"{name}.".startswith(f"{key}.") for name in [*names, "detectors.resonances"]):
                near = difflib.get_close_matches(key, names, 1, 0.3) or names
                raise InputError(f"{key[:80]}: is no parameter of this fit; did you mean {near[0]}?")
        if all(map(self._holds, names)):
            raise InputError("every parameter is held; leave some free")
        known, probes = {}, [one for one in self._few if one.mode == "probe"]
        if probes:  # only an open loop survives a wrong sign, and it shows the frequencies best
            family, best = self._signed(lab, probes)
            lab, known = family.start, dict(zip(family.names, best.point, strict=True))
        family, best = self._climb(lab, self._few, known)
        for _ in range(min(_MOST_NEW_RESONANCES, 8 - len(lab.detectors.resonances))):
            strays = (strongest_stray(predictions[0]) for predictions in best.local.predictions)
            stray = None if self._holds("detectors.resonances") else next(filter(None, strays), None)
            if stray is None:
                break
            modes = (*lab.detectors.resonances, stray)
            lab = replace(lab, detectors=lab.detectors.model_copy(update={"resonances": modes}))
            other = self._climb(lab, self._few, dict(zip(family.names, best.point, strict=True)))
            if other[1].local.cost > best.local.cost - _BETTER:
                break
            family, best = other
        return family, best

    def finely(self, family: Family, rough: Maximum) -> tuple[Maximum, Maximum, list[Status]]:
        """The fit of everything, then that of the parameters which the data fix, and what became of each."""
        point, free = np.clip(rough.point, *family.bounds), self._free(family)

        def likelihood(begin: float, end: float) -> Likelihood:
            evidence = [_evidence(one, family.lab(point)) for one in self._experiments]
            return Likelihood(family, evidence, self._told(begin, end))

        whole = likelihood(0.3, 0.8).maximise(point, free, 12, 2.0)
        point = np.clip(whole.point, *family.bounds)
        everything = likelihood(0.8, 1.0)
        kept, statuses = _choose(family, whole)
        point = np.clip(_restricted(whole.local, kept)[0], *family.bounds)
        if not kept.any():
            raise InputError("the records fix no parameter; record for longer, or add `levitangle run --mode probe`")
        if not math.isfinite(everything.cost(point)):
            point = np.clip(whole.point, *family.bounds) * kept
        return whole, everything.maximise(point, kept, 8, 2.0), statuses


def _evidence(experiment: Experiment, plant: Lab) -> Evidence:
    reference, signals = Prediction(experiment, plant), experiment.tables.signals
    if experiment.mode != "probe":
        low, high = signals.minimum + signals.output_step, signals.maximum - signals.output_step
        saturated = np.mean([np.mean((piece.output < low) | (piece.output > high)) for piece in experiment.pieces])
        with suppress(NoSolutionError):
            return Evidence(reference, steady=bool(reference.loop), mute=bool(saturated > _MOST_SATURATED))
    return Evidence(reference, steady=False)


def _restricted(local: Local, kept: Mask) -> tuple[Array, Array]:
    """To second order: the maximum and its errors, with all but `kept` back at their starts."""
    curvature, inner = local.information + np.eye(len(local.gradient)), kept[local.free]
    covariance = np.linalg.inv(curvature[inner][:, inner])
    point, errors = np.zeros((2, len(kept)))
    point[kept] = covariance @ (curvature @ local.point[local.free] - local.gradient)[inner]
    errors[kept] = np.sqrt(np.diag(covariance))
    return point, errors


def _choose(family: Family, whole: Maximum) -> tuple[Mask, list[Status]]:
    """In order of importance, keep each parameter that the data fix along with those before it."""
    limits, flaws = (np.array([getattr(one, key) for one in family.parameters]) for key in ("limit", "flaw"))
    moved = np.abs(whole.point) > _SURE * whole.errors
    kept = np.zeros(len(limits), dtype=bool)
    statuses: list[Status] = ["held" for _ in limits]
    for k in np.flatnonzero(whole.local.free):
        kept[k] = True
        kept[k] = moved[k] or ((_restricted(whole.local, kept)[1] <= limits) | moved).all()
        alone = flaws[k] or moved[k] or whole.errors[k] <= limits[k]
        statuses[k] = (
            "not fixed by the data" if not kept[k] else "fitted" if alone else "fitted only together with others"
        )
    for k in np.flatnonzero(kept & flaws)[::-1]:
        point, errors = _restricted(whole.local, kept)
        if abs(point[k]) < _SEEN * errors[k]:
            kept[k], statuses[k] = False, "no sign of a change"
    return kept, statuses


def _estimates(
    family: Family, whole: Maximum, final: Maximum, statuses: list[Status], factor: float
) -> Iterator[Estimate]:
    """Errors allow for all the other parameters. A flaw's leave out those that the data cannot fix at all."""
    fixed = np.array([status not in ("held", "not fixed by the data") for status in statuses])
    hints, narrower = _restricted(whole.local, fixed)
    for k, (one, status) in enumerate(zip(family.parameters, statuses, strict=True)):
        at, error = (hints[k], narrower[k]) if one.flaw and fixed[k] else (whole.point[k], whole.errors[k])
        at = final.point[k] if final.local.free[k] else at
        times = factor ** next((power for key, power in scale.POWERS.items() if one.name.startswith(key)), 0)
        yield Estimate(one.name, one.unit, one.start, one.value(at) * times, one.error(at, error) * times, status)


def _doubts(lab: Lab, family: Family, maximum: Maximum, experiments: list[Experiment]) -> Iterator[str]:
    plant = family.lab(maximum.point)
    if not maximum.converged:
        yield "the fit has not settled; check the values, and calibrate again from the new lab file"
    for section in ("detectors", "actuators"):
        for k in (0, 1):
            if getattr(lab, section).gain[k] * getattr(plant, section).gain[k] < 0:
                yield f"{section}.gain {k + 1} has the opposite sign, taking detector 1's as right; it was reversed"
    for mode in plant.detectors.resonances[len(lab.detectors.resonances) :]:
        yield f"a stray resonance at {mode.frequency / (2 * math.pi):.6g} Hz was added, as two more states"
    if (clipped := max(one.clipped for one in experiments)) > 1e-4:
        yield f"{clipped:.2%} of the readings were clipped and left out, which biases the noise; lower the gain"
    if (lab.drives.coupling_gain or lab.drives.distance_gain) and not all(one.parked for one in experiments):
        yield "the card plays the fitted modulation from now on; correct drives' gains and delay by as much as it moved"
