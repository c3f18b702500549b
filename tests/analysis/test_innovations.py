"""The innovation tests hold their level under the true model, in short bursts too, and catch a wrong one."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from levitangle.analysis import load_record
from levitangle.analysis.filter_pass import Passes
from levitangle.analysis.innovations import check_innovations
from levitangle.analysis.record import Burst
from levitangle.controller import InputError
from levitangle.sim import simulate
from support.designs import designed

COARSE = "loop.sample_time=1 us", "loop.delay=2.5 us"


@pytest.fixture(scope="module")
def tables():
    return designed("coulomb-pair", *COARSE)


@pytest.fixture(scope="module")
def bursts(tables, tmp_path_factory):
    simulate(tables, 1.0, seed=3, record=(path := tmp_path_factory.mktemp("run") / "record.h5"))
    return load_record(path).bursts


def cut(bursts, length):
    return [
        Burst(0, *(column[k : k + length] for column in (burst.photocurrent, burst.output, burst.phase)))
        for burst in bursts
        for k in range(0, len(burst.phase) - length + 1, length)
    ]


def test_the_pass_is_the_step_law(tables, bursts):
    """The loop's outputs were a function of its estimate, so the pass must reproduce them."""
    burst, gains = bursts[1], tables.periodic
    estimate, settled = Passes(gains, tables.signals.bias).estimate(burst)
    assert 0 < settled < len(estimate) / 2
    row = round(burst.phase[-1] * len(gains.offset)) % len(gains.offset)
    in_flight = sum(tap @ burst.output[-2 - j] for j, tap in enumerate(gains.taps[row]))
    wanted = -gains.feedback[row] @ estimate[-1] - in_flight
    assert wanted == pytest.approx(burst.output[-1], abs=tables.signals.output_step)


def test_p_values_are_uniform_under_the_true_model_in_bursts_shorter_than_the_filter_s_memory(tables, bursts):
    short = cut(bursts, 100)
    reports = [check_innovations(tables, short[k : k + 40]) for k in range(0, len(short) - 39, 40)]
    assert len(reports) > 50
    for checks in zip(*(report.checks for report in reports), strict=True):
        chances = [check.p_value for check in checks]
        side = "greater" if checks[0].name == "whiteness" else "two-sided"  # which is a Bonferroni bound
        assert stats.kstest(chances, "uniform", alternative=side).pvalue > 1e-3, checks[0].name
    assert check_innovations(tables, bursts).p_value > 1e-3


@pytest.mark.parametrize(
    ("change", "name"),
    [
        (lambda volts, phase: volts + 3e-4, "mean"),
        (lambda volts, phase: volts + 5e-4 * np.cos(2 * np.pi * phase), "mean by phase"),
        (lambda volts, phase: volts + 2e-3 * np.random.default_rng(0).standard_normal(volts.shape), "variance"),
        (lambda volts, phase: volts + 1e-3 * np.sin(0.5 * np.arange(len(volts)))[:, None], "whiteness"),
    ],
)
def test_each_fault_fails_its_own_test(tables, bursts, change, name):
    spoilt = [replace(burst, photocurrent=change(burst.photocurrent, burst.phase[:, None])) for burst in bursts]
    checks = {check.name: check.p_value for check in check_innovations(tables, spoilt).checks}
    assert checks[name] < 1e-6


def test_a_wrong_modulation_depth_shows_in_the_memory_by_phase(tables, bursts):
    wrong = designed(
        "coulomb-pair",
        *COARSE,
        "coupling.distance_amplitude=250 nm",
        f"coupling.frequency={1 / tables.drive.period} Hz",
        "coupling.misalignment=1.4 mrad",
    )
    checks = {check.name: check.p_value for check in check_innovations(tables, bursts, wrong.periodic).checks}
    assert checks["memory by phase"] < 1e-6


def test_too_little_or_broken_data_is_refused(tables, bursts):
    with pytest.raises(InputError, match="too few"):
        check_innovations(tables, cut(bursts, 5)[:200])
    with pytest.raises(InputError, match="no number"):
        check_innovations(tables, [replace(bursts[0], phase=bursts[0].phase * np.nan)])
