"""A lab file of each released format keeps its meaning."""

import math
from pathlib import Path

import pytest

from levitangle.controller import InputError, load_lab
from levitangle.controller.ideal import IdealLoop

VERSION_1 = Path(__file__).parents[1] / "data" / "lab-v1.toml"


def test_format_1_keeps_its_meaning():
    lab = load_lab(VERSION_1)
    assert lab.particles.frequency == pytest.approx((2 * math.pi * 29.4e3, 2 * math.pi * 29.5e3))
    assert (lab.particles.recoil_heating, lab.gas.temperature) == ((4600, 4600), pytest.approx(293.15))
    assert (*lab.detectors.gain, lab.actuators.gain[1] * 1e18) == pytest.approx((5e7, -4e7, -20))
    assert IdealLoop(lab).conditional().mean == pytest.approx(0.3135991, abs=1e-6)


def test_a_later_format_is_refused(tmp_path):
    (tmp_path / "lab.toml").write_text(VERSION_1.read_text().replace("format = 1", "format = 2"))
    with pytest.raises(InputError, match="upgrade"):
        load_lab(tmp_path / "lab.toml")
