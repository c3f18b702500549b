"""A handful of the runs of benchmarks/faults.py, and proof that its witness can see a breach."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

from levitangle.gateware.core.formats import Table
from levitangle.gateware.emulator.driver import EmulatorDriver

faults = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[3] / "benchmarks" / "faults.py")))


@pytest.mark.parametrize(
    ("seed", "kind"),
    [
        (1, faults.KILLED),
        (2, "unacknowledged"),
        (0, faults.DARK),
        pytest.param(3, faults.REPLACED, marks=pytest.mark.slow),
    ],
)
def test_the_pair_survives(seed, kind):
    assert not faults.one_run(seed, kind).breaches


def test_without_the_interlocks_it_is_lost():
    assert faults.one_run(0, faults.DARK, interlocks=False).peak > faults.LOST


def test_the_witness_sees_a_broken_table_and_a_stray_modulation():
    def tamper(rack):
        board = rack.logic.boards[0]
        board.core.state.tables[Table.A, 7, 0] += 1
        EmulatorDriver(board).registers["ungated"] = 1

    breaches = " ".join(faults.one_run(0, "", tamper=tamper).breaches)
    assert "not whole" in breaches and "the modulation ran without" in breaches
