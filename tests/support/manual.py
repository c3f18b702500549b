"""The code blocks of the README and the manual."""

import re
import shlex
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
_BLOCK = re.compile(r"(<!-- checked, not run: [^\n]+ -->\s*)?^( *)```(\w*)\n(.*?)^\2```", re.S | re.M)


class Block(NamedTuple):
    language: str
    text: str
    runs: bool  # unless the page says, in a comment above it, why it cannot


def blocks(page):
    return [
        Block(language, re.sub(f"(?m)^{indent}", "", text), not excuse)
        for excuse, indent, language, text in _BLOCK.findall(page.read_text(encoding="utf-8"))
    ]


def commands(block):
    """The words of each command in a shell block."""
    lines = block.text.replace("\\\n", " ").replace(" && ", "\n").splitlines() if block.language == "sh" else []
    return [words for line in lines if (words := shlex.split(line, comments=True))]
