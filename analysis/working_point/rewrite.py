"""Writing a search's result back into the user's lab file."""

import math
import re
from typing import Any

from ...controller.lab import document, quantities
from ...controller.lab.schema import Lab

_COMMENT = re.compile(r"""(?:[^"'#]|"[^"]*"|'[^']*')*(#.*)""")


def differences(old: Lab, new: Lab) -> dict[str, Any]:
    """The dotted keys in which `new` differs, as a lab file would give them; None for one that is gone."""
    written = document.parse(old.text)

    def rate(value: float, like: Any) -> str:
        """In the unit of the text `like`, if it has one."""
        unit = like.strip().lower() != "resonance" and quantities.split(like)[1] if isinstance(like, str) else ""
        unit = unit or "Omega0"
        return f"{value / quantities.parse(f'1 {unit}', quantities.RATE, old.omega0):.7g} {unit}"

    changes: dict[str, Any] = {}
    for section in ("coupling", "trap_modulation", "regulator"):
        table = written.get(section, {})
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


def rewritten(text: str, changes: dict[str, Any], command: str) -> str:
    """`text` with `changes`. A line that is gone but had a comment stays at the end, commented out."""
    result = document.edited(text, changes)
    if changes.get("coupling.harmonics"):  # tomlkit leaves no blank line after the tables that it adds
        result = re.sub(r'(?m)^(phase = "[^"]*"\n)(?=\[)', r"\1\n", result)
    lost = [line for line in text.splitlines() if (match := _COMMENT.match(line)) and match[1].strip() not in result]
    if not lost:
        return result
    return "\n".join([result.rstrip("\n"), "", f"# Replaced by `levitangle {command}`:", *(f"# {x}" for x in lost), ""])


def _degrees(angle: float) -> str:
    """Between -90 and 270, so that neither usual angle is near the cut."""
    return f"{(round(math.degrees(angle), 4) + 90) % 360 - 90:.7g} deg"
