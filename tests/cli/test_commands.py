"""`init`, `design`, `export` and `run`, as a user meets them."""

import json
import math
import re
import subprocess
import sys
from pathlib import Path

import pytest
from matplotlib.image import imread
from scipy.constants import hbar

from levitangle.analysis import load_record
from levitangle.controller import load_lab, load_tables


def test_from_init_to_export(command):
    assert command("init", "coulomb-pair", "--set", "detectors.efficiency=0.6").status == 0
    assert load_lab("lab.toml").detectors.efficiency == (0.6, 0.6)
    report = command("design", "lab.toml", "-o", "gains.h5", "--json").json
    assert report["predicted"]["unconditional"]["mean"] == load_tables("gains.h5").predicted.unconditional.mean
    assert report["ideal"]["conditional"]["mean"] > report["ideal"]["unconditional"]["mean"] > 0
    assert max(report["ideal"]["filter"]["multipliers"]) < 1
    for kind in ("csv", "npz", "mat"):
        assert command("export", "gains.h5", "--format", kind, "--json").json["files"][0] == f"gains.{kind}"
        assert Path(f"gains.{kind}").stat().st_size > 10_000
    assert "end the name in .npz" in command("export", "gains.h5", "--format", "npz", "-o", "gains.mat").err


def test_design_gives_the_signals_in_the_labs_units(command):
    text = command("design", "paper-attractive").out
    assert f"g swings from +0.140 to +0.260 Omega0. The modulation repeats at {2.74 * 29400:.0f} Hz." in text
    newtons = 0.513 * 2 * math.pi * 29400 * math.sqrt(hbar * 1.115e-18 * 2 * math.pi * 29400)
    volts = re.search(r"carry (\S+) V and (\S+) V rms", text).groups()
    assert list(map(float, volts)) == pytest.approx([newtons / 5e-18] * 2, rel=0.01)
    assert "g is +0.200 Omega0.\n" in command("design", "paper-attractive", "--set", "coupling.g1=0").out


def test_run_prints_predicted_beside_measured_and_never_replaces_an_earlier_run(command):
    text = command("run", "--duration", "30 ms").out
    report = command("run", "--duration", "0.03", "--json").json
    measured = report["measured"]["unconditional"]
    assert f"{measured['mean']:+.4f} +- {measured['mean_error']:.4f}" in text
    assert "predicted (as built)      +0.1450" in text
    assert json.loads(Path("run-2/summary.json").read_text()) == report
    assert load_record("run-1/record.h5").tables.checksum == report["checksum"]
    assert imread("run-1/figure.png").std() > 0.05


def test_plant_set_leaves_the_design_alone(command):
    report = command("run", "--duration", "0.1", "--plant-set", "detectors.efficiency=0.1", "--json").json
    assert report["predicted"]["unconditional"]["mean"] == pytest.approx(0.145, abs=1e-3)
    assert report["measured"]["unconditional"]["mean"] < -0.2


def test_lost_particles_are_a_fault_that_leaves_an_earlier_record_whole(command):
    Path("record.h5").write_text("earlier")
    outcome = command("run", "--duration", "0.05", "--plant-set", "detectors.gain=-50 mV/nm", "--out", ".", "--json")
    assert Path("record.h5").read_text() == "earlier"
    assert load_record("record-unfinished.h5").backend == "sim" and "record-unfinished.h5" in outcome.err
    assert (outcome.status, "particles were lost" in outcome.json["error"]) == (1, True)


def test_design_reports_warnings_and_tolerances(command):
    changes = "--set", "loop.sample_time=1 us", "--set", "actuators.limit=0.2 V"
    outcome = command("design", "paper-repulsive", *changes, "--tolerances", "--json")
    assert "warning: output 1 would clip" in outcome.err
    g0 = outcome.json["tolerances"]["g0"]
    assert g0["mean"] is None
    assert g0["peak"][0] < 0 < g0["peak"][1]
    assert imread("paper-repulsive-gains-tolerances.png").std() > 0.05


def test_a_labs_name_stays_text(command):
    Path("[red] $x_{ µ.toml").write_text(load_lab("paper-attractive").text)
    outcome = command("run", "[red] $x_{ µ.toml", "--duration", "5 ms")
    assert (outcome.status, outcome.out.startswith("[red] $x_{ µ: 4 states")) == (0, True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("design", "paper-attractive", "--set", "loop.delay=320"), "loop.delay: 320 has no unit"),
        (("design", "paper-attractive", "--set", "loop.delay=320 ms"), "loop.delay"),
        (("design", "paper-attractive", "--set", "loop.dely=1 ns"), "did you mean loop.delay"),
        (("design", "missing.toml"), "no such file or preset"),
        (("design", "lab.toml", "-o", "lab.toml"), "is the input"),
        (("design", "lab.toml", "-o", "lab.toml/gains.h5"), "cannot be written"),
        (("design",), "Missing argument"),
        (("init",), "already exists.*--force"),
        (("init", "mine.toml"), "use -o mine.toml"),
        (("design", "paper-attractive", "-o", "lab.toml"), "end the name in .h5"),
        (("export", "lab.toml", "--format", "csv"), "is a lab file.*levitangle design"),
        (("export", "lab.toml", "--format", "xls"), "'xls' is not one of"),
        (("run", "--duration", "soon"), "--duration"),
        (("run", "--duration", "1 year"), "duration: must lie between"),
        (("run", "--plant-set", "detectors.efficiency=50"), "detectors.efficiency"),
    ],
)
def test_bad_input_gets_one_line_and_loses_nothing(command, arguments, message):
    text = load_lab("paper-attractive").text + "# mine\n"
    Path("lab.toml").write_text(text)
    outcome = command(*arguments)
    assert (outcome.status, outcome.out) == (2, "")
    assert re.fullmatch(f"error: .*{message}.*\n", outcome.err)
    assert [(path.name, path.read_text()) for path in Path().iterdir()] == [("lab.toml", text)]


def test_help_imports_no_numerical_package():
    script = "import sys; from levitangle.cli import main; main(['--help']); print(sorted(sys.modules))"
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "Close the loop" in printed
    assert not any(f"'{name}'" in printed for name in ("numpy", "numba", "pint", "matplotlib", "amaranth"))
