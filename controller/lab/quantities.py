"""Numbers with units, as people type them, to SI.

A rate or frequency in Hz means 2 pi times that, while 1/s and rad/s mean what they say. `Omega0` is
particle 1's angular trap frequency. In a noise density, V/sqrt(Hz), Hz is the ordinary cycle per second.
"""

import math
import re
import unicodedata
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

from ..errors import InputError


@dataclass(frozen=True)
class Kind:
    """What a value measures: its name in messages, its SI unit, and an example."""

    name: str
    unit: str
    example: str


RATE = Kind("a frequency or rate", "1/s", "29.4 kHz")
TIME = Kind("a time", "s", "64 ns")
MASS = Kind("a mass", "kg", "1.1 fg")
LENGTH = Kind("a length", "m", "3.5 um")
DENSITY = Kind("a density", "kg/m^3", "1850 kg/m^3")
PRESSURE = Kind("a pressure", "Pa", "1e-10 mbar")
TEMPERATURE = Kind("a temperature", "K", "300 K")
CHARGE = Kind("a charge", "C", "53 e")
ANGLE = Kind("an angle", "rad", "180 deg")
FORCE = Kind("a force", "N", "10 aN")
VOLTAGE = Kind("a voltage", "V", "1 V")
NOISE = Kind("a noise density", "V*s^0.5", "50 nV/sqrt(Hz)")
VOLTS_PER_METRE = Kind("a voltage per length", "V/m", "50 mV/nm")
NEWTONS_PER_VOLT = Kind("a force per voltage", "N/V", "5 aN/V")
PER_VOLT = Kind("a fraction per voltage", "1/V", "5 %/V")

_QUANTITY = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*\*?\s*(.*)", re.ASCII | re.DOTALL)
_FACTOR = r"(?:[^\W\d]\w*|%)(?:\^-?\d{1,2}(?:\.\d{1,3})?)?"
_UNIT = re.compile(rf"(?:1?/)?{_FACTOR}(?:[*/ ]{_FACTOR}){{0,5}}")
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
_OMEGA0 = re.compile(r"(?:[Oo]mega|Ω|ω)_?0")
_PREFIXES = {"z": -21, "a": -18, "f": -15, "p": -12, "n": -9, "u": -6, "μ": -6, "m": -3, "": 0, "k": 3, "M": 6, "G": 9}
_MISREAD = re.compile(r"counts_per_second|steradian|\Belementary_charge")  # to pint, "cps" has no 2 pi and "qe" is tiny
_ALIASES = {"°": "deg", "°C": "degC", "°F": "degF", "Torr": "torr", "mBar": "mbar"}


def split(text: str) -> tuple[float, str]:
    """The number in `text`, and the rest."""
    plain = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻]+", lambda power: "^" + power[0].translate(_SUPERSCRIPTS), text[:200])
    plain = unicodedata.normalize("NFKC", plain).replace("−", "-").replace("–", "-").strip()
    match = _QUANTITY.fullmatch(plain)
    if not match or len(text) > 200 or not math.isfinite(float(match[1])):
        raise InputError(f"{text[:40]!r} does not start with a finite number")
    if re.match(r"(?!1\s*/)[,.' _]?\d", match[2]):
        raise InputError(f"{text!r} is ambiguous; write the number with a decimal point and no other separators")
    return float(match[1]), match[2]


def parse(value: Any, kind: Kind, omega0: float | None = None) -> float:
    """`value`, a text such as "64 ns", in SI. `omega0` is in rad/s. A bare zero needs no unit."""
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise InputError(f'must be {kind.name} in quotes, such as "{kind.example}"')
    number, per_omega0 = _parse(str(value), kind)
    if per_omega0:
        if omega0 is None:
            raise InputError(f'Omega0 is not defined here; give a unit such as in "{kind.example}"')
        number *= omega0**per_omega0
    if not math.isfinite(number):
        raise InputError(f"{value!r} is too large; check the exponent")
    return number


@lru_cache(maxsize=4096)
def _parse(text: str, kind: Kind) -> tuple[float, int]:
    try:
        number, unit = split(text)
    except InputError as error:
        raise InputError(f'{error}; write it like "{kind.example}"') from None
    if not unit:
        if number == 0:
            return 0.0, 0
        raise InputError(f"{text} has no unit; write it in quotes with one, like {_examples(kind)}")
    factor, offset, per_omega0 = _conversion(unit, kind)
    return number * factor + offset, per_omega0


@lru_cache(maxsize=1024)
def _conversion(written: str, kind: Kind) -> tuple[float, float, int]:
    """Factor and offset from the unit `written` to SI, and the power of Omega0 that remains."""
    unit = _ALIASES.get(written, written).replace("**", "^").replace("·", "*")
    unit = re.sub(r"(?:sqrt|rt|√)\s*(?:\(\s*Hz\s*\)|Hz)", "Hz^0.5", unit)
    unit = re.sub(r"\s*([*/^])\s*", r"\1", unit)
    unit = re.sub(r"(?<=m)3$", "^3", re.sub("^(?:phonons?|quanta)/", "1/", unit))
    unit = "degC" if kind == TEMPERATURE and unit == "C" else unit
    if kind.unit == RATE.unit and _OMEGA0.fullmatch(unit):
        return 1.0, 0.0, 1
    if kind == TIME and _OMEGA0.fullmatch(unit.removeprefix("/")) and unit.startswith("/"):
        return 1.0, 0.0, -1
    if factor := _usual_factor(unit, kind):
        return factor, 0.0, 0
    wrong = InputError(f"{written!r} is not a unit of {kind.name}; write it like {_examples(kind)}")
    if not _UNIT.fullmatch(unit):
        raise wrong
    registry = _registry()
    try:
        parsed = registry.parse_units("1" + unit if unit.startswith("/") else unit)
        zero, one = (float(registry.Quantity(x, parsed).to(kind.unit).magnitude) for x in (0.0, 1.0))
    except Exception:  # pint raises a dozen unrelated types for a unit that it cannot use
        raise wrong from None
    names = str(parsed)
    if _MISREAD.search(names) or (kind == ANGLE and not re.search("degree|radian|turn|arc", names)):
        raise wrong
    return (one - zero) * (2 * math.pi if kind.unit == RATE.unit and "hertz" in names else 1.0), zero, 0


def _examples(kind: Kind) -> str:
    return f'"{kind.example}"' + (' (times 2 pi) or "8000 1/s" (as it is)' if kind == RATE else "")


def _usual_factor(unit: str, kind: Kind) -> float | None:
    """For the kind's SI unit with prefixes, which spares the usual lab file the start-up time of pint."""
    if unit == kind.unit or (kind == ANGLE and unit == "deg"):
        return math.pi / 180 if unit == "deg" else 1.0
    base, scale = ("g", 1e-3) if kind == MASS else (kind.unit, 1.0)
    if kind.unit == RATE.unit and unit.endswith("Hz"):
        base, scale = "Hz", math.tau
    sides, prefix = base.split("/"), f"([{''.join(_PREFIXES)}]?)"
    pattern = "/".join("1?()" if side == "1" else prefix + re.escape(side) for side in sides)
    if "^" in kind.unit or not (match := re.fullmatch(pattern, unit)):
        return None
    top, *bottom = (_PREFIXES[letter] for letter in match.groups())
    return scale * float(f"1e{top - sum(bottom)}")


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()
