"""From records and a rough lab file to the plant: fit everything, then keep what the data fix."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ...controller.errors import InputError, LevitangleError
from ...controller.lab.load import parse_lab
from ...controller.lab.schema import Lab
from ..innovations import Check, InnovationReport
from . import scale
from .experiment import Experiment, require_one_loop
from .likelihood import Maximum
from .parameters import Family
from .prediction import Prediction
from .rewrite import calibrated_text
from .search import Search, Status, restricted

_MISFIT = 1e-3  # the p-value under which the fitted model is said not to fit
_BEFORE_SAMPLES = 400_000  # of each record, to show how the old lab file fitted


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
    search = Search(experiments, hold, temperature is not None, progress or (lambda _: None))
    family, rough = search.roughly(lab)
    whole, maximum, statuses, moments = search.finely(family, rough)

    plant, notes = family.lab(maximum.point), list(_doubts(lab, family, maximum, experiments))
    if temperature is not None:
        found, error = scale.equipartition(family, maximum, temperature)
        factor = scale.heisenberg_factor(family, maximum, found)
        gain_uncertainty = math.hypot(error, math.log(factor / found))
    elif (factor := scale.heisenberg_factor(family, maximum, 1.0)) > 1:
        notes.append(
            f"at the lab file's detectors.gain the efficiency would pass 1, so that gain was divided by {factor:.3g}; "
            "it is only an upper bound, so measure the length scale before certifying"
        )
    final = scale.rescaled(plant, factor, lab if temperature is not None else None)
    after = tuple(Prediction(one, final).innovations() for one in experiments)
    notes += [
        f"the fitted model does not fit record {k} (p = {check.p_value:.1g}): {check.finding}; the lab file lacks "
        "something, such as a bandwidth, or starts too far off, or the plant changed between records"
        for k, (report, gapless) in enumerate(zip(after, moments, strict=True), 1)
        for check in (Check("innovations", report.p_value, report.worst.finding), gapless)
        if check is not None and check.p_value < _MISFIT
    ]
    text = calibrated_text(lab, final, gain_uncertainty)
    try:
        calibrated = parse_lab(text, lab.name)
    except InputError as error:
        raise LevitangleError(f"the fit ended on no possible plant ({error}); start from a nearer lab file") from None
    before = tuple(Prediction(one.thinned(_BEFORE_SAMPLES), lab).innovations() for one in experiments)
    estimates = *_estimates(family, whole, maximum, statuses, factor), *_efficiencies(lab, family, whole, final)
    return Calibration(calibrated, estimates, before, after, tuple(one.mode for one in experiments), tuple(notes))


def _estimates(
    family: Family, whole: Maximum, final: Maximum, statuses: list[Status], factor: float
) -> Iterator[Estimate]:
    """Errors allow for all the other parameters, and for how far holding some of them has moved the value.

    Only the pickup's take the stray forces that the data leave open as the lab file has them, since the two look alike.
    """
    open_forces = [
        name.startswith("stray.forces") and status == "not fixed by the data"
        for name, status in zip(family.names, statuses, strict=True)
    ]
    given_forces = restricted(whole.local, whole.local.free & ~np.array(open_forces))
    for k, (one, status) in enumerate(zip(family.parameters, statuses, strict=True)):
        points, errors = given_forces if one.name.startswith("stray.pickup") else (whole.point, whole.errors)
        at = final.point[k] if final.local.free[k] else points[k]
        error = math.hypot(errors[k], at - points[k])
        times = factor ** next((power for key, power in scale.POWERS.items() if one.name.startswith(key)), 0)
        yield Estimate(one.name, one.unit, one.start, one.value(at) * times, one.error(at, error) * times, status)


def _efficiencies(start: Lab, family: Family, whole: Maximum, final: Lab) -> Iterator[Estimate]:
    """No parameters themselves, but what the lab file says: the measurement rates over the recoil."""
    covariance = whole.covariance_of(lambda point: np.log(family.lab(point).detectors.efficiency))
    for k, variance in enumerate(np.diag(covariance)):
        was, now = start.detectors.efficiency[k], final.detectors.efficiency[k]
        if not math.isclose(was, now):
            error = now * math.sqrt(variance)
            status = "fitted" if error < 0.3 * now else "fitted only together with others"
            yield Estimate(f"detectors.efficiency.{k + 1}", "", was, now, error, status)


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
