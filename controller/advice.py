"""Warnings about a design that solves, but would not do on hardware what it predicts."""

import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from .compiled import Array
from .law import Gains
from .model import POSITIONS, Model
from .periodic import grid, interpolate
from .results import Performance

_HEADROOM = 4  # standard deviations: one sample in 16,000 clips
_NOISE_SHARE = 0.1  # of a signal's own noise power, beyond which a converter's counts as drowning it


def warnings_for(model: Model, gains: Gains, predicted: Performance) -> tuple[str, ...]:
    """One line each, with the key to change."""
    spread = interpolate(predicted.unconditional.covariance, grid(len(gains.offset)))[:, POSITIONS][:, :, POSITIONS]
    return (*_inputs(model, gains, spread), *_outputs(model, gains, spread), *_drives(model), *_choices(model))


def _inputs(model: Model, gains: Gains, spread: Array) -> Iterator[str]:
    lab, detectors = model.lab, model.lab.detectors
    mixing = np.multiply(detectors.crosstalk, model.volts_per_length)
    noise = np.einsum("kii->ki", gains.innovation_covariance)
    variance = noise + np.einsum("ij,kjl,il->ki", mixing, spread, mixing)
    for resonance in detectors.resonances:
        variance += np.dot(detectors.crosstalk, resonance.rms) ** 2
    if detectors.low_frequency_noise and detectors.low_frequency_corner:
        variance += np.square(detectors.low_frequency_noise) * detectors.low_frequency_corner / 4
    reach = (np.abs(gains.offset) + _HEADROOM * np.sqrt(variance)).max(axis=0)
    converter = lab.input_step**2 / 12 + lab.converters.input_noise**2 / (2 * lab.loop.sample_time)
    shot = (model.volts_per_current**2).sum(axis=1) / (2 * lab.loop.sample_time * lab.omega0)
    if lab.converters.sampling == "instant":
        # Behind a first-order filter that decays by a in a sample, the folded noise floor is (a / 2) coth(a / 2).
        decay = np.array(detectors.bandwidth) * lab.loop.sample_time
        shot *= -decay / 2 * np.expm1(-2 * decay)  # what is new in each sample
        for k, folded in enumerate(decay / 2 / np.tanh(decay / 2)):
            if folded > 1 + 2 * _NOISE_SHARE:
                yield (
                    f"input {k + 1} would alias shot noise, as if its efficiency were {1 / folded:.0%} of what it is; "
                    f"lower the anti-alias filter, detectors.bandwidth, to about {0.1 / lab.loop.sample_time:.3g} Hz"
                )
    for k in (0, 1):
        if reach[k] > lab.converters.input_range:
            yield (
                f"input {k + 1} would clip: it reaches {reach[k]:.3g} V at {_HEADROOM} sigma, beyond the ADC's "
                f"{lab.converters.input_range:g} V; lower detectors.gain, or remove offsets and pickup"
            )
        if converter > _NOISE_SHARE * shot[k]:
            yield (
                f"input {k + 1} would drown in converter noise: {_volts(math.sqrt(converter))} rms a sample, against "
                f"{_volts(math.sqrt(shot[k]))} of shot noise; raise detectors.gain"
            )


def _outputs(model: Model, gains: Gains, spread: Array) -> Iterator[str]:
    lab = model.lab
    converter = math.sqrt(lab.output_step**2 / 12 + lab.converters.output_noise**2 / (2 * lab.loop.sample_time))
    for k in (0, 1):
        levels, rms = lab.actuators.levels(k), gains.output_rms[:, k]
        room, mean_rms = levels.room, math.sqrt(np.mean(rms**2))
        if _HEADROOM * rms.max() > room:
            yield (
                f"output {k + 1} would clip: it swings {_HEADROOM * rms.max():.3g} V at {_HEADROOM} sigma, with "
                f"{room:g} V of room, and a clipped loop can lose the pair; raise actuators.gain, "
                "actuators.limit or regulator.effort"
            )
        if converter > _NOISE_SHARE * mean_rms:
            yield (
                f"output {k + 1} would drown in converter noise: {_volts(converter)} rms, in a signal of "
                f"{_volts(mean_rms)}; lower actuators.gain by attenuating after the DAC"
            )
        # Feedback through the laser also moves the spring: a force of (power change) * Omega * X.
        reach = math.sqrt(np.mean(spread[:, k, k] + gains.orbit[:, 2 * k] ** 2))
        side = abs(levels.power_slope * model.particles[k].frequency * reach / model.force_per_volt[k])
        if side > 0.05:
            yield (
                f"laser {k + 1} stiffens its trap with a force {side:.0%} of the one it applies, which the prediction "
                "leaves out; lower actuators.power_slope, or check with `levitangle run`"
            )


def _drives(model: Model) -> Iterator[str]:
    drive, lab = model.drive, model.lab
    parked, law = drive.interaction.parked, drive.interaction.law
    if drive.mode_frequencies_squared(parked)[1] <= 1e-9:
        yield (
            f"at the parked g = {parked:.3g} Omega0 the pair is unstable without feedback; set coupling.parked "
            "above -0.25 Omega0"
        )
    if law is not None and lab.coupling.geometry == "along" and drive.interaction.modulated and not drive.pushes:
        swing = np.ptp(law.force(law.distance(drive.coupling(grid(256))))) / 2
        yield (
            f"along the separation, the pair's own force swings by {swing * 1e18:.3g} aN at the drive frequency; the "
            "design takes it as cancelled, so list what remains under [[stray.forces]]"
        )


def _choices(model: Model) -> Iterator[str]:
    drive, lab = model.drive, model.lab
    theta, g = lab.regulator.theta, drive.interaction.mean
    if lab.regulator.cost == "epr" and theta is not None and math.cos(theta) * g > 0.5 * abs(g):
        suits = "180 deg" if g > 0 else "0 deg"
        yield f'regulator.theta suits the other sign of the coupling; try "{suits}", or leave it out'
    step = lab.loop.sample_time * lab.omega0 / drive.period
    ratio = Fraction(step).limit_denominator(8 * drive.fastest_cycles)
    if not drive.static and abs(ratio - step) < 1e-8 * step:
        yield (
            f"the samples fall on only {ratio.denominator} phases of the drive, so a measured mean or peak may differ "
            "from the prediction, which is over all phases; move coupling.frequency slightly"
        )


def _volts(value: float) -> str:
    return f"{value * 1e3:.3g} mV" if value >= 1e-3 else f"{value * 1e6:.3g} uV"
