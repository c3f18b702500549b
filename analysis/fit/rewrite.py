"""A fitted plant, as changes to the user's lab file."""

import json
import math
from dataclasses import replace
from typing import Any

import numpy as np

from ...controller.lab import document
from ...controller.lab import quantities as q
from ...controller.lab.schema import Lab
from ...controller.particles import particle
from ..lab_text import rewritten, written
from .parameters import PHONON_KEYS

_RATE, _ANGLE, _VOLTS = (q.RATE, "Hz"), (q.ANGLE, "deg"), (q.VOLTAGE, "mV")
_LENGTH, _TIME = (q.LENGTH, "um"), (q.TIME, "ns")
# The kind of each key, and its unit where the file has none. The drives' frequencies are the user's choice, not here.
_KEYS: dict[str, dict[str, Any]] = {
    "particles": dict.fromkeys(("frequency", "damping", *PHONON_KEYS, *PHONON_KEYS.values()), _RATE),
    "coupling": dict.fromkeys(("g0", "g1", "parked"), _RATE)
    | {"phase": _ANGLE, "distance": _LENGTH, "distance_amplitude": _LENGTH}
    | {"harmonics": {"order": None, "amplitude": _RATE, "phase": _ANGLE}},
    "trap_modulation": {"amplitude": _RATE, "phase": _ANGLE},
    "detectors": dict.fromkeys(("efficiency", "crosstalk", "gain_uncertainty"))
    | {"gain": (q.VOLTS_PER_METRE, "V/m"), "offset": _VOLTS, "bandwidth": _RATE, "low_frequency_corner": _RATE}
    | {"resonances": {"frequency": _RATE, "linewidth": _RATE, "rms": _VOLTS}},
    "actuators": {"gain": (q.NEWTONS_PER_VOLT, "N/V"), "bandwidth": _RATE},
    "stray": {
        "forces": {"harmonic": None, "amplitude": (q.FORCE, "aN"), "phase": _ANGLE},
        "pickup": {"harmonic": None, "amplitude": _VOLTS, "phase": _ANGLE},
    },
    "loop": {"sample_time": _TIME, "delay": _TIME, "external_delay": _TIME},
}


def calibrated_text(old: Lab, plant: Lab, gain_uncertainty: float | None) -> str:
    """`old`'s text, saying `plant`. Omega0 moves with the fit, so what was written in it is restated."""
    new, stated = _in_the_files_terms(old, plant, gain_uncertainty), document.parse(old.text)
    changes: dict[str, Any] = {"gas": None} if old.gas and not new.gas else {}
    added: list[str] = []

    def compare(path: str, keys: dict[str, Any], before: Any, after: Any, table: dict[str, Any]) -> None:
        for key, kind in keys.items():
            was, now, like = getattr(before, key, None), getattr(after, key), table.get(key)
            if not isinstance(kind, dict):
                if not _same(was, now) or (new.omega0 != old.omega0 and "Omega0" in str(like)):
                    digits = 8 if key in ("frequency", "g0", "distance", "sample_time") else 5
                    changes[f"{path}.{key}"] = _written(now, like, kind, new.omega0, digits)
                continue
            was = was or ()
            terms = [
                {part: _written(getattr(term, part), None, kind[part], new.omega0, 6) for part in kind} for term in now
            ]
            if like is not None and (len(now) < len(was) or f"[[{path}.{key}]]" not in old.text):
                changes[f"{path}.{key}"] = terms or None
                continue
            for j, one in enumerate(like or ()):
                compare(f"{path}.{key}.{j + 1}", kind, was[j], now[j], one)
            for term in terms[len(was) :]:
                added.extend(["", f"[[{path}.{key}]]", *(f"{part} = {json.dumps(x)}" for part, x in term.items())])

    for section, keys in _KEYS.items():
        if getattr(new, section) is not None:
            compare(section, keys, getattr(old, section), getattr(new, section), stated.get(section, {}))
    text = rewritten(old.text, changes, "calibrate")
    return "\n".join([text.rstrip("\n"), *added, ""])


def _in_the_files_terms(old: Lab, plant: Lab, gain_uncertainty: float | None) -> Lab:
    """`plant`, with its rates given as `old` gives them, and its stray terms in `old`'s order."""
    rates = {key: getattr(plant.particles, key) for key in ("damping", *PHONON_KEYS)}
    bodies = particle(old, 0), particle(old, 1)
    stated = {key: [getattr(body, key.removesuffix("_rate")) * old.omega0 for body in bodies] for key in rates}
    gas = old.gas if all(_same(rates[key], stated[key]) for key in ("damping", "thermal_rate")) else None
    if gas is not None:
        rates["thermal_rate"] = None
    if (gas is not None or not old.gas) and _same(rates["damping"], stated["damping"]):
        rates["damping"] = old.particles.damping
    for key, phonons in PHONON_KEYS.items():
        if getattr(old.particles, phonons) is not None:
            rates[key], rates[phonons] = None, tuple(rate / 2 for rate in getattr(plant.particles, key))

    # A device pads its own latency up to loop.delay, so what the fit finds beyond that is in the cables.
    external = min(plant.loop.delay, max(0.0, old.loop.external_delay + plant.loop.delay - old.loop.delay))
    stray = {}
    for key in ("forces", "pickup"):
        order = [term.harmonic for term in getattr(old.stray, key)] + list(range(17))
        stray[key] = tuple(sorted(getattr(plant.stray, key), key=lambda term, order=order: order.index(term.harmonic)))
    uncertainty = {} if gain_uncertainty is None else {"gain_uncertainty": (gain_uncertainty,) * 2}
    return replace(
        plant,
        gas=gas,
        particles=plant.particles.model_copy(update=rates),
        detectors=plant.detectors.model_copy(update=uncertainty),
        loop=plant.loop.model_copy(update={"external_delay": external}),
        stray=plant.stray.model_copy(update=stray),
    )


def _same(one: Any, other: Any) -> bool:
    if one is None or other is None or one == other:
        return one == other
    return bool(np.allclose(one, other, rtol=1e-9, atol=0))


def _written(value: Any, like: Any, kind: Any, omega0: float, digits: int) -> Any:
    """As a lab file gives it, in the unit of the text `like` if that has one."""
    if isinstance(value, tuple):
        likes = like if isinstance(like, list) else [like] * len(value)
        parts = [_written(x, one, kind, omega0, digits) or x or 0 for x, one in zip(value, likes, strict=True)]
        parts = ["none" if x is None else part for x, part in zip(value, parts, strict=True)]
        return parts[0] if parts[0] == parts[1] and not isinstance(like, list) else parts
    if value is None or kind is None:
        return float(f"{value:.{digits}g}") if isinstance(value, float) else value
    if kind[0] is q.ANGLE:
        value = math.remainder(value, 2 * math.pi)
    return written(value, like, kind[0], kind[1], omega0, digits)
