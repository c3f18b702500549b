"""`sweep`, `optimize` and `paper`, as a user runs them."""

import json
from pathlib import Path

import numpy as np
import pytest

from levitangle.analysis.paper import compute
from levitangle.analysis.sweeps import load_sweep, sweep
from levitangle.analysis.sweeps.figure import sweep_figure

G1, ETA, G0 = "coupling.g1=0:0.06:3 Omega0", "detectors.efficiency=0:0.5:2", "coupling.g0=0.18:0.2:2 Omega0"


def vary(*ranges):
    return [part for text in ranges for part in ("--vary", text)]


def test_json_nests_the_first_axis_outermost_with_null_at_failures(command):
    outcome = command("sweep", "paper-attractive", *vary(G1, ETA), "--json")
    report = outcome.json
    assert outcome.status == 0
    assert report["conditional"]["mean"][1] == [None, pytest.approx(0.223095, abs=1e-5)]
    assert report["unconditional"]["mean"][1] == [None, pytest.approx(0.140872, abs=1e-5)]
    assert [failure["index"] for failure in report["failures"]] == [[0, 0], [1, 0], [2, 0]]
    assert "3 of 6 points" in outcome.err
    assert sorted(path.name for path in Path().iterdir()) == sorted(report["files"])


def test_a_second_sweep_keeps_the_first(command):
    for axis in (G1, ETA):
        command("sweep", "paper-attractive", *vary(axis), "--only", "conditional")
    first, second = (load_sweep(f"paper-attractive-sweep{number}.h5") for number in ("", "-2"))
    assert (first.axes[0].key, second.axes[0].key) == ("coupling.g1", "detectors.efficiency")


def test_set_only_and_a_key_without_effect(command):
    options = "--set", "detectors.efficiency=0.25", "--only", "conditional", "-o", "maps/delay.csv"
    outcome = command("sweep", "paper-attractive", *vary("loop.delay=100:200:2 ns"), *options)
    assert "+0.0096" in outcome.out and "unconditional" not in outcome.out
    assert "loop.delay has no effect" in outcome.err
    assert Path("maps/delay.csv").exists() and Path("maps/delay.png").exists()


def test_a_log_range_has_equal_ratios_and_is_drawn_by_its_logarithm():
    found = sweep(
        "coulomb-pair", ["gas.pressure=1e-10:1e-7:4 mbar log", "detectors.efficiency=0.4:0.6:2"], only="conditional"
    )
    assert found.axes[0].values * 1e10 == pytest.approx([1, 10, 100, 1000])
    assert (found.conditional.mean[:-1] > found.conditional.mean[1:]).all()
    panel = sweep_figure(found).axes[0]
    assert (panel.get_xlabel(), panel.get_xlim()) == ("log10 of gas.pressure (mbar)", pytest.approx((-10.5, -6.5)))


def test_each_slice_of_a_volume_is_labelled_and_has_its_contour():
    figure = sweep_figure(sweep("paper-attractive", [G0, G1, "detectors.efficiency=0.3:0.6:4"], only="conditional"))
    for panel, g0 in zip(figure.axes[:2], (0.18, 0.2), strict=True):
        assert panel.get_title("left") == f"conditional\ncoupling.g0 = {g0} Omega0"
        assert panel.get_xlabel() == "coupling.g1 (Omega0)"
        assert list(panel.collections[-1].levels) == [0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (vary("coupling.g1"), "not a range"),
        (vary("coupling.g1=0:0.1 Omega0"), "not a range"),
        (vary("coupling.g1=0:nan:5 Omega0"), "finite number"),
        (vary("coupling.g1=0:0.1:2.5 Omega0"), "whole number"),
        (vary("coupling.g1=0:0.1:0 Omega0"), "whole number"),
        (vary("coupling.g1=0:0.1:1 Omega0"), "both ends"),
        (vary("coupling.g1=0 kHz:1 kHz:5"), "unit comes once"),
        (vary("coupling.g1=0:0.1:5 Omega0 log"), "above zero"),
        (vary("coupling.g1=0:0.1:5"), "has no unit"),
        (vary("coupling.g1=0:0.1:1000 kg", "detectors.efficiency=0:1:1000"), "not a unit"),
        (vary("coupling.frequncy=2:3:5 Omega0"), "did you mean coupling.frequency"),
        (vary("regulator.cost=1:2:2"), "must be"),
        (vary("detectors.efficiency=2:3:5"), "between"),
        (vary("coupling.g1=0:1:1e12 Omega0"), "limit of 1,000,000"),
        (vary("coupling.g1=0:1:1001 Omega0", "detectors.efficiency=0:1:1000"), "limit of 1,000,000"),
        (vary(G1, G1), "twice"),
        (vary(G1, G0, ETA, "regulator.effort=1:2:2"), "1 to 3"),
        ([*vary(G1), "-o", "map.xlsx"], ".h5 or .csv"),
        ([*vary(G1), "--workers", "0"], "--workers"),
        ([], "--vary"),
    ],
)
def test_sweep_refusals(command, arguments, message):
    outcome = command("sweep", "paper-attractive", *arguments)
    assert (outcome.status, outcome.err.count("\n")) == (2, 1)
    assert message in outcome.err
    assert not list(Path().iterdir())


def test_optimize_writes_a_lab_that_design_confirms_and_replaces_nothing_unasked(command):
    command("init")
    original, options = Path("lab.toml").read_text(), ("--state", "conditional", "--harmonics", "3")
    report = command("optimize", "lab.toml", *options, "--json").json
    designed = command("design", "lab-optimized.toml", "--json").json
    assert designed["predicted"]["unconditional"] == report["after"]["predicted"]["unconditional"]
    assert designed["ideal"]["conditional"]["mean"] > report["before"]["ideal"]["conditional"]["mean"] + 0.1
    assert command("optimize", "lab.toml", "-o", "lab.toml").status == 2
    assert Path("lab.toml").read_text() == original
    assert "order 3" in command("optimize", "lab.toml", *options, "-o", "lab.toml", "--force").out
    assert Path("lab.toml").read_text() == Path("lab-optimized.toml").read_text()


def test_paper_reaches_the_known_thresholds_and_draws_four_figures(command, monkeypatch):
    monkeypatch.setattr(compute, "spread", lambda function, items: ([(item, *function([item]))] for item in items))
    report = command("paper", "--draft", "--out", "figures", "--json").json
    for name, physical, printed, digits in (
        ("threshold", 0.073, 0.125, 3),
        ("static_threshold", 0.854, 4.163, 3),
        ("repulsive_static_threshold", -0.194, -0.238, 3),
        ("attractive_peak", 0.3299, 0.1158, 4),
    ):
        claim = report["claims"][name]
        assert (round(claim["physical"], digits), round(claim["printed"], digits)) == (physical, printed)
    epr, ours, shaped = (row["physical"] for row in report["beyond"].values())
    assert epr == pytest.approx(0.093, abs=0.001)
    assert report["claims"]["threshold"]["physical"] < ours <= 0.076
    assert np.pi / 4 < shaped / ours < 0.85  # no waveform has a fundamental above 4 / pi of its peak
    assert len([name for name in report["files"] if Path(name).read_bytes().startswith(b"\x89PNG")]) == 4
    numbers = json.loads(Path("figures/numbers.json").read_text())
    for volumes in numbers["boundaries"].values():
        assert (np.array(volumes["conditional"]) > np.array(volumes["unconditional"])).all()


def test_paper_refuses_a_file_as_its_folder_before_the_work(command, monkeypatch):
    monkeypatch.setattr(compute, "compute", lambda *_: pytest.fail("computed"))
    Path("taken").touch()
    assert command("paper", "--out", "taken").status == 2
