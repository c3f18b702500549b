"""The pieces of the paper's figures, against plain integration and plain scans."""

import numpy as np
import pytest

from levitangle.analysis.paper.claims import evaluate
from levitangle.analysis.paper.compute import best_means
from levitangle.analysis.paper.draw import least_efficiency
from levitangle.analysis.paper.labs import pumped
from levitangle.analysis.sweeps import sweep
from levitangle.analysis.sweeps.point import solve
from support.plain_riccati import conditional_mean


@pytest.mark.parametrize(("reading", "eta"), [("physical", 0.5), ("printed", 0.25)])
def test_plain_integration_finds_zero_at_the_threshold(reading, eta):
    g0 = evaluate("threshold", reading)
    assert conditional_mean(g0, 0.2 * g0, 2 * np.sqrt(1 + 4 * g0), eta) == pytest.approx(0, abs=2e-5)


def test_incommensurate_drives_average_as_in_plain_integration():
    """An irrational ratio near 40/41, against 41 cycles of that fraction. They differ by 1e-5."""
    ours = solve(pumped("physical", 0.15, 2.74 * 40 / 41 * (1 + 1e-6 * np.pi)), False).conditional_mean
    plain = conditional_mean(0.2, 0.01, 2.74, pump=(0.15, 2.74 * 40 / 41), cycles=41, rtol=1e-7)
    assert ours == pytest.approx(plain, abs=2e-5)


@pytest.mark.parametrize(("g0", "depth"), [(0.12, 0.3), (-0.16, 0.1)])
def test_the_best_frequency_matches_a_fine_scan(g0, depth):
    resonance = 2 * np.sqrt(1 + 4 * g0)
    settings = {"coupling.g0": f"{g0} Omega0", "coupling.g1": f"{depth * abs(g0)} Omega0", "regulator.theta": None}
    scan = sweep(
        "paper-attractive", [f"coupling.frequency={0.35 * resonance}:{1.6 * resonance}:126 Omega0"], overrides=settings
    )
    expected = [values.mean.max() for values in scan.maps.values()]
    assert best_means(g0, depth, np.array([0.5]))[0] == pytest.approx(expected, abs=2e-3)


def test_the_boundary_is_where_the_sign_turns():
    eta = np.array([0.125, 0.25, 0.5, 1])
    found = least_efficiency(eta, np.log(eta / np.array([[0.4], [2.0], [0.1]])))
    assert found == pytest.approx([0.4, np.nan, np.nan], rel=0.01, nan_ok=True)
