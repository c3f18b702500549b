"""The twin and the RTL in closed loop with the plant."""

import numpy as np
import pytest

from levitangle.controller.errors import LevitangleError
from levitangle.controller.model import Model
from levitangle.sim.engine import COLUMNS, ESTIMATE, INNOVATION, OUTPUT, FloatEngine
from levitangle.sim.fixed_engine import FixedEngine
from levitangle.sim.plant import build_plant, noise_per_sample
from levitangle.sim.rtl_engine import RtlEngine
from levitangle.sim.run import simulate
from support.core_pair import simulated_rtl
from support.designs import designed


@pytest.mark.parametrize("preset", ["paper-attractive", "paper-repulsive", "best-attractive", "fast-trap"])
def test_fixed_point_costs_at_most_0_003_on_the_same_noise(preset):
    tables = designed(preset)
    fixed, exact = (simulate(tables, 0.02, backend=backend) for backend in ("fixed", "sim"))
    assert abs(fixed.unconditional.mean - exact.unconditional.mean) <= 0.003
    assert fixed.force_rms == pytest.approx(exact.force_rms, rel=0.005)


def trace_of(engine, tables, samples):
    plant, trace = build_plant(Model(tables.lab)), np.empty((samples, COLUMNS))
    engine(tables).advance(plant, np.random.default_rng(0).standard_normal((samples, noise_per_sample(plant))), trace)
    return trace


@pytest.mark.parametrize(
    "lab",
    [
        ("paper-attractive",),
        ("paper-attractive", "loop.sample_time=32 ns", "loop.delay=203 ns"),
        ("paper-attractive", "loop.sample_time=328 ns", "loop.delay=120 ns"),
        ("paper-attractive", "loop.sample_time=200 ns", "loop.delay=330 ns"),
        ("coulomb-pair",),
    ],
)
def test_the_twin_follows_the_floating_point_loop_sample_by_sample(lab):
    """To 1%; the outputs also carry the error of interpolating the oldest output in flight."""
    tables = designed(*lab)
    fixed, exact = (trace_of(engine, tables, 10_000)[5000:] for engine in (FixedEngine, FloatEngine))
    oldest_tap = np.abs(tables.periodic.taps[:, 1:][:, -1:]).max(initial=0)
    interpolation = oldest_tap * np.diff(exact[:, OUTPUT], axis=0).std()
    for part, allowance in ((ESTIMATE, 0), (INNOVATION, 0), (OUTPUT, interpolation)):
        assert np.sqrt(np.mean((fixed - exact)[:, part] ** 2)) < 0.01 * exact[:, part].std() + allowance


def test_the_rtl_closes_the_loop_exactly_as_the_twin_does():
    simulated_rtl()
    fixed, rtl = (trace_of(engine, designed(), 16_000) for engine in (FixedEngine, RtlEngine))
    assert np.array_equal(fixed, rtl)
    assert 0.3 < rtl[:, :4].std() < 3


def test_a_trip_ends_the_run_with_its_cause():
    tables = designed()
    with pytest.raises(LevitangleError, match=r"interlocks tripped: detector 2 fell far below"):
        simulate(tables, 0.01, plant=['detectors.gain=["50 mV/nm", "20 mV/nm"]'], backend="fixed")
