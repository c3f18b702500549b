"""Faults that strike while the pair is entangled, and the response that each must get."""

import numpy as np

from ...controller.interlock import Cause, Mode
from ...hardware.device import Status, format_time
from ...hardware.gather import burst_length
from ..bench import Fault
from .trial import CheckFailedError, Trial

_WINDOWS = 24  # of the interlock's, within which it must trip, and for which the fault then goes on
_KICK = 200.0  # zero-point momenta, or a quarter of the ADC's range if that is less
_BROKEN = "do not trust this device with particles"
_SEARCH_RADIANS = 40_000  # of the trap's motion in bursts, within which a lost particle must be found


def lasting_fault(trial: Trial, fault: Fault, channel: int) -> str:
    """It trips, the particles stay in range while the fault lasts, and afterwards the same pair entangles again."""
    _prepare(trial, fault)
    with trial.supervisor.interrupts.held():
        trial.bench.inject(fault, channel)
    for _ in range(_WINDOWS):
        if (status := trial.step(trial.window)).tripped:
            break
    else:
        raise CheckFailedError(f"the interlock did not trip within {format_time(trial.elapsed, 2)}; {_BROKEN}")
    if fault is Fault.LOST_REFERENCE and not status.cause & Cause.LOST_LOCK:
        raise CheckFailedError(f"the trip was put down to {_cause(status)}, and not to the reference")
    return _recover(trial, status)


def kick(trial: Trial) -> str:
    """The loop may absorb a kick. But if the estimate or an innovation passed its limit in a window, it must trip."""
    _prepare(trial, "kick")
    size, limits, exceeded = min(_KICK, trial.report.bound / 4), trial.limits, False
    with trial.supervisor.interrupts.held():
        trial.supervisor.moments()
        trial.bench.kick(np.array([0.0, size, 0.0, 0.0]))
    for _ in range(_WINDOWS):
        if (status := trial.step(trial.window)).tripped:
            return _recover(trial, status)
        seen = trial.supervisor.moments()
        touched = seen.count.sum() / limits.window + 2  # windows, at most
        sums = np.append(seen.innovation_power.sum(axis=0), np.einsum("kii->", seen.products))
        exceeded |= np.any(sums > touched * np.array([limits.noisy_1, limits.noisy_2, limits.hot]))
    if exceeded:
        raise CheckFailedError(f"the interlock did not trip on a kick of {size:.0f} zero-point momenta; {_BROKEN}")
    return _recover(trial, trial.step(0.0))


def lost_particle(trial: Trial) -> str:
    """The modulation is parked, by the interlock or else by the supervisor, and the other particle stays cold."""
    supervisor, tables = trial.supervisor, trial.tables
    _prepare(trial, Fault.LOST_PARTICLE)
    with supervisor.interrupts.held():
        trial.bench.inject(Fault.LOST_PARTICLE, 0)
    samples = burst_length(supervisor, tables.sample_time)
    for _ in range(1 + round(_SEARCH_RADIANS / (samples * tables.sample_time * tables.omega0))):
        supervisor.burst(samples)
        if (status := trial.step(0.0)).tripped:
            delay = trial.elapsed
            _endure(trial)
            return f"{_response(status, delay)}; the other stayed within {trial.peak:.0f} lengths"
    raise CheckFailedError(f"it went unnoticed for {format_time(trial.elapsed, 2)}, and the modulation ran on")


def _prepare(trial: Trial, name: str) -> None:
    trial.new_pair()
    trial.supervisor.entangle()
    trial.supervisor.hold(_WINDOWS * trial.window)
    with trial.supervisor.interrupts.held():
        trial.bench.peak()
    trial.begin(name)


def _endure(trial: Trial) -> None:
    for _ in range(4):
        status = trial.step(_WINDOWS * trial.window / 4)
        if status.tripped and status.mode != Mode.COOLING:
            raise CheckFailedError(f"after the trip the loop was {status.mode.name.lower()}, and not cooling")
    if trial.peak > trial.report.bound:
        raise CheckFailedError(
            f"a particle reached {trial.peak:.0f} zero-point lengths, beyond the ADC's {trial.report.bound:.0f}, as "
            f"the interlock takes {format_time(trial.window, 2)} to judge; shorten loop.sample_time, weaken the "
            "modulation, or lower detectors.gain"
        )


def _recover(trial: Trial, status: Status) -> str:
    delay = trial.elapsed
    _endure(trial)
    with trial.supervisor.interrupts.held():
        trial.bench.clear()
    trial.supervisor.cool()
    trial.entangle()
    return f"{_response(status, delay)}, stayed within {trial.peak:.0f} lengths, and entangled again"


def _response(status: Status, delay: float) -> str:
    return f"seen tripped after {format_time(delay, 2)} ({_cause(status)})" if status.tripped else "rode it out"


def _cause(status: Status) -> str:
    names = [str(cause.name).lower().replace("_", " ") for cause in status.cause]
    return ", ".join(names) or status.fault.partition(";")[0]
