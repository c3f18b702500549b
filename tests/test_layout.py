"""The folders import in one direction, and an installed copy holds and runs everything."""

import ast
import json
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
MAY_IMPORT = {
    "lab_configs": set(),
    "controller": set(),
    "analysis": {"controller"},
    "gateware": {"controller"},
    "hardware": {"controller", "analysis", "gateware"},
    "sim": {"controller", "analysis", "gateware", "hardware"},
    "cli": {"controller", "analysis", "gateware", "hardware", "sim"},
}


def sources():
    files = (path for folder in MAY_IMPORT for path in (ROOT / folder).rglob("*"))
    return [path.relative_to(ROOT) for path in files if path.is_file() and "__pycache__" not in path.parts]


def call(*arguments, cwd):
    done = subprocess.run([str(argument) for argument in arguments], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_imports_are_relative_and_point_one_way():
    for path in (path for path in sources() if path.suffix == ".py"):
        for node in ast.walk(ast.parse((ROOT / path).read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [getattr(node, "module", None) or alias.name for alias in node.names]
                level = getattr(node, "level", 0)
                if level == len(path.parts):
                    assert {name.split(".")[0] for name in names} <= MAY_IMPORT[path.parts[0]] | {path.parts[0]}, path
                elif level == 0:
                    assert not {name.split(".")[0] for name in names} & {"levitangle", *MAY_IMPORT}, path


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    """A clean copy, so that no earlier build can hide a missing file."""
    copy = tmp_path_factory.mktemp("checkout")
    for path in [*sources(), "pyproject.toml", "README.md", "LICENSE"]:
        (copy / path).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / path, copy / path)
    return copy


@pytest.fixture(scope="module")
def wheel(checkout, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    shutil.copytree(checkout, folder / "source")
    call(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", folder, cwd=folder / "source")
    return next(folder.glob("*.whl"))


def test_the_wheel_holds_every_file_in_one_namespace(wheel):
    with zipfile.ZipFile(wheel) as archive:
        held = {name for name in archive.namelist() if ".dist-info/" not in name}
    assert held == {f"levitangle/{path.as_posix()}" for path in sources()}


@pytest.mark.slow
@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_it_runs_when_installed_elsewhere(origin, wheel, checkout, tmp_path):
    requirement = wheel
    if origin == "git":
        call("git", "init", "-q", cwd=checkout)
        call("git", "add", ".", cwd=checkout)
        call("git", "-c", "user.name=test", "-c", "user.email=test@localhost", "commit", "-qm", "Copy", cwd=checkout)
        requirement = f"git+{checkout.as_uri()}"
    call(sys.executable, "-m", "venv", "env", cwd=tmp_path)
    scripts = tmp_path / "env" / ("Scripts" if sys.platform == "win32" else "bin")
    call(scripts / "python", "-m", "pip", "install", "--quiet", "--no-compile", requirement, cwd=tmp_path)
    for own in ("hardware.py", "sim.py"):  # labs have modules of these names
        (tmp_path / own).write_text("raise ImportError")
    report = json.loads(call(scripts / "levitangle", "run", "--json", cwd=tmp_path))
    measured = report["measured"]["unconditional"]
    assert measured["mean"] == pytest.approx(0.145, abs=4 * measured["mean_error"])
    assert measured["mean_error"] <= 0.015
    assert (tmp_path / "run-1" / "figure.png").is_file()
