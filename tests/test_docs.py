"""The commands and examples in the manual and in docstrings run, and the pages cover what exists."""

import ast
import doctest
import importlib
import re
import tomllib
from pathlib import Path

import pytest
import typer

from levitangle.cli.app import app
from levitangle.controller.lab.schema import SECTIONS, known_keys
from levitangle.hardware import Client
from support.manual import PAGES, ROOT, blocks, commands
from support.surface import PACKAGES, leaves

QUICK_PAGES = {"python.md"}
INSTALLERS = {"pip", "pytest"}  # which test_layout.py and CI run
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


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[] if page.name in QUICK_PAGES else pytest.mark.slow)
        for page in PAGES
        if any(block.runs and block.language in ("sh", "python") for block in blocks(page))
    ],
)
def test_a_page_runs_from_top_to_bottom(page, command, monkeypatch):
    monkeypatch.setattr(Client, "__init__", lambda *_, **__: pytest.fail("an example might reach a lab's own server"))
    names, printed = {}, ""
    for block in (block for block in blocks(page) if block.runs):
        if block.language == "python":
            exec(block.text, names)
        elif block.language == "toml" and (name := re.match(r"# (\S+\.toml)\n", block.text)):
            Path(name[1]).write_text(block.text, encoding="utf-8")
        for program, *arguments in commands(block):
            if program not in INSTALLERS:
                assert program == "levitangle"
                outcome = command(*arguments)
                assert outcome.status == 0, f"{arguments}: {outcome.out}{outcome.err}"
                printed += outcome.out
    assert page.name != "python.md" or names["run"].unconditional.mean > 0
    assert page.name != "tutorial.md" or "\nentangled: " in printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_block_uses_real_options_and_public_names(page):
    """Also those that cannot run here, since they need hardware or never end."""
    parser = typer.main.get_command(app)
    for leaf in leaves(parser).values():
        leaf.callback = None
    for block in blocks(page):
        for program, *arguments in commands(block):
            if program == "levitangle":
                parser.main([word for word in arguments if word != "&"], standalone_mode=False)
        if block.language == "toml":
            assert set(tomllib.loads(block.text)) <= {"format", *SECTIONS}
        for node in ast.walk(ast.parse(block.text)) if block.language == "python" else ():
            if isinstance(node, ast.ImportFrom) and node.module.startswith("levitangle"):
                assert node.module in PACKAGES
                assert {alias.name for alias in node.names} <= set(importlib.import_module(node.module).__all__)


def test_every_command_and_public_name_is_documented():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert [
        name for name in leaves(typer.main.get_command(app)) if not re.search(rf"(`|levitangle ){name}\b", text)
    ] == []
    index = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    names = [name for package in PACKAGES for name in importlib.import_module(package).__all__]
    assert [name for name in names if not re.search(rf"`{name}\b", index)] == []


def test_every_key_of_the_lab_file_is_documented():
    text = "".join((ROOT / "docs" / page).read_text(encoding="utf-8") for page in ("lab-file.md", "red-pitaya.md"))
    for name, section in SECTIONS.items():
        for key, inner in known_keys(section).items():
            assert re.search(rf"[`.]{key}[`\]]", text), f"{name}.{key}"
            assert inner is None or all(f"`{part}`" in text for part in inner.model_fields)


def test_links_lead_somewhere_and_the_readme_lists_every_page():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text(encoding="utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {path}"
            assert not anchor or anchor in anchors(target), f"{page.name}: {path}#{anchor}"
    assert all(f"docs/{page.name}" in PAGES[0].read_text(encoding="utf-8") for page in PAGES[1:])


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text(encoding="utf-8"))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}
