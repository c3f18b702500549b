"""A search's result, as changes to the user's lab file."""

import math
from typing import Any

from ...controller.lab import document, quantities
from ...controller.lab.schema import Lab
from ..lab_text import written


def differences(old: Lab, new: Lab) -> dict[str, Any]:
    """The dotted keys in which `new` differs, as a lab file would give them; None for one that is gone."""
    stated = document.parse(old.text)

    def rate(value: float, like: Any) -> str:
        return written(value, like, quantities.RATE, "Omega0", old.omega0, 7)

    changes: dict[str, Any] = {}
    for section in ("coupling", "trap_modulation", "regulator"):
        table = stated.get(section, {})
        for key, value in getattr(new, section) or ():
            if value == getattr(getattr(old, section), key):
                continue
            if key == "harmonics":
                like = table.get("g1")
                value = [
                    {"order": term.order, "amplitude": rate(term.amplitude, like), "phase": _degrees(term.phase)}
                    for term in value
                ] or None
            elif isinstance(value, float):
                value = _degrees(value) if key == "theta" else rate(value, table.get(key))
            elif value is not None:
                value = str(value)
            changes[f"{section}.{key}"] = value
    return changes


def _degrees(angle: float) -> str:
    """Between -90 and 270, so that neither usual angle is near the cut."""
    return f"{(round(math.degrees(angle), 4) + 90) % 360 - 90:.7g} deg"
