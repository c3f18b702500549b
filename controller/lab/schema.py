"""A whole lab file, validated: its sections, the checks across them, and errors that name key and fix."""

import difflib
import math
import typing
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from pydantic import ValidationError

from ..errors import InputError
from . import quantities, sections
from .fields import KeyProblem, Section
from .redpitaya import RedPitaya

FORMAT = 1
MOST_DELAY_SAMPLES = 1024
MOST_DELAY_PERIODS = 10


@dataclass(frozen=True)
class Lab:
    """A validated lab file. Values are in SI, and rates and frequencies in rad/s.

    `text` is the file, with any overrides written in; `name` is its stem or the preset's name.
    """

    particles: sections.Particles
    gas: sections.Gas | None
    coupling: sections.Coupling
    trap_modulation: sections.TrapModulation | None
    detectors: sections.Detectors
    actuators: sections.Actuators
    stray: sections.Stray
    regulator: sections.Regulator
    loop: sections.Loop
    converters: sections.Converters
    drives: sections.Drives
    redpitaya: RedPitaya
    name: str = field(default="lab", compare=False)
    text: str = field(default="", compare=False, repr=False)

    @property
    def omega0(self) -> float:
        """Particle 1's angular trap frequency, rad/s."""
        return self.particles.frequency[0]

    @property
    def output_reach(self) -> float:
        """The largest voltage, of either sign, that an output may take."""
        return max(max(-levels.minimum, levels.maximum) for levels in map(self.actuators.levels, (0, 1)))

    @property
    def input_step(self) -> float:
        """Volts per ADC code."""
        return 2 * self.converters.input_range / 2**self.converters.input_bits

    @property
    def output_step(self) -> float:
        """Volts per DAC code."""
        span = self.converters.output_range or max(1.0, self.output_reach)
        return 2 * span / 2**self.converters.output_bits


SECTIONS: dict[str, type[Section]] = {
    "particles": sections.Particles,
    "gas": sections.Gas,
    "coupling": sections.Coupling,
    "trap_modulation": sections.TrapModulation,
    "detectors": sections.Detectors,
    "actuators": sections.Actuators,
    "stray": sections.Stray,
    "regulator": sections.Regulator,
    "loop": sections.Loop,
    "converters": sections.Converters,
    "drives": sections.Drives,
    "redpitaya": RedPitaya,
}
_ABSENT_MEANS_NONE = ("gas", "trap_modulation")


def validate(data: dict[str, Any], name: str = "lab", text: str = "", omega0: float | None = None) -> Lab:
    """A `Lab` from parsed TOML. `omega0` fixes the unit Omega0, which is otherwise the file's own."""
    if data.get("format", FORMAT) != FORMAT:
        raise InputError(f"format: this version reads lab files of format {FORMAT}; upgrade levitangle")
    for key in data:
        if key not in SECTIONS and key != "format":
            raise InputError(unknown_key(key, ["format", *SECTIONS]))
    omega0 = omega0 or _own_omega0(data)
    parts: dict[str, Any] = {
        key: None if key in _ABSENT_MEANS_NONE and key not in data else read_section(key, data.get(key, {}), omega0)
        for key in SECTIONS
    }
    return checked(Lab(**parts, name=name, text=text))


def read_section(name: str, table: Any, omega0: float | None) -> Section:
    """One validated section."""
    try:
        return SECTIONS[name].model_validate(table, context=omega0)
    except ValidationError as failure:
        # A misspelt key also shows as a missing one; the misspelling is the cause.
        error = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
        raise InputError(_describe(name, error)) from None


@cache
def known_keys(section: type[Section]) -> dict[str, type[Section] | None]:
    """A section's keys; one that lists tables maps to the type of those."""
    keys = {}
    for key, description in section.model_fields.items():
        inner = (typing.get_args(description.annotation) or (None,))[0]
        keys[key] = inner if isinstance(inner, type) and issubclass(inner, Section) else None
    return keys


def unknown_key(path: str, siblings: list[str]) -> str:
    """The message for an unknown dotted key, with the nearest known one."""
    parent, _, key = path.rpartition(".")
    everywhere = {f"{name}.{known}" for name, section in SECTIONS.items() for known in section.model_fields}
    moved = sorted(full for full in everywhere if full.endswith("." + key))
    near = [f"{parent}.{match}".lstrip(".") for match in difflib.get_close_matches(key.lower(), siblings, n=1)]
    guess = moved + near
    fix = f"did you mean {' or '.join(guess[:2])}?" if guess else f"use one of {', '.join(siblings)}"
    return f"{path[:80]}: unknown key; {fix}"


def _describe(name: str, error: Any) -> str:
    location = [str(part + 1) if isinstance(part, int) else part for part in error["loc"]]
    path = ".".join([name, *location])
    if error["type"] == "extra_forbidden":
        section = SECTIONS[name]
        if len(location) > 1:
            section = known_keys(section)[location[0]] or section
        return unknown_key(path, list(section.model_fields))
    if error["type"] == "missing":
        return f"{path}: is missing; add it (`levitangle init` writes a complete example)"
    cause = error.get("ctx", {}).get("error")
    if cause is None:
        return f"{path}: must be a table of keys, such as [{name}]"
    return f"{path}.{cause.key}: {cause}" if isinstance(cause, KeyProblem) else f"{path}: {cause}"


def _own_omega0(data: dict[str, Any]) -> float | None:
    """None where the file does not say; validating the particles then reports why."""
    try:
        written = data["particles"]["frequency"]
        omega0 = quantities.parse(written[0] if isinstance(written, list) else written, quantities.RATE)
    except (InputError, LookupError, TypeError):
        return None
    return omega0 if omega0 > 0 else None


def checked(lab: Lab) -> Lab:
    """`lab`, after the checks that involve several sections."""
    _check_decoherence(lab)
    _check_scales(lab)
    _check_sampling(lab)
    coupling = lab.coupling
    if lab.drives.distance_gain is not None and coupling.distance is None:
        raise InputError("drives.distance_gain: needs coupling.distance; use drives.coupling_gain")
    if coupling.geometry and coupling.strength is None and lab.particles.charge is None:
        raise InputError("particles.charge: is missing; add it, or coupling.strength and coupling.exponent")
    if lab.converters.output_range is not None and lab.converters.output_range < lab.output_reach:
        raise InputError("actuators.limit: is beyond converters.output_range; lower the one or raise the other")
    return lab


def _check_decoherence(lab: Lab) -> None:
    particles, gas = lab.particles, lab.gas
    stated = [key for key in ("thermal_rate", "thermal_heating") if getattr(particles, key) is not None]
    if gas is None and not stated:
        raise InputError('particles.thermal_rate: is missing; add it ("0 Hz" for none), thermal_heating, or [gas]')
    if gas is None:
        return
    if stated:
        raise InputError(f"particles.{stated[0]}: follows from [gas]; keep one of the two")
    if gas.pressure is None and particles.damping is None:
        raise InputError("gas.pressure: is missing; add it, or the measured particles.damping")
    if gas.pressure is not None and particles.damping is not None:
        raise InputError("particles.damping: follows from gas.pressure; keep one of the two")
    if gas.pressure is not None and particles.radius is None:
        raise InputError("particles.radius: is missing; add it, since gas.pressure needs it")


def _check_sampling(lab: Lab) -> None:
    h = lab.loop.sample_time
    if lab.converters.sampling == "instant" and None in lab.detectors.bandwidth:
        raise InputError(
            "detectors.bandwidth: is missing; sampling at an instant needs an anti-alias filter on each input, "
            f'so give its corner, such as "{0.1 / h:.3g} Hz"'
        )
    if lab.converters.skew >= h:
        raise InputError(f"converters.skew: must be shorter than loop.sample_time, {h:.3g} s; check the unit")


def _check_scales(lab: Lab) -> None:
    """Refuse what can only be a slip of the unit, before it costs time."""
    coupling, trap, loop = lab.coupling, lab.trap_modulation, lab.loop
    for key, value, low, high in (
        ("particles.frequency", lab.particles.frequency[1], 0.01, 100),
        ("coupling.frequency", coupling.frequency, 1e-3, 100),
        ("coupling.g0", coupling.g0, -100, 100),
        ("coupling.g1", coupling.g1, -100, 100),
        ("coupling.parked", coupling.parked, -100, 100),
        *(("coupling.harmonics", harmonic.amplitude, -100, 100) for harmonic in coupling.harmonics),
        *(("detectors.resonances", resonance.frequency, 0, 1000) for resonance in lab.detectors.resonances),
        ("trap_modulation.frequency", trap and trap.frequency, 1e-3, 100),
        ("trap_modulation.amplitude", trap and trap.amplitude, -0.99, 0.99),
    ):
        if isinstance(value, float) and not low <= value / lab.omega0 <= high:
            raise InputError(
                f"{key}: {value / lab.omega0:.4g} Omega0 is outside the range {low} to {high} Omega0; check the unit"
            )
    trap_period = 2 * math.pi / max(lab.particles.frequency)
    if not 1e-5 * trap_period <= loop.sample_time < trap_period / 2:
        raise InputError(
            f"loop.sample_time: must lie between 1/100,000 and 1/2 of the trap's period of {trap_period:.3g} s, "
            f"but is {loop.sample_time:.3g} s; check the unit"
        )
    longest = min(MOST_DELAY_SAMPLES * loop.sample_time, MOST_DELAY_PERIODS * trap_period)
    if loop.delay > longest * (1 + 1e-12):
        raise InputError(
            f"loop.delay: {loop.delay:.3g} s is over the limit of {MOST_DELAY_SAMPLES} samples or "
            f"{MOST_DELAY_PERIODS} trap periods ({longest:.3g} s here); check the unit, or raise loop.sample_time"
        )
