"""Writing results into the user's lab file, in the user's own units and with the comments kept."""

import re
from typing import Any

from ..controller.lab import document, quantities

_COMMENT = re.compile(r"""(?:[^"'#]|"[^"]*"|'[^']*')*(#.*)""")
_TABLE = re.compile(r"(?m)^\[\[[\w.]+\]\]\n(?:\w+ = .*\n)+(?=\[)")


def written(value: float, like: Any, kind: quantities.Kind, unit: str, omega0: float, digits: int) -> str:
    """An SI `value` as text: in the unit of `like`, which is what the file had, or else in `unit`."""
    if isinstance(like, str) and like.strip().lower() not in ("resonance", "none"):
        unit = quantities.split(like)[1] or unit
    return f"{value / quantities.parse(f'1 {unit}', kind, omega0):.{digits}g} {unit}"


def rewritten(text: str, changes: dict[str, Any], command: str) -> str:
    """`text` with `changes`. A line that is gone but had a comment stays at the end, commented out."""
    # tomlkit leaves no blank line after the tables that it adds.
    result = _TABLE.sub(lambda table: table[0] + "\n" * (table[0] not in text), document.edited(text, changes))
    lost = [line for line in text.splitlines() if (match := _COMMENT.match(line)) and match[1].strip() not in result]
    if not lost:
        return result
    return "\n".join([result.rstrip("\n"), "", f"# Replaced by `levitangle {command}`:", *(f"# {x}" for x in lost), ""])
