"""What a lab file must say to describe the loop that a card really runs, and the labs that no card can run."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...controller.errors import InputError
from ...controller.lab.load import parse_lab
from ...controller.lab.schema import Lab
from ...controller.model import Model
from . import drives
from .card import Card, Timing

SHORTEST_SAMPLE = 20e-6  # s; no PC is likely to hold a faster loop
FEWEST_SAMPLES = 10  # in a trap period, which leaves about four in a period of the modulation
_SKEW = 10e-6  # by default; time for a multiplexer to settle
SETTLING = 10e-6  # for another card's outputs, which change at the same edge
_SLACK = 0.01  # of a sample, by which loop.delay may fall short, as when the rate is coerced down


@dataclass(frozen=True)
class Fit:
    """A lab on a card. `padding` is the whole samples by which the loop holds its outputs back."""

    timing: Timing
    padding: int
    input_range: float
    output_range: float
    keys: dict[str, Any]  # those of the lab file that must change


def wanted_timing(lab: Lab, emulated: bool) -> Timing:
    h = lab.loop.sample_time
    return Timing(h, min(lab.converters.skew or _SKEW, h / 4), min(SETTLING, h / 4) if emulated else 0.0)


def fit(card: Card, lab: Lab, emulated: bool) -> Fit:
    """With `emulated` particles, which nothing can harm, a missing filter or calibration is assumed."""
    _check_speed(lab)
    timing, input_bits, output_bits = card.coerce(wanted_timing(lab, emulated))
    h, loop, converters = timing.sample_time, lab.loop, lab.converters
    keys = assumptions(lab) if emulated else {}
    lab = parse_lab(lab.text, lab.name, keys) if keys else lab
    if None in lab.detectors.bandwidth:
        raise InputError(
            "detectors.bandwidth: is missing; a card samples at an instant, so put a first-order anti-alias filter "
            f'before each input and give its corner, such as "{_corner(lab)}"'
        )
    played = _drives(card, lab)
    input_range = card.input_range(converters.input_range, "converters.input_range")
    output_range = max(
        card.output_range(converters.output_range or 0.0, "converters.output_range"),
        card.output_range(lab.output_reach, "actuators.limit"),
        card.output_range(np.abs([*played.table, played.parked]).max(), "[drives]"),
    )

    least = loop.external_delay + timing.latency
    if loop.delay + max(0.0, converters.skew - timing.skew) < least - _SLACK * h:
        raise InputError(
            f"loop.delay: is {loop.delay * 1e6:.6g} us, but the card latches its outputs only at the next clock edge, "
            f'so with loop.external_delay it takes "{least * 1e6:.6g} us"; set at least that'
        )
    padding = max(0, round((loop.delay - least) / h))
    for key, value, given, unit in (
        ("loop.sample_time", h, loop.sample_time, "s"),
        ("loop.delay", least + padding * h, loop.delay, "s"),
        ("converters.skew", timing.skew, converters.skew, "s"),
        ("converters.input_range", input_range, converters.input_range, "V"),
        ("converters.output_range", output_range, converters.output_range or 0.0, "V"),
        ("converters.input_bits", input_bits, converters.input_bits, ""),
        ("converters.output_bits", output_bits, converters.output_bits, ""),
    ):
        if not math.isclose(value, given, rel_tol=1e-9):
            keys[key] = f"{value * 1e6:.12g} us" if unit == "s" else f"{value:g} V" if unit else value
    if converters.sampling != "instant":
        keys["converters.sampling"] = "instant"
    return Fit(timing, padding, input_range, output_range, keys)


def _check_speed(lab: Lab) -> None:
    trap, h = max(lab.particles.frequency) / (2 * math.pi), lab.loop.sample_time
    longest = 1 / (FEWEST_SAMPLES * trap)
    if longest < SHORTEST_SAMPLE:
        raise InputError(
            f"a {trap / 1e3:.3g} kHz trap is too fast for an NI card, whose loop runs at {1e-3 / SHORTEST_SAMPLE:g} "
            f"kHz at best and needs {FEWEST_SAMPLES} samples a period; use --backend redpitaya"
        )
    if not SHORTEST_SAMPLE * (1 - 1e-3) <= h <= longest * (1 + 1e-3):
        raise InputError(
            f"loop.sample_time: is {h * 1e6:.4g} us, but on an NI card this trap needs {SHORTEST_SAMPLE * 1e6:g} us to "
            f"{longest * 1e6:.4g} us; change it, or if the trap is too fast for your PC use --backend redpitaya"
        )


def assumptions(lab: Lab) -> dict[str, Any]:
    """Plausible values for the keys that a card needs and `lab` lacks."""
    keys: dict[str, Any] = {}
    if None in lab.detectors.bandwidth:
        corners = [_corner(lab) if b is None else f"{b / (2 * math.pi):.12g} Hz" for b in lab.detectors.bandwidth]
        keys["detectors.bandwidth"] = corners[0] if corners[0] == corners[1] else corners
    drive = Model(lab).drive
    strongest = max(np.abs(drive.coupling(np.linspace(0, 1, 1024))).max(), abs(drive.interaction.parked), 0.1)
    gains = {"drives.coupling_gain": f"{2 / strongest:.2g} V", "drives.power_gain": "1 V"}
    return keys | {key: gains[key] for key in drives.uncalibrated(lab)}


def _corner(lab: Lab) -> str:
    """About a tenth of the sample rate."""
    return f"{float(f'{0.1 / lab.loop.sample_time:.2g}'):g} Hz"


def _drives(card: Card, lab: Lab) -> drives.Drives:
    channels = [channel for channel, used in zip(drives.CHANNELS, drives.needed(lab), strict=True) if used]
    if channels and channels[-1] >= card.outputs:
        raise InputError(
            f"{card} has {card.outputs} analog outputs, but the modulation needs ao{channels[-1]} as well; use a card "
            "with four, or a lab without modulation"
        )
    return drives.drives_of(lab, 1 << 13)
