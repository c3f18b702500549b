"""The one register map: every block of the design, and the manual's table of them."""

import zlib
from itertools import pairwise

from ..controller.interlock import Cause
from .board.registers import BOARD, Route
from .core import formats
from .core.registers import CLEAR, CORE, FORCE, GUARDS, TABLE_SHIFT
from .emulator import formats as emulator_formats
from .emulator.registers import EMULATOR
from .registers import BASE, Block

BLOCKS = (CORE, EMULATOR, BOARD)
_GUARDS = {
    CORE: GUARDS,
    EMULATOR: {"running": "Ignored while `run` is set."},
    BOARD: {"busy": "Ignored unless the core is idle."},
}


def _layout() -> int:
    """Changes with any address, width, flag or number format. The host refuses an image with another."""
    spans = sorted((span for block in BLOCKS for span in block.spans()), key=lambda span: span.start)
    if any(first.stop > second.start for first, second in pairwise(spans)):
        raise ValueError("two blocks or windows of the register map overlap")
    places = [sorted(block.offsets.items()) for block in BLOCKS]
    shapes = [(r.width, r.signed, r.writable) for block in BLOCKS for r in block.registers.values()]
    numbers = [
        sorted((name, value) for name, value in vars(module).items() if name.isupper() and type(value) in (int, tuple))
        for module in (formats, emulator_formats)
    ]
    flags = [(flag.name, flag.value) for flag in (*Cause, *formats.Table, *Route)], TABLE_SHIFT, CLEAR, FORCE
    return zlib.crc32(repr((places, shapes, flags, numbers, formats.Build(8).rows)).encode())


LAYOUT = _layout()

_PREFACE = f"""# Registers

Generated from the declarations that the gateware is built from: `python -m levitangle.gateware.register_map`.
[gateware.md](gateware.md) says how the core uses them.

Accesses are aligned 32-bit words. A register of more than 32 bits takes two, the low word first; reading the low word
of a read-only one freezes its high word. Signed registers (`s`) read back sign-extended. Every address is acknowledged,
an unused one reads zero, and every write is safe to repeat. This map's `layout` is 0x{LAYOUT:08X}.
"""


def markdown() -> str:
    """The text of docs/registers.md."""
    return _PREFACE + "".join(map(_section, BLOCKS))


def _section(block: Block) -> str:
    lines = ["", f"## {block.name.capitalize()}", ""]
    lines += [f"- *write unless {guard}*: {meaning}" for guard, meaning in _GUARDS[block].items()]
    lines += ["", "| address | name | bits | access | reset | meaning |", "|---|---|---|---|---|---|"]
    for name, item in block.registers.items():
        access = f"write unless {item.guard}" if item.guard in _GUARDS[block] else "write" if item.writable else "read"
        bits, reset = f"{item.width}{'s' * item.signed}", item.reset if item.writable else ""
        lines.append(
            f"| 0x{BASE + block.offsets[name]:08X} | `{name}` | {bits} | {access} | {reset} | {item.meaning} |"
        )
    if block.windows:
        lines += ["", "| address | window | words | access | meaning |", "|---|---|---|---|---|"]
    for name, window in block.windows.items():
        access = "write" if window.writable else "read"
        lines.append(f"| 0x{BASE + window.offset:08X} | `{name}` | {window.words} | {access} | {window.meaning} |")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    print(markdown(), end="")
