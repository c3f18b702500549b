"""The examples in docstrings and pages run, and the pages cover what exists."""

import doctest
import importlib
import re
from pathlib import Path

import pytest

from levitangle.controller.lab.schema import SECTIONS, known_keys

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_EXAMPLES = [
    ".".join(["levitangle", *path.relative_to(ROOT).with_suffix("").parts])
    for folder in ("controller", "analysis", "gateware", "hardware", "sim")
    for path in sorted((ROOT / folder).rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_docstring_examples(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, tried = doctest.testmod(importlib.import_module(module.removesuffix(".__init__")))
    assert tried
    assert not failed


def test_the_python_page_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "python.md").read_text(encoding="utf-8"), re.S):
        exec(block, names)
    assert names["run"].unconditional.mean > 0


def test_every_key_of_the_lab_file_is_documented():
    text = "".join((ROOT / "docs" / page).read_text(encoding="utf-8") for page in ("lab-file.md", "red-pitaya.md"))
    for name, section in SECTIONS.items():
        for key, inner in known_keys(section).items():
            assert re.search(rf"[`.]{key}[`\]]", text), f"{name}.{key}"
            assert inner is None or all(f"`{part}`" in text for part in inner.model_fields)


def test_links_lead_somewhere_and_the_readme_lists_every_page():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
    assert all(f"docs/{page.name}" in PAGES[0].read_text(encoding="utf-8") for page in PAGES[1:])
