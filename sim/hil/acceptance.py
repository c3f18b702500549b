"""The stages of the acceptance test, in order. The loop is closed only after the wiring has passed."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ...analysis.figures import COMMON, DIFFERENTIAL
from ...analysis.measurement import jackknife
from ...controller.compiled import Array
from ...controller.errors import InputError, LevitangleError
from ...controller.interlock import Mode
from ...controller.model import Model
from ...controller.periodic import grid, interpolate
from ...controller.tables import GainTables
from ...hardware.device import DeviceError, format_time
from ...hardware.supervisor import Supervisor
from ...hardware.wiring import UNGATED, check_wiring
from ..bench import Fault, Rig, Setup
from ..device_run import run_device
from ..run import schedule
from . import faults
from .report import Check, Report, Result
from .trial import CheckFailedError, Trial

HOT_START = 300.0  # zero-point lengths rms, on each particle
DEFAULT_TRAP_PERIODS = 20_000
_SURE = 4  # standard errors
_ENTANGLEMENT_ALLOWANCE, _VARIANCE_ALLOWANCE = 0.01, 0.03  # for fixed-point arithmetic, in controller and emulator
_RESTING_PERIODS = 200
Progress = Callable[[float], None]


def acceptance_test(
    rig: Rig,
    tables: GainTables,
    setup: Setup | None = None,
    duration: float | None = None,
    *,
    seed: int = 0,
    progress: Progress | None = None,
) -> Report:
    """Test an idle device with `tables` against `setup`, by default their own lab, and leave it idle.

    `duration` is how many seconds the covariance is measured for. `seed` is the bench's, for the report.
    """
    (device, bench), setup = rig, setup or Setup(tables.lab)
    if bench is None:
        raise InputError("the acceptance test needs an emulated plant; it never runs on real particles")
    if duration is None:
        duration = min(DEFAULT_TRAP_PERIODS * 2 * math.pi / tables.omega0, 1e8 * tables.sample_time)
    schedule(tables, duration)
    if device.status().mode != Mode.IDLE:
        raise InputError(f"{device.name} is running, and may be holding particles; `levitangle release` stops it")

    def span(begin: float, end: float) -> Progress:
        return lambda done: progress(begin + (end - begin) * done) if progress else None

    with Supervisor(device) as supervisor:
        supervisor.load(tables)
        with supervisor.interrupts.held():
            bench.load(setup, tables)
        trial = Trial(supervisor, bench, setup, tables)
        first = {
            "enable line": _enable_line,
            "wiring": partial(_wiring, progress=span(0.0, 0.25)),
            "hot start": _hot_start,
            "entangling": partial(_entangling, duration=duration, seed=seed, progress=span(0.25, 0.6)),
        }
        then = {
            Fault.BLOCKED_DETECTOR: partial(faults.lasting_fault, fault=Fault.BLOCKED_DETECTOR, channel=1),
            "kick": faults.kick,
            Fault.LOST_REFERENCE: partial(faults.lasting_fault, fault=Fault.LOST_REFERENCE, channel=0),
            Fault.CLIPPING: partial(faults.lasting_fault, fault=Fault.CLIPPING, channel=0),
            Fault.LOST_PARTICLE: faults.lost_particle,
        }
        for name, stage in first.items():
            trial.report.checks.append(_check(trial, name, stage, bool(trial.report.reasons)))
        halted = bool(trial.report.reasons)
        for done, (name, stage) in enumerate(then.items(), 1):
            trial.report.checks.append(_check(trial, name, stage, halted))
            span(0.6, 1.0)((done / len(then)) ** 3)
        supervisor.stop()
    return trial.report


def _check(trial: Trial, name: str, stage: Callable[[Trial], str], halted: bool) -> Check:
    if halted:
        return Check(str(name), Result.SKIPPED, "not run, after the failure above")
    if isinstance(name, Fault) and name not in trial.bench.faults:
        return Check(str(name), Result.SKIPPED, "does not apply to this set-up")
    try:
        return Check(str(name), Result.PASS, stage(trial))
    except (InputError, DeviceError):
        raise
    except LevitangleError as error:
        return Check(str(name), Result.FAIL, str(error))


def _enable_line(trial: Trial) -> str:
    """With the loop open and the enable line low, a pair may warm up by recoil, and no faster."""
    parked = Model(trial.setup.lab, parked=True)
    softest = min(parked.drive.mode_frequencies_squared(parked.drive.interaction.parked))
    if softest <= 0:
        raise CheckFailedError("the plant is unstable even while parked; check its coupling.g0 and coupling.parked")
    trial.begin("at rest")
    trial.new_pair()
    trial.step(_RESTING_PERIODS * trial.trap_period)
    heating = max(body.backaction + body.thermal for body in parked.particles) * trial.elapsed * trial.tables.omega0
    pushed = np.abs(parked.force(grid(1))).max() / softest
    peak, allowed = trial.peak, 2 * (trial.orbit + 2 * pushed) + 8 * math.sqrt((1 + heating) / min(softest, 1.0))
    del trial.report.amplitudes["at rest"]
    if peak > allowed:
        raise CheckFailedError(UNGATED)
    return f"with it low, a resting pair stayed within {peak:.0f} zero-point lengths"


def _wiring(trial: Trial, progress: Progress) -> str:
    trial.new_pair()
    wiring = trial.report.wiring = check_wiring(trial.supervisor, progress)
    if not wiring.passed:
        raise CheckFailedError(". Also, ".join(wiring.problems))
    return wiring.summary


def _hot_start(trial: Trial) -> str:
    trial.new_pair(np.array([2 * HOT_START, 0.0, 0.0, 0.0]))  # half the energy in each mode
    trial.begin("hot start")
    trial.entangle()
    if trial.peak > 3 * HOT_START + trial.orbit:
        raise CheckFailedError(
            f"the motion grew to {trial.peak:.0f} zero-point lengths; check regulator.cooling_effort"
        )
    return f"cooled from {HOT_START:.0f} zero-point lengths rms, and entangling within {format_time(trial.elapsed, 2)}"


def _entangling(trial: Trial, duration: float, seed: int, progress: Progress) -> str:
    gathered = run_device(trial.supervisor, trial.tables, duration, bench=trial.bench, progress=progress)
    trial.report.run = gathered.measured(trial.setup.lab, seed)
    assert gathered.true is not None
    state, predicted = trial.report.run.unconditional, trial.tables.predicted.unconditional
    ratios, errors = jackknife(gathered.true, _variance_ratios(trial.tables, gathered.true.shape[1]))
    detail = (
        f"mean E_N {state.mean:+.3f} +- {state.mean_error:.3f}, predicted {predicted.mean:+.3f}; the modes' variances "
        f"are {ratios[0]:.2f} +- {errors[0]:.2f} and {ratios[1]:.2f} +- {errors[1]:.2f} of the prediction"
    )
    agrees = abs(state.mean - predicted.mean) <= _SURE * state.mean_error + _ENTANGLEMENT_ALLOWANCE
    if not (agrees and np.all(np.abs(ratios - 1) <= _SURE * errors + _VARIANCE_ALLOWANCE)):
        raise CheckFailedError(
            f"the true covariance is not the predicted one: {detail}; check the trap frequencies, the coupling's "
            "depth and phase, and the efficiency"
        )
    return detail


def _variance_ratios(tables: GainTables, bins: int) -> Callable[[Array], Array]:
    """For the common and the differential mode, the mean of trace(predicted^-1 measured) / 2, from summed moments."""
    predicted = interpolate(tables.predicted.unconditional.covariance, grid(bins))
    weights = np.array([mode.T @ np.linalg.inv(mode @ predicted @ mode.T) @ mode for mode in (COMMON, DIFFERENTIAL)])

    def ratios(total: Array) -> Array:
        count = np.maximum(total[:, :1, :1], 1)
        scatter = total[:, 2:, 2:] - total[:, 2:, :1] * total[:, :1, 2:] / count
        return np.einsum("mbij,bij->m", weights, scatter) / (2 * np.sum(count - 1))

    return ratios
