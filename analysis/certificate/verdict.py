"""From a record to a verdict: test the lab file, fit what the record leaves open, test the fit, and bound E_N."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ...controller.errors import InputError, NoSolutionError
from ...controller.lab.schema import Lab
from ...controller.storage import PathLike
from ..fit.experiment import Experiment, require_one_loop
from ..fit.likelihood import Evidence, Likelihood
from ..fit.parameters import CORRELATION, Family, Parameter
from ..fit.prediction import Prediction
from ..innovations import Check
from ..record import Record, record_in
from . import checks
from .result import Certificate, Claim, ModelTest, Verdict, Workings
from .state import State, estimate_state

_ROUNDS = 8
_SETTLED = 2.0  # of chi-squared; the step that is left is taken to first order
_VAGUEST = 0.25  # the standard error of E_N up to which it is linear enough in the parameters
# The priors' widths for a lab file that has held the particles, as far off as one may be before any calibration.
_RELATIVE = {"particles.frequency": 0.03, "coupling.distance": 0.07, "detectors.gain.ratio": 0.05}
_FIXES = {
    "input range": "lower the detectors' gain or offset, and run again",
    "output range": "give the actuators more gain or the regulator less force, and run again",
    "shared noise": "remove the noise that they share, or allow for it with a noise correlation of 1",
    "steadiness": "find what disturbed the particles, and run again",
}
_OF_START = ("coupling.g0", "coupling.g1", "coupling.distance_amplitude", "trap_modulation.depth", "actuators.gain")


def certify(
    record: Record | PathLike,
    *,
    lab: Lab | None = None,
    calibrations: Sequence[Record | PathLike] = (),
    claim: Claim = "peak",
    confidence: float = 0.95,
    noise_correlation: float = 0.01,
    progress: Callable[[float], None] | None = None,
) -> Certificate:
    """Test the model on a run's record, and say whether the record shows entanglement.

    Args:
        record: in memory, as a file, or as the folder of a run or of a live recording.
        lab: the model to test; by default the lab file that ran.
        calibrations: other records of the same, unchanged plant, which narrow its parameters.
        claim: that E_N is above zero at some phase, or on average. Choose it before looking.
        confidence: one-sided.
        noise_correlation: how far, as one standard error, the force noises on the two particles may be correlated.
            With 1, the record alone decides.
        progress: is told the fraction done.
    """
    if not 0.5 < confidence <= 1 - 1e-9:
        raise InputError(f"confidence: must lie above 0.5 and below 1, such as 0.95, not {confidence:g}")
    if claim not in ("peak", "mean"):
        raise InputError(f'claim: must be "peak" or "mean", not {claim!r}')
    if not 0.001 <= noise_correlation <= 1:
        raise InputError(f"noise_correlation: must lie between 0.001 and 1, not {noise_correlation:g}")
    if isinstance(calibrations, str | os.PathLike | Record):
        calibrations = [calibrations]
    parts_chosen: list[str] = []
    run, *_ = experiments = [
        Experiment.of(one if isinstance(one, Record) else record_in(one, parts_chosen.append))
        for one in (record, *calibrations)
    ]
    if run.mode == "probe":
        raise InputError("the record is a probe's, with the loop open; give a plain run's, and this as a calibration")
    if run.moments is None or len(run.moments.count) < 2:
        raise InputError("the record holds too little of a closed loop's moments; give a whole `levitangle run`")
    require_one_loop(experiments)
    lab = lab or run.tables.lab
    family = Family(lab, experiments)
    family.parameters = [_narrowed(one, lab) for one in family.parameters]
    family.parameters.append(Parameter(CORRELATION, 0.0, "", noise_correlation, flaw=True, low=-0.99, high=0.99))
    origin = np.zeros(len(family.parameters))
    try:
        stated = [Prediction(one, family.lab(origin)) for one in experiments]
        evidence = [Evidence(one, steady=one.experiment.mode != "probe") for one in stated]
    except NoSolutionError as error:
        raise InputError(
            f"{lab.name} cannot be judged on this record: {error}; check that they belong together"
        ) from None
    statistics, moments = evidence[0].statistics, run.moments
    assert statistics is not None

    fitted, maximum = stated, None
    saturated = max(one.saturated for one in experiments if one.mode != "probe")
    found = [checks.input_range(run.clipped), checks.output_range(saturated), checks.noise_level(statistics, stated[0])]
    if min(check.p_value for check in found) >= checks.THRESHOLD:
        likelihood = Likelihood(family, evidence, progress)
        free = np.array([not name.startswith("stray.forces") for name in family.names])
        maximum = likelihood.maximise(origin, free, _ROUNDS, _SETTLED)
        fitted = [predictions[0] for predictions in maximum.local.predictions]
        found += [
            checks.parameters(family, maximum, likelihood.cost(origin)),
            checks.shared_noise(maximum, noise_correlation),
            statistics.check(fitted[0]),
            checks.power_by_phase(statistics, moments, fitted[0]),
            checks.steadiness(statistics, moments),
        ]
    reports = [one.innovations() for one in fitted]
    worst = min(reports, key=lambda report: report.p_value)
    found.append(Check("innovations", min(1.0, len(reports) * worst.p_value), worst.worst.finding))

    tests = tuple(ModelTest(one.name, one.p_value, one.finding, one.p_value >= checks.THRESHOLD) for one in found)
    state, failed = None, [test for test in tests if not test.passed]
    if failed or maximum is None:
        verdict = "model rejected"
        fix = _FIXES.get(failed[0].name, "calibrate, then run again")
        reason = f"the {failed[0].name} test fails: {failed[0].finding}; {fix}"
    else:
        # A gain wrong by a factor a moves E_N by 2 ln a. A floor off the lab file's may be just such a change.
        scale = {
            "length_scale": sum(lab.detectors.gain_uncertainty or (0.0,)),
            "noise_level": float(abs(statistics.misfit(stated[0])[-2:].mean())),
        }
        state = estimate_state(maximum, statistics, scale, confidence)
        verdict, reason = _judge(state, claim, confidence, maximum.converged)
    estimates = (state.mean, state.peak, state.by_phase) if state else (None, None, None)
    notes = *_notes(lab, len(calibrations), noise_correlation, state), *parts_chosen
    workings = Workings(lab, claim, noise_correlation, state, reports[0])
    return Certificate(verdict, reason, confidence, *estimates, tests, notes, workings)


def _narrowed(one: Parameter, lab: Lab) -> Parameter:
    name = one.name.removesuffix(".1").removesuffix(".2")
    if name == "detectors.gain.ratio":
        return replace(one, width=max(_RELATIVE[name], float(np.hypot(*lab.detectors.gain_uncertainty or (0, 0)))))
    if name in _OF_START:
        return replace(one, width=max(0.2 * abs(one.start), 0.1 * one.width))
    widths = _RELATIVE | {"coupling.phase": 0.3, "trap_modulation.phase": 0.3, "loop.delay": 0.03 / lab.omega0}
    return replace(one, width=0.05 if "crosstalk" in name else widths.get(name, one.width))


def _judge(state: State, claim: Claim, confidence: float, converged: bool) -> tuple[Verdict, str]:
    bound = getattr(state, claim)
    sure = f"with {100 * confidence:.10g}% confidence"
    if not (converged and np.isfinite(state.by_phase.error).all() and state.budget["parameters"] <= _VAGUEST):
        return "not shown", "the record leaves the model too open for its interval to hold; record for longer"
    if bound.lower > 0:
        mean = "so is the mean over the phase" if state.mean.lower > 0 else "the mean over the phase is not shown to be"
        return "entangled", f"the {claim} E_N is at least {bound.lower:.3f} {sure}, and so above zero" + (
            f"; {mean}" if claim == "peak" else ""
        )
    if bound.upper < 0:
        return "not shown", f"the {claim} E_N is at most {bound.upper:.3f} {sure}, and so below zero"
    if bound.value <= 0:
        return "not shown", f"the {claim} E_N is estimated at {bound.value:.3f}, which is not above zero"
    largest = max(state.budget, key=lambda part: state.budget[part])
    fix = "record for longer, or add a probe's record"
    fix = {"length_scale": "fix the length scale better", "noise_level": "calibrate again"}.get(largest, fix)
    return "not shown", f"the {claim} E_N may be as low as {bound.lower:.3f} {sure}; to narrow it, {fix}"


def _notes(lab: Lab, calibrations: int, correlation: float, state: State | None) -> tuple[str, ...]:
    stated = lab.detectors.gain_uncertainty
    scale = (
        "The lab file states no detectors.gain_uncertainty, so NO uncertainty of the length scale was assumed. No "
        "record can check that scale, and a gain that is 5% off moves E_N by 0.1."
        if stated is None
        else f"The length scale is taken from the lab file, to {sum(stated) / 2:.2%}."
    )
    model = f"The pair is taken as linear and Gaussian, with white force noises correlated by 0 +- {correlation:g}."
    if state is not None and abs(excess := 0.1 * state.unseen / correlation) >= 0.005:
        model += f" Were that {math.copysign(0.1, -excess):+g}, this E_N would be {abs(excess):.2f} too high."
    same = ["The plant is taken to have been the same in all the records."] if calibrations else []
    return scale, model, *same
