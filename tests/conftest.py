"""Fixtures for every test folder."""

import json
import os
from dataclasses import dataclass

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["LEVITANGLE_NO_HARDWARE"] = "1"  # no test may load a real driver

import pytest
from hypothesis import settings
from hypothesis.internal.conjecture import providers

from levitangle.cli import main, output

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")
# Hypothesis also draws from the constants of whichever modules are loaded, which would depend on the tests' order.
providers._get_local_constants = lambda: providers._local_constants


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs `levitangle` with the given arguments, in this process and in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(output, "_QUIET_SECONDS", 1e4)  # progress lines depend on the wall clock

    def run(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        return Outcome(status, *capsys.readouterr())

    return run
