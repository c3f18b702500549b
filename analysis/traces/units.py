"""Units and settings, as instruments and people label them."""

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

from ...controller.errors import InputError
from ...controller.lab import quantities

_PREFIXES = {"": 1.0, "p": 1e-12, "n": 1e-9, "u": 1e-6, "μ": 1e-6, "m": 1e-3, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}
_WORDS = {"pico": "p", "nano": "n", "micro": "u", "milli": "m", "kilo": "k", "mega": "M", "giga": "G"}
_TIME, _VOLT = "s|secs?|seconds?|sekunden?", "(?:v|volts?)(?:_?(?:rms|dc|ac))?"
_RATE = "hz|hertz|(?:s|sa|samples?)/s(?:ec)?|sps|1?/s"
_RATE_KEY = re.compile(r"(?:(?:sampl(?:e|es|ing)|scan|acquisition|data)?rate|sampl(?:e|ing)freq(?:uency)?|fs|sr)")
_STEP_KEY = re.compile(
    r"(?:sampl(?:e|ing)|time|t|x|wf|horiz(?:ontal)?)?(?:interval|increment|inc)|(?:sampl(?:e|ing)|time)(?:step|period)"
    r"|sampl(?:e|ing)time|dt|delta[tx]|step"
)


def _scale(unit: str, base: str) -> float | None:
    unit = "".join(unicodedata.normalize("NFKC", unit).split()).strip("()[]")
    unit = re.sub(f"(?i)^({'|'.join(_WORDS)})", lambda word: _WORDS[word[0].lower()], unit)
    match = re.fullmatch(f"([{''.join(_PREFIXES)}]??)(?i:{base})", unit)
    return _PREFIXES[match[1]] if match else None


def seconds_in(unit: str) -> float | None:
    """None if `unit` is not one of time. Nobody logs in megaseconds, so case is ignored."""
    return 60.0 if unit.lower() == "min" else _scale(unit.lower(), _TIME)


def volts_in(unit: str) -> float | None:
    return _scale(unit.lower(), _VOLT)


def hertz_in(unit: str) -> float | None:
    """Nobody samples at millihertz either."""
    return _scale(re.sub("^m", "M", unit).replace("g", "G", unit.startswith("g")), f"{_RATE}|")


def split_label(label: str) -> tuple[str, str]:
    """The name and the unit in a label such as "Time (ms)", "CH1 [mV]", "t/us" or "signal_mV"."""
    label = " ".join(unicodedata.normalize("NFKC", label[:200]).split())
    if match := re.fullmatch(r"(.*?) ?[(\[]([^()\[\]]*)[)\]]", label):
        return match[1], match[2].strip()
    match = re.fullmatch(r"(.+?)(?: in | ?/ ?|, ?|[_ -])([^\W_]+)", label)
    if match and (seconds_in(match[2]) or volts_in(match[2]) or hertz_in(match[2])):
        return match[1], match[2]
    return label, ""


def parse_rate(text: str) -> float:
    """Samples per second, from "78125", "2.5 MHz" or "2.5 MS/s"."""
    try:
        number, unit = quantities.split(text)
    except InputError:
        number, unit = 0.0, ""
    rate = number * (hertz_in(unit) or 0.0)
    if not 1e-6 <= rate <= 1e15:
        raise InputError(f'--rate: {text[:40]!r} is no sample rate; write it like 78125 or "2.5 MHz"')
    return rate


def stated_rate(settings: Iterable[tuple[str, Any]]) -> float | None:
    """The rate that a file's settings give, as a rate or as a step. None if they give none, or disagree."""
    rates = []
    for label, value in settings:
        name, unit = split_label(label)
        key = re.sub(r"[\W_]", "", name.lower())
        if not (_RATE_KEY.fullmatch(key) or _STEP_KEY.fullmatch(key)):
            continue
        try:
            number, written = quantities.split(str(value))
        except InputError:
            continue
        unit = written or unit
        if _RATE_KEY.fullmatch(key):
            rate = number * (hertz_in(unit) or 0.0)
        else:
            step = number * (seconds_in(unit or "s") or 0.0)
            rate = 1 / step if step else 0.0
        if 0 < rate < math.inf:
            rates.append(rate)
    return rates[0] if rates and max(rates) < 1.001 * min(rates) else None
