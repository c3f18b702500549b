"""The wiring check: signs, the order of the cables, gains, the delay and the enable line, with the loop open.

The measured response is compared with the design's under each of the 64 ways to swap and reverse the cables. The
coupling carries each force to the other particle too, and so tells a reversed detector from a reversed actuator.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from ..analysis.record import Burst
from ..controller.compiled import Array
from ..controller.errors import InputError
from ..controller.interlock import Mode
from ..controller.model import Model
from ..controller.tables import GainTables
from .device import Probe, format_time, tag_of
from .response import Complex, Fit, Response
from .supervisor import Supervisor

DELAY_TOLERANCE = 0.025  # radians of the trap's motion
GAIN_TOLERANCE = 1.25  # a factor, either way
UNGATED = (
    "the generator ignores the enable line: the coupling is modulated while that line is low; gate the generator with "
    "it, and check its polarity"
)
_SIDEBANDS = f"{UNGATED} (or, if it is gated, list the detectors' stray lines under detectors.resonances)"
_NO_FIT = "the motion fits no wiring of this pair; check the trap frequencies, the coupling and the cross-talk"
_FAINT = (
    "the probe is too faint beside the noise to tell the wiring; cool the particles further, or give the actuators "
    "more force (for a laser, more for each percent of power)"
)
_FEWEST_ROUNDS, _ENOUGH_ROUNDS, _MOST_ROUNDS = 4, 16, 256  # more than enough only while the probe is too faint
_SEEN, _PLAIN = 80, 240  # chi-squared: of a response that is there, and of an expected one that cannot be missed
_MODE_TOLERANCE = 0.01
_SURE = 4  # standard errors
_MISTAKES = (
    "swapped cables on the inputs",
    "swapped cables on the outputs",
    "a reversed sign on detector 1",
    "a reversed sign on detector 2",
    "a reversed sign on actuator 1",
    "a reversed sign on actuator 2",
)


@dataclass(frozen=True)
class Wiring:
    """What the check found. The figures are None where a problem kept them from being measured.

    Attributes:
        problems: each says what is wrong and what to do. With none, the wiring is as the lab file says.
        warnings: what is no mistake of wiring, but would cost entanglement.
        delay, delay_error: the whole loop delay and its standard error, in seconds.
        gains: each channel's detector gain times its actuator gain, over the lab file's.
        modes: the parked pair's two frequencies, in Hz.
        tones, measured, expected: the probe's frequencies in Hz, and the inputs' volts per output volt at each;
            (tone, input, output).
    """

    problems: tuple[str, ...]
    warnings: tuple[str, ...] = ()
    delay: float | None = None
    delay_error: float | None = None
    gains: Array | None = None
    modes: Array | None = None
    tones: Array | None = None
    measured: Complex | None = None
    expected: Complex | None = None

    @property
    def passed(self) -> bool:
        return not self.problems

    @property
    def summary(self) -> str:
        """The figures, in a line."""
        if self.delay is None or self.delay_error is None or self.gains is None or self.modes is None:
            return "nothing could be measured"
        return (
            f"delay {_with_error(self.delay, self.delay_error)}, gains {self.gains[0]:.2f} and {self.gains[1]:.2f} of "
            f"the lab file's, modes at {_in_hertz(self.modes)}"
        )


@contextmanager
def loop_opened(supervisor: Supervisor, tables: GainTables) -> Iterator[None]:
    """Idle with `tables` for the block. A loop that was running them cools again afterwards, however the block ends."""
    found = supervisor.poll()
    running = found.mode != Mode.IDLE
    if running and found.tag != tag_of(tables):
        raise InputError(
            f"{supervisor.device.name} is holding the particles under other tables; give the lab file that it runs, or "
            "stop it with `levitangle release`"
        )
    supervisor.load(tables)
    try:
        supervisor.stop()
        yield
    finally:
        if running:
            supervisor.cool()


def check_wiring(supervisor: Supervisor, progress: Callable[[float], None] | None = None) -> Wiring:
    """Probe particles that are within the ADC's range, on an idle device with tables. The loop is never closed."""
    device = supervisor.device
    if device.tables is None or supervisor.poll().mode != Mode.IDLE:
        raise InputError("the wiring check needs tables loaded and the loop open; load them, and stop the loop")
    tables, response = device.tables, Response(device.tables, device.longest_burst)
    pauses, rounds = np.random.default_rng(0), 0

    def capture(samples: int, probe: Probe) -> Burst:
        supervisor.wait(pauses.uniform(0, 20) / tables.omega0)  # so that the probes' kicks do not add up in phase
        return supervisor.burst(samples, probe)

    while True:
        response.add_round(capture)
        rounds += 1
        if response.clipped > 0.3:
            return Wiring((_overloaded(tables, response),))
        if progress is not None:
            progress(math.log(rounds) / math.log(_MOST_ROUNDS))
        if rounds >= _FEWEST_ROUNDS and rounds.bit_count() == 1:
            wiring, settled = _diagnose(tables, response)
            if settled or rounds >= _MOST_ROUNDS:
                return wiring


def _overloaded(tables: GainTables, response: Response) -> str:
    if _modulated(tables, response.fit()):
        return _SIDEBANDS
    return (
        f"an input is beyond the ADC's range {response.clipped:.0%} of the time; check its offset and range, cool the "
        "particles further, and see that the generator obeys the enable line"
    )


def _modulated(tables: GainTables, fit: Fit) -> bool:
    """Whether the motion has the modulation's sidebands, beyond what recoil, drifts and stray lines could mimic."""
    model = Model(tables.lab)
    diffusion = np.array([body.backaction + body.thermal for body in model.particles]) * model.volts_per_length**2
    lines = sum(max(np.square(resonance.rms)) for resonance in tables.lab.detectors.resonances)
    floor = 15 * diffusion.max() + 1e-3 * fit.motion + 8 * lines + _SURE * fit.chance
    return not model.drive.static and bool(np.any((fit.sidebands > floor) & (fit.sidebands > 0.7 * fit.unexplained)))


class _Match(NamedTuple):
    mistakes: tuple[str, ...]
    misfit: float  # chi-squared
    delay: float  # beyond the design's, in samples
    model: Complex  # the response under those mistakes and that delay, at the designed gains


def _diagnose(tables: GainTables, response: Response) -> tuple[Wiring, bool]:
    """The findings so far, and whether more rounds could not change them."""
    fit, h = response.fit(), tables.sample_time
    if _modulated(tables, fit):
        return Wiring((_SIDEBANDS,)), True
    expected, rounds = response.expected(fit.modes), len(fit.response)
    measured, hertz = fit.response.mean(axis=0), 1 / (2 * math.pi * h)
    wiring = Wiring((), tones=response.tones * hertz, measured=measured / response.volts, expected=expected)
    scatter = fit.response.var(axis=0, ddof=1).mean(axis=(0, 2)) / (2 * rounds)  # of a real part, on each input
    error = np.sqrt(scatter + 1e-8 * np.mean(np.abs(expected * response.volts) ** 2))[:, None]
    data = measured / error
    drowned = np.any(fit.unexplained > 0.02 * fit.motion + 4 * np.diag(tables.cooling.innovation_covariance[0]))
    if not drowned and _silent(expected * response.volts / error, _PLAIN):
        return replace(wiring, problems=(_FAINT,)), False
    if silent := _silent(data, _SEEN):
        return replace(wiring, problems=(_NO_FIT,) if drowned else silent), rounds >= 2 * _FEWEST_ROUNDS

    flags = list(product((False, True), repeat=len(_MISTAKES)))
    matches = [_match(which, data, expected, response.volts / error, response.tones) for which in flags]
    least, power = min(match.misfit for match in matches), float(np.sum(np.abs(data) ** 2))
    if least > 60 + 0.1 * power:
        return replace(wiring, problems=(_NO_FIT,)), True
    fitting = [match for match in matches if match.misfit < 2 * least + _SURE**2]
    fewest = min(len(match.mistakes) for match in fitting)
    simplest = sorted((match for match in fitting if len(match.mistakes) == fewest), key=lambda match: match.misfit)
    best = simplest[0]
    problems = [_name(simplest)] if fewest else []

    overlap, strength = best.model.conj() * data, np.abs(best.model) ** 2
    own = strength.sum(axis=0).argmax(axis=1)  # the output that each input sees best
    own_strength = strength.sum(axis=0)[[0, 1], own]
    gains, gain_errors = overlap.real.sum(axis=0)[[0, 1], own] / own_strength, 1 / np.sqrt(own_strength)
    for k, (gain, spread) in enumerate(zip(gains, _SURE * gain_errors, strict=True)):
        if gain - spread > GAIN_TOLERANCE or gain + spread < 1 / GAIN_TOLERANCE:
            problems.append(
                f"a wrong gain: channel {k + 1} responds {gain:.3g} times as strongly as the lab file says; check "
                "detectors.gain, actuators.gain, the input's range and the output's load"
            )

    # A later response lags in phase; near the best common delay, each input's own follows from a straight line.
    tones = response.tones[:, None, None]
    weight = np.sum(tones**2 * np.abs(data) ** 2, axis=(0, 2))
    lags = best.delay - np.sum(tones * np.abs(data) ** 2 * np.angle(overlap), axis=(0, 2)) / weight
    lag, lag_error = float(np.average(lags, weights=weight)), 1 / math.sqrt(weight.sum())
    tolerance, delay = DELAY_TOLERANCE / (tables.omega0 * h), tables.delay + lag * h
    if abs(lag) > max(tolerance, _SURE * lag_error):
        problems.append(
            f"a wrong delay: the loop takes {_with_error(delay, lag_error * h)}, but the tables are for "
            f"{format_time(tables.delay, 3)}; correct loop.external_delay, and loop.delay with it"
        )
    elif abs(lags[0] - lags[1]) - _SURE * math.sqrt(np.sum(1 / weight)) > tolerance:
        problems.append(
            f"a wrong delay: the channels differ by {format_time(abs(lags[0] - lags[1]) * h, 2)}; match their cables"
        )
    if np.abs(fit.modes / response.designed_modes - 1).max() > _MODE_TOLERANCE:
        found, designed = _in_hertz(fit.modes * hertz), _in_hertz(response.designed_modes * hertz)
        warning = f"the modes are at {found}, but the lab file gives {designed}; correct it, or run `calibrate`"
        wiring = replace(wiring, warnings=(warning,))
    figures = {"delay": delay, "delay_error": lag_error * h, "gains": gains, "modes": fit.modes * hertz}
    settled = fewest > 0 or rounds >= _ENOUGH_ROUNDS or abs(abs(lag) - tolerance) > 3 * lag_error
    return replace(wiring, problems=tuple(problems), **figures), settled


def _silent(data: Complex, least: float) -> tuple[str, ...]:
    """Noise alone gives each sum a chi-squared of 8 degrees."""
    power = np.abs(data) ** 2
    inputs, outputs = (np.flatnonzero(power.sum(axis=(0, other)) < least) + 1 for other in (2, 1))
    if len(inputs) == 2:
        return ("no response on either input; check that the particles are trapped, the cables and the amplifiers",)
    return (
        *(f"no response on input {k}; check its cable and beam, and that particle {k} is trapped" for k in inputs),
        *(f"no response to output {k}; check its cable and amplifier, and its particle's charge" for k in outputs),
    )


def _match(mistakes: tuple[bool, ...], data: Complex, expected: Complex, scale: Array, tones: Array) -> _Match:
    """The best fit under these mistakes, over the delay, each input's gain and the ratio of the outputs' gains."""
    signs = np.where(mistakes[2:], -1, 1)
    model = expected * np.outer(signs[:2], signs[2:])
    model = model[:, :: -1 if mistakes[0] else 1, :: -1 if mistakes[1] else 1] * scale
    delays = np.linspace(-1, 1, 401) * min(math.pi / (tones[1] - tones[0]), 8 / tones[0])
    turns = np.exp(1j * np.outer(delays, tones))
    trials = model * np.stack([np.geomspace(1 / 4, 4, 17), np.ones(17)], axis=1)[:, None, None, :]
    overlap = np.einsum("dt,rtij->dri", turns, trials.conj() * data).real
    explained = (np.maximum(overlap, 0) ** 2 / np.sum(np.abs(trials) ** 2, axis=(1, 3))).sum(axis=2).max(axis=1)
    best = int(np.argmax(explained))
    names = tuple(name for name, made in zip(_MISTAKES, mistakes, strict=True) if made)
    misfit = float(np.sum(np.abs(data) ** 2) - explained[best])
    return _Match(names, misfit, float(delays[best]), model / turns[best, :, None, None])


def _with_error(seconds: float, error: float) -> str:
    return f"{format_time(round(seconds, -math.floor(math.log10(error))))} +- {format_time(error, 1)}"


def _in_hertz(modes: Array) -> str:
    return " and ".join(f"{float(f'{mode:.4g}'):g} Hz" for mode in modes)


def _name(matches: list[_Match]) -> str:
    """Twin particles look alike, so some mistakes cannot be told apart; mending any one of those will do."""
    first, *others = sorted(match.mistakes for match in matches)
    text = " and ".join(first) + (f" (or, which looks the same, {' and '.join(others[0])})" if others else "")
    fixes = ["exchange the two cables"] if "swapped" in text else []
    keys = [f"{part}s.gain" for part in ("detector", "actuator") if any(part in mistake for mistake in first)]
    fixes += ["change the sign in " + " and ".join(keys)] if keys else []
    return f"{text}; {', and '.join(fixes)}"
