"""The sections and keys of a lab file. Values are held in SI, and rates and frequencies in rad/s.

docs/lab-file.md describes every key for users.
"""

import re
from fractions import Fraction
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import PlainValidator, ValidationInfo, model_validator

from ..errors import InputError
from . import quantities as q
from .fields import KeyProblem, Pair, Reader, Section, Several, choice, each, number, one, or_word, quantity, whole

_ZEROS = (0.0, 0.0)
_rate = quantity(q.RATE, 0, 1e15)
_recoil = quantity(q.RATE, 1e-12, 1e11)
_signed_rate = quantity(q.RATE, -1e11, 1e11)
_frequency = quantity(q.RATE, 1e-4, 1e11)
_drive_frequency = or_word("resonance", "resonance", _frequency)
_bandwidth = or_word("none", None, _frequency)
_angle = quantity(q.ANGLE, -1e3, 1e3)
_volts = quantity(q.VOLTAGE, -1e4, 1e4)
_span = quantity(q.VOLTAGE, 1e-6, 1e4)
_noise = quantity(q.NOISE, 0, 1)
_distance = quantity(q.LENGTH, 1e-10, 1)
_effort = number(1e-10, 1e10)
_FORCE_OR_RATE = q.Kind("a force or a rate", "1/s", "0.5 Omega0")


def _force_noise(heating: str, reader: Reader) -> Reader:
    """An entry of V is twice a rate in phonons, so it must not be given as one."""

    def read(value: Any, info: ValidationInfo) -> float:
        if re.search("phonon|quanta", str(value)):
            raise InputError(f"is twice the heating rate; give a rate in phonons as particles.{heating}")
        return reader(value, info)

    return read


class Particles(Section):
    frequency: Annotated[Pair, each(_frequency)]
    mass: Annotated[Pair | None, each(quantity(q.MASS, 1e-30, 1e3))] = None
    radius: Annotated[Pair | None, each(_distance)] = None
    density: Annotated[Pair | None, each(quantity(q.DENSITY, 1, 1e5))] = None
    charge: Annotated[Pair | None, each(quantity(q.CHARGE, -1e-6, 1e-6, nonzero=True))] = None
    damping: Annotated[Pair | None, each(_rate)] = None
    backaction_rate: Annotated[Pair | None, each(_force_noise("recoil_heating", _recoil))] = None
    recoil_heating: Annotated[Pair | None, each(_recoil)] = None
    thermal_rate: Annotated[Pair | None, each(_force_noise("thermal_heating", _rate))] = None
    thermal_heating: Annotated[Pair | None, each(_rate)] = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.one_of("mass", "density")
        self.needs("density", "radius")
        self.one_of("backaction_rate", "recoil_heating")
        self.one_of("thermal_rate", "thermal_heating", required=False)
        return self


class Gas(Section):
    temperature: Annotated[float, one(quantity(q.TEMPERATURE, 1e-6, 1e5))]
    pressure: Annotated[float | None, one(quantity(q.PRESSURE, 0, 1e4))] = None
    molecular_mass: Annotated[float, one(quantity(q.MASS, 1e-27, 1e-24))] = 4.811e-26  # air, 28.97 u


class Harmonic(Section):
    order: Annotated[int, one(whole(2, 64))]
    amplitude: Annotated[float, one(_signed_rate)]
    phase: Annotated[float, one(_angle)] = 0.0


def _strength(value: Any, info: ValidationInfo) -> float:
    exponent = info.data.get("exponent")
    if exponent is None:
        raise InputError("needs coupling.exponent, the n of the potential k / r^n; add it")
    unit = f"J*m^{exponent:g}"
    return quantity(q.Kind("an energy times length^n", unit, f"-6e-25 {unit}"), nonzero=True)(value, info)


class Coupling(Section):
    frequency: Annotated[float | Literal["resonance"], one(_drive_frequency)] = "resonance"
    phase: Annotated[float, one(_angle)] = 0.0
    g0: Annotated[float | None, one(_signed_rate)] = None
    g1: Annotated[float | None, one(_signed_rate)] = None
    harmonics: Several[Harmonic] = ()
    parked: Annotated[float | None, one(_signed_rate)] = None
    distance: Annotated[float | None, one(_distance)] = None
    distance_amplitude: Annotated[float | None, one(quantity(q.LENGTH, -1, 1))] = None
    geometry: Annotated[Literal["across", "along"] | None, one(choice("across", "along"))] = None
    exponent: Annotated[float | None, one(number(0.1, 12))] = None
    strength: Annotated[float | None, one(_strength)] = None
    misalignment: Annotated[Pair | None, each(quantity(q.ANGLE, -0.1, 0.1))] = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.one_of("g0", "distance")
        self.needs("distance_amplitude", "distance")
        self.needs("exponent", "strength")
        if self.distance is not None and (self.g1 is not None or self.harmonics):
            key = "harmonics" if self.g1 is None else "g1"
            raise KeyProblem(key, "follows from the distance; remove it and use distance_amplitude")
        if self.geometry is None and (self.distance or self.strength or self.misalignment):
            raise KeyProblem(
                "geometry", 'is missing; say whether the particles move "across" or "along" their separation'
            )
        if self.misalignment and self.geometry == "along":
            raise KeyProblem("misalignment", 'is for geometry = "across"; list the force under [[stray.forces]]')
        if self.distance is not None and abs(self.distance_amplitude or 0) > 0.9 * self.distance:
            raise KeyProblem("distance_amplitude", "must be at most 0.9 of the distance; reduce it")
        return self


def _ratio(value: Any, info: ValidationInfo) -> Fraction:
    match = re.fullmatch(r"\s*([1-9]\d{0,2})\s*(?:[/:]\s*([1-9]\d{0,2})\s*)?", str(value), re.ASCII)
    if not match:
        raise InputError(f'must be a ratio of whole numbers, such as "1/2", not {str(value)[:40]!r}')
    return Fraction(int(match[1]), int(match[2] or 1))


class TrapModulation(Section):
    amplitude: Annotated[float, one(_signed_rate)]
    phase: Annotated[float, one(_angle)] = 0.0
    frequency: Annotated[float | Literal["resonance"] | None, one(_drive_frequency)] = None
    ratio: Annotated[Fraction | None, one(_ratio)] = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.one_of("frequency", "ratio", required=False)
        return self


class Resonance(Section):
    frequency: Annotated[float, one(_frequency)]
    linewidth: Annotated[float, one(quantity(q.RATE, 1e-9, 1e11))]
    rms: Annotated[Pair, each(_volts)]


def _crosstalk(value: Any, info: ValidationInfo) -> tuple[Pair, Pair]:
    if not (isinstance(value, list) and [isinstance(row, list) and len(row) for row in value] == [2, 2]):
        raise InputError("must be a 2 x 2 matrix, such as [[1, 0.02], [0.01, 1]]")
    a, b, c, d = (number(-100, 100)(entry, info) for row in value for entry in row)
    if abs(a * d - b * c) <= 1e-3 * max(a * a + b * b, c * c + d * d):
        raise InputError("is singular; it multiplies the two signals, so no cross-talk is [[1, 0], [0, 1]]")
    return (a, b), (c, d)


class Detectors(Section):
    efficiency: Annotated[Pair, each(number(1e-12, 1, "; give a fraction above zero, so for 50 % write 0.5"))]
    gain: Annotated[Pair, each(quantity(q.VOLTS_PER_METRE, -1e18, 1e18, nonzero=True))]
    gain_uncertainty: Annotated[Pair | None, each(number(0, 0.5, '; for 2 % write 0.02 or "2 %"'))] = None
    offset: Annotated[Pair, each(_volts)] = _ZEROS
    crosstalk: Annotated[tuple[Pair, Pair], PlainValidator(_crosstalk)] = ((1.0, 0.0), (0.0, 1.0))
    bandwidth: Annotated[tuple[float | None, float | None], each(_bandwidth)] = (None, None)
    electronic_noise: Annotated[Pair, each(_noise)] = _ZEROS
    low_frequency_noise: Annotated[Pair | None, each(_noise)] = None
    low_frequency_corner: Annotated[Pair | None, each(_frequency)] = None
    resonances: Several[Resonance] = ()

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.needs("low_frequency_noise", "low_frequency_corner")
        self.needs("low_frequency_corner", "low_frequency_noise")
        if len(self.resonances) > 8:
            raise KeyProblem("resonances", "lists more than 8; keep the strongest")
        return self


class Levels(NamedTuple):
    """One actuator's voltages, and the relative change of trap power per volt."""

    minimum: float
    bias: float
    maximum: float
    safe: float
    power_slope: float

    @property
    def room(self) -> float:
        """From the bias to the nearer limit."""
        return min(self.maximum - self.bias, self.bias - self.minimum)


class Actuators(Section):
    gain: Annotated[Pair, each(quantity(q.NEWTONS_PER_VOLT, -1, 1, nonzero=True))]
    kind: Annotated[tuple[str, str], each(choice("electrode", "laser"))] = ("electrode", "electrode")
    limit: Annotated[Pair, each(_span)] = (1.0, 1.0)
    minimum: Annotated[Pair | None, each(_volts)] = None
    bias: Annotated[Pair | None, each(_volts)] = None
    safe_level: Annotated[Pair | None, each(_volts)] = None
    power_slope: Annotated[Pair | None, each(quantity(q.PER_VOLT, -1e6, 1e6))] = None
    bandwidth: Annotated[tuple[float | None, float | None], each(_bandwidth)] = (None, None)

    def levels(self, k: int) -> Levels:
        """Channel k's levels, with the defaults filled in."""
        laser = self.kind[k] == "laser"
        bias = self.bias[k] if self.bias else 0.0
        minimum = self.minimum[k] if self.minimum else 0.0 if laser else -self.limit[k]
        slope = 0.0 if not laser else self.power_slope[k] if self.power_slope else 1 / (bias or 1.0)
        return Levels(minimum, bias, self.limit[k], self.safe_level[k] if self.safe_level else bias, slope)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if "laser" in self.kind and self.bias is None:
            raise KeyProblem("bias", 'is missing; give the voltage of the nominal laser power, such as "0.5 V"')
        if "laser" not in self.kind and self.power_slope is not None:
            raise KeyProblem("power_slope", 'is for kind = "laser"; remove it')
        for low, bias, high, safe, slope in (self.levels(0), self.levels(1)):
            if not low < bias < high:
                raise KeyProblem("bias", f"must lie between the minimum and the limit, {low:g} V and {high:g} V")
            if not low <= safe <= high:
                raise KeyProblem("safe_level", f"must lie within the minimum and the limit, {low:g} V to {high:g} V")
            if min(slope * (low - bias), slope * (high - bias)) < -1 - 1e-9:
                raise KeyProblem("power_slope", "makes the laser power negative within the limits; narrow them")
            if slope * (safe - bias) < -0.9:
                raise KeyProblem("safe_level", "leaves under 10 % of the laser power, too little to trap; use the bias")
        return self


class StrayForce(Section):
    harmonic: Annotated[int, one(whole(0, 16))]
    amplitude: Annotated[Pair, each(quantity(q.FORCE, -1, 1))]
    phase: Annotated[Pair, each(_angle)] = _ZEROS


class Pickup(Section):
    harmonic: Annotated[int, one(whole(1, 16))]
    amplitude: Annotated[Pair, each(_volts)]
    phase: Annotated[Pair, each(_angle)] = _ZEROS


class Stray(Section):
    forces: Several[StrayForce] = ()
    pickup: Several[Pickup] = ()


class Budget(NamedTuple):
    """An rms force, in "Omega0", "1/s" or "N"."""

    value: float
    unit: str


def _budget(value: Any, info: ValidationInfo) -> Budget:
    if not q.split(str(value))[1]:
        return Budget(number(1e-6, 1e6)(value, info), "Omega0")
    try:
        q.parse(value, q.FORCE)
    except InputError:
        return Budget(quantity(_FORCE_OR_RATE, 1e-9, 1e14)(value, info), "1/s")
    return Budget(quantity(q.FORCE, 1e-40, 1)(value, info), "N")


class Regulator(Section):
    cost: Annotated[Literal["epr", "energy", "negativity"], one(choice("epr", "energy", "negativity"))] = "epr"
    theta: Annotated[float | None, one(_angle)] = None
    effort: Annotated[float, one(_effort)] = 0.1
    cooling_effort: Annotated[float | None, one(_effort)] = None
    force_budget: Annotated[Budget | None, one(_budget)] = None
    target: Annotated[Literal["mean", "peak"] | None, one(choice("mean", "peak"))] = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key in ("force_budget", "target"):
            if self.cost != "negativity" and getattr(self, key) is not None:
                raise KeyProblem(key, 'works only with cost = "negativity"; set that, or remove this key')
        return self


class Loop(Section):
    sample_time: Annotated[float, one(quantity(q.TIME, 1e-10, 1e4))]
    delay: Annotated[float, one(quantity(q.TIME, 0))]
    external_delay: Annotated[float, one(quantity(q.TIME, 0))] = 0.0
    table_bins: Annotated[int | None, one(whole(16, 16384))] = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.external_delay > self.delay * (1 + 1e-12):
            raise KeyProblem("external_delay", "is part of loop.delay, so it cannot be longer; raise loop.delay")
        if self.table_bins and self.table_bins & (self.table_bins - 1):
            raise KeyProblem("table_bins", "must be a power of two, such as 256")
        return self


class Converters(Section):
    input_bits: Annotated[int, one(whole(4, 48))] = 14
    output_bits: Annotated[int, one(whole(4, 48))] = 14
    input_range: Annotated[float, one(_span)] = 1.0
    output_range: Annotated[float | None, one(_span)] = None
    input_noise: Annotated[float, one(_noise)] = 0.0
    output_noise: Annotated[float, one(_noise)] = 0.0
    sampling: Annotated[Literal["average", "instant"], one(choice("average", "instant"))] = "average"
    skew: Annotated[float, one(quantity(q.TIME, 0))] = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.skew and self.sampling != "instant":
            raise KeyProblem("skew", 'is for sampling = "instant"; set that, or remove this key')
        return self


class Drives(Section):
    """For a device that plays the modulation itself: volts = offset + gain * (g / Omega0, R or p)."""

    coupling_gain: Annotated[float | None, one(quantity(q.VOLTAGE, -1e6, 1e6, nonzero=True))] = None
    distance_gain: Annotated[float | None, one(quantity(q.VOLTS_PER_METRE, -1e12, 1e12, nonzero=True))] = None
    coupling_offset: Annotated[float, one(_volts)] = 0.0
    power_gain: Annotated[float | None, one(quantity(q.VOLTAGE, -1e4, 1e4, nonzero=True))] = None
    power_offset: Annotated[float, one(_volts)] = 0.0
    delay: Annotated[float, one(quantity(q.TIME, 0, 1e4))] = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.one_of("coupling_gain", "distance_gain", required=False)
        return self
