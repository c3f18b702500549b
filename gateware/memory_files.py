"""A design as memory-initialisation files, for gateware of one's own or a loader without Python."""

import json
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..controller.storage import replacing
from ..controller.tables import GainTables
from .core import formats as f
from .core.driver import checksum
from .core.quantiser import FixedTables, quantise
from .core.registers import CORE
from .register_map import LAYOUT

VERSION = 1


def export_memory(tables: GainTables, directory: Path) -> list[Path]:
    """Write three files for Verilog's $readmemh, and a description of them. Returns their paths.

    The design is quantised for ideal converters over the lab file's ranges, and for a core of its own size.
    """
    fixed = quantise(tables)
    texts = {
        "settings.mem": _settings(fixed),
        "cooling.mem": _words("the window `cooling`", fixed.cooling),
        "periodic.mem": _words("the window `bank_a` or `bank_b`", fixed.periodic),
        "memory.json": json.dumps(_description(tables, fixed), indent=2) + "\n",
    }
    for name, text in texts.items():
        with replacing(directory / name) as temporary:
            temporary.write_text(text, encoding="ascii", newline="\n")
    return [directory / name for name in texts]


def _words(place: str, words: NDArray[np.int32]) -> str:
    header = f"// For {place}: {f.COEFFICIENT_BITS}-bit words, sign-extended. Seal with {checksum(words):08x}.\n"
    return header + "".join(f"{word:08x}\n" for word in words.view(np.uint32).tolist())


def _settings(fixed: FixedTables) -> str:
    lines = ["// The core's settings, by word address. Write them before the tables.\n"]
    for name in sorted(fixed.settings, key=CORE.index):
        words = (f"{fixed.settings[name] >> 32 * k & 0xFFFF_FFFF:08x}" for k in range(CORE.registers[name].words))
        lines.append(f"@{CORE.offsets[name] // 4:03x} {' '.join(words)} // {name}\n")
    return "".join(lines)


def _description(tables: GainTables, fixed: FixedTables) -> dict[str, object]:
    build, names = fixed.build, [*tables.states, "output 1", "output 2", "innovation 1", "innovation 2"]
    points = [f.COARSE_POINT if coarse else f.FINE_POINT for coarse in fixed.scales.coarse]
    points += [f.OUTPUT_POINT] * 2 + [f.INNOVATION_POINT] * 2
    return {
        "format": "levitangle memory files",
        "version": VERSION,
        "lab": tables.lab.name,
        "tables_sha256": tables.checksum,
        "layout": LAYOUT,
        "bins": f.BINS,
        "rows": [
            {"name": name, "first_word": row.start, "slots": list(row.slots), "fraction_bits": point}
            for name, row, point in zip(names, build.rows, points, strict=True)
        ],
        "offsets_word": build.offsets,
        "drive_word": build.drive,
        "drive": fixed.drive,
        "drive_span": fixed.scales.drive_span,
        "state_unit": fixed.units.state.tolist(),
        "reading_volts": fixed.units.reading.tolist(),
        "output_volts": fixed.units.output.tolist(),
        "negativity_lost": fixed.cost,
    }
