"""`calibrate` and `replay`, from a file to a lab file and back to the file."""

import math
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

from levitangle.controller import load_lab
from levitangle.controller.particles import BOLTZMANN
from support.recordings import DATA, real, synthetic

RATE, TWO_PI = 1e6, 2 * math.pi


@pytest.fixture
def one_channel(tmp_path):
    volts = synthetic(2, 60_000, RATE, [(4e4, 800, 0.02), (9e4, 600, 0.008)]) + 0.1
    np.savez(tmp_path / "one.npz", signal_V=volts, rate=RATE)
    return "one.npz"


def test_the_real_particle(command):
    file = real("levitated-particle-lecroy.raw")
    report = command("calibrate", file, "-o", "lab.toml", "--json").json
    assert [mode["frequency_hz"] for mode in report["modes"]] == pytest.approx([61_802, 149_831, 166_070], rel=1e-3)
    assert [mode["linewidth_hz"] for mode in report["modes"][:2]] == pytest.approx([1126, 890], rel=0.2)
    assert [spur["frequency_hz"] for spur in report["spurs"]] == pytest.approx([302e3], rel=1e-3)

    spectrum = command("replay", file, "--lab", "lab.toml", "--json").json["innovation_spectrum"]
    for mode in report["modes"]:
        band = np.argmin(np.abs(np.array(spectrum["frequency_hz"]) - mode["frequency_hz"]))
        assert spectrum["ratio"][0][band] == pytest.approx(1, abs=3 * spectrum["error"][band])


def test_the_bead_has_no_resonance(command):
    file = real("bead-in-water.npz")
    assert "--rate" in command("calibrate", file).err
    outcome = command("calibrate", file, "--rate", "78125")
    assert outcome.status == 0
    assert "no resonance" in outcome.out
    assert [path.suffix for path in Path().iterdir()] == [".png"]


def test_a_lab_file_from_nothing_whitens_its_recording(command, one_channel):
    Path("one-calibrated.png").write_text("mine")
    outcome = command("calibrate", one_channel, "--frequency", "90 kHz")
    assert Path("one-calibrated.png").read_text() == "mine"
    Path("one-calibrated-2.toml").rename("one-calibrated.toml")
    assert "mode 2 as the particle" in outcome.out
    assert "assumed" in outcome.err
    lab = load_lab("one-calibrated.toml")
    assert lab.omega0 / TWO_PI == pytest.approx(9e4, rel=2e-3)
    assert [mode.frequency / TWO_PI for mode in lab.detectors.resonances] == pytest.approx([4e4], rel=5e-3)

    assert command("replay", one_channel, "--lab", "one-calibrated.toml", "--estimate", "x.npz", "--json").json["fits"]
    with np.load("x.npz") as saved:
        frequency, density = signal.welch(saved["estimate"][:, 0], 1 / saved["sample_time"], nperseg=1024)
    assert frequency[np.argmax(density)] == pytest.approx(9e4, abs=1e3)
    wrong = command("replay", one_channel, "--lab", "one-calibrated.toml", "--set", "detectors.resonances=none")
    assert "does not fit" in wrong.out


def test_the_user_s_lab_keeps_its_comments_and_is_replaced_only_when_told(command, one_channel):
    command("init", "coulomb-pair")
    before, options = Path("lab.toml").read_text(), ["--lab", "lab.toml", "-o", "lab.toml", "--temperature", "295 K"]
    assert "--force" in command("calibrate", one_channel, *options).err
    assert "is the input" in command("calibrate", one_channel, "-o", one_channel, "--force").err
    assert Path("lab.toml").read_text() == before

    mode = command("calibrate", one_channel, *options, "--force", "--json").json["modes"][0]
    lab, mass = load_lab("lab.toml"), 1850 * 4 / 3 * math.pi * 52.4e-9**3
    assert all(line.partition("#")[2] in lab.text for line in before.splitlines())
    assert np.divide(lab.particles.frequency, TWO_PI) == pytest.approx([mode["frequency_hz"], 29.4e3])
    spread = math.sqrt(BOLTZMANN * 295 / mass) / (TWO_PI * 4e4)
    assert lab.detectors.gain[0] == pytest.approx(0.02 / spread, rel=4 * lab.detectors.gain_uncertainty[0])
    assert lab.detectors.gain[1] == pytest.approx(5e7)
    assert command("replay", one_channel, "--lab", "lab.toml", "--json").json["fits"]


@pytest.mark.parametrize("options", [[], ["--modes-only"]])
def test_a_figure_that_exists_is_kept(command, one_channel, options):
    Path("lab.png").write_text("mine")
    outcome = command("calibrate", one_channel, *options, "-o", "lab.toml")
    assert (outcome.status, "lab.png: already exists" in outcome.err) == (2, True)
    assert (Path("lab.png").read_text(), Path("lab.toml").exists()) == ("mine", False)


def test_two_channels_of_normal_modes_give_the_traps_and_the_coupling(command):
    g, first, second, gains = -0.06, 5e4, 5.2e4, np.array([1, -0.6])
    spring = 2 * g * first**2
    squares, shapes = np.linalg.eigh([[first**2 + spring, -spring], [-spring, second**2 + spring]])
    modes = [(f, 400, 0.02 * first / f * shape * gains) for f, shape in zip(np.sqrt(squares), shapes.T, strict=True)]
    np.save("two.npy", synthetic(5, 150_000, RATE, modes, 2e-5, channels=2))
    start = ["--lab", "paper-attractive", "--set", "detectors.gain=[50 mV/nm, -30 mV/nm]"]
    assert command("calibrate", "two.npy", "--rate", "1 MHz", *start, "-o", "new.toml").status == 0
    lab = load_lab("new.toml")
    assert np.divide(lab.particles.frequency, TWO_PI) == pytest.approx([first, second], rel=5e-3)
    assert lab.coupling.g0 / lab.omega0 == pytest.approx(g, rel=0.03)
    assert not lab.detectors.resonances
    assert command("replay", "two.npy", "--rate", "1 MHz", "--lab", "new.toml", "--json").json["fits"]


def test_a_record_is_replayed_with_its_outputs_and_phases(command):
    command("run", "--duration", "0.1 s", "--set", "loop.sample_time=1 us", "--out", "run")
    report = command("replay", "run", "--json").json
    assert report["fits"]
    assert "variance by phase" in [test["name"] for test in report["tests"]]
    assert not command("replay", "run", "--set", "actuators.gain=-5 aN/V", "--json").json["fits"]
    assert "sample time" in command("replay", "run", "--set", "loop.sample_time=80 ns").err
    assert "modes" in command("calibrate", "run", "--modes-only", "--json").json


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["calibrate", "absent.csv"], "cannot be read"),
        (["calibrate", "one.npz", "--rate", "fast"], "--rate"),
        (["calibrate", "one.npz", "--channels", "7"], "no channel"),
        (["calibrate", "one.npz", "--fix", "loop"], "--fix"),
        (["calibrate", "one.npz", "--temperature", "hot"], "--temperature"),
        (["calibrate", DATA / "record-v1.h5", "one.npz"], "unlike the others"),
        (["replay", "one.npz"], "give --lab"),
        (["replay", "one.npz", "--lab", "slow-trap", "--rate", "100"], "has no filter"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(command, one_channel, arguments, cause):
    outcome = command(*arguments)
    assert outcome.status == 2
    assert cause in outcome.err.splitlines()[-1]
    assert [path.name for path in Path().iterdir()] == [one_channel]
