"""From a rough lab file to the likelihood's maximum: signs, stray resonances, and which parameters the data fix."""

import difflib
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Literal

import numpy as np

from ...controller.compiled import Array
from ...controller.errors import InputError, NoSolutionError
from ...controller.lab.schema import Lab
from ..innovations import Check
from .experiment import MOST_SATURATED, Experiment
from .likelihood import Evidence, Likelihood, Local, Mask, Maximum
from .parameters import Family
from .prediction import Prediction
from .strays import strongest_stray

Status = Literal["fitted", "fitted only together with others", "no sign of a change", "not fixed by the data", "held"]
_ROUGH_SAMPLES = 40_000  # of each record, while far from the maximum
_SURE, _SEEN = 3.5, 2.5  # standard errors: to trust a vague parameter, and to take on a flaw
_BETTER = 15  # of ln(likelihood), for a reversed detector or one more resonance
_MOST_NEW_RESONANCES = 3


class Search:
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

    def finely(self, family: Family, rough: Maximum) -> tuple[Maximum, Maximum, list[Status], list[Check | None]]:
        """The fit of everything; that of what the data fix; what became of each parameter; the moments' tests."""
        point, free = np.clip(rough.point, *family.bounds), self._free(family)

        def likelihood(begin: float, end: float) -> Likelihood:
            evidence = [_evidence(one, family.lab(point)) for one in self._experiments]
            return Likelihood(family, evidence, self._told(begin, end))

        whole = likelihood(0.3, 0.8).maximise(point, free, 12, 2.0)
        point = np.clip(whole.point, *family.bounds)
        everything = likelihood(0.8, 1.0)
        kept, statuses = _choose(family, whole)
        point = np.clip(restricted(whole.local, kept)[0], *family.bounds)
        if not kept.any():
            raise InputError("the records fix no parameter; record for longer, or add `levitangle run --mode probe`")
        if not math.isfinite(everything.cost(point)):
            point = np.clip(whole.point, *family.bounds) * kept
        final = everything.maximise(point, kept, 8, 2.0)
        fitted = zip(everything.evidence, final.local.predictions, strict=True)
        return whole, final, statuses, [one.statistics and one.statistics.check(each[0]) for one, each in fitted]


def _evidence(experiment: Experiment, plant: Lab) -> Evidence:
    reference = Prediction(experiment, plant)
    if experiment.mode != "probe":
        with suppress(NoSolutionError):
            return Evidence(reference, steady=bool(reference.loop), mute=experiment.saturated > MOST_SATURATED)
    return Evidence(reference, steady=False)


def restricted(local: Local, kept: Mask) -> tuple[Array, Array]:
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
        kept[k] = moved[k] or ((restricted(whole.local, kept)[1] <= limits) | moved).all()
        alone = moved[k] or whole.errors[k] <= limits[k]
        statuses[k] = (
            "not fixed by the data" if not kept[k] else "fitted" if alone else "fitted only together with others"
        )
    for k in np.flatnonzero(kept & flaws)[::-1]:
        point, errors = restricted(whole.local, kept)
        if abs(point[k]) < _SEEN * errors[k]:
            kept[k], statuses[k] = False, "no sign of a change"
        elif whole.errors[k] > 3 * errors[k]:
            statuses[k] = "fitted only together with others"
    return kept, statuses
