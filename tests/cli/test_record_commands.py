"""`run --mode`, `calibrate` on records, and `certify`, as a lab would use them."""

from pathlib import Path

import numpy as np
import pytest

from levitangle.analysis.record import load_record
from levitangle.controller import design, load_lab
from levitangle.controller.mismatch import plant_lab, steady_state
from levitangle.controller.model import Model
from support.records import COARSE, repeated

SET = repeated("--set", COARSE)
# 3 to 20% off `best-attractive`, and the frequencies 3%.
HIDDEN = [
    "particles.frequency=[30.28 kHz, 28.52 kHz]",
    "particles.backaction_rate=[1.3 kHz, 1.7 kHz]",
    "coupling.g0=6.5 kHz",
    "coupling.g1=1.03 kHz",
    "coupling.phase=12 deg",
    "detectors.efficiency=[0.58, 0.45]",
    "detectors.gain=[55 mV/nm, 52 mV/nm]",
    "detectors.crosstalk=[[1, 0.05], [-0.03, 1]]",
    "actuators.gain=[12 aN/V, 8.4 aN/V]",
    "loop.delay=380 ns",
    'stray.pickup=[{harmonic = 1, amplitude = ["3 mV", "1 mV"], phase = ["20 deg", "-70 deg"]}]',
    'stray.forces=[{harmonic = 1, amplitude = ["10 aN", "-10 aN"]}]',
]


def recorded(command, folder, lab, duration, plant, *options):
    outcome = command(
        "run", lab, "--duration", duration, "-o", folder, *repeated("--plant-set", plant), *options, "--json"
    )
    assert outcome.status == 0, outcome.err
    return outcome.json


def fitted(command, *arguments):
    outcome = command("calibrate", *arguments, "--json")
    assert outcome.status == 0, outcome.err
    return outcome.json, {one["name"]: one for one in outcome.json["parameters"]}


def assert_found(parameters, name, true, precision):
    assert abs(parameters[name]["value"] - true) < 4 * parameters[name]["error"] < 4 * precision * abs(true), name


def test_certify_finds_the_entanglement_in_a_second_of_best_attractive(command):
    true = recorded(command, "run", "best-attractive", 1, [])["measured"]["unconditional"]
    outcome = command("certify", "run/record.h5", "--json")
    assert (outcome.status, outcome.json["verdict"]) == (0, "entangled")
    for key in ("mean", "peak"):
        assert abs(outcome.json[key]["value"] - true[key]) < 3 * outcome.json[key]["error"]
    assert "NO uncertainty" in outcome.json["notes"][0]
    assert Path("run/certificate.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.slow
def test_certify_finds_it_in_the_virtual_red_pitayas_capture(command):
    recorded(command, "run", "best-attractive", 1, [], "--backend", "redpitaya", "--virtual")
    outcome = command("certify", "run")
    assert outcome.status == 0
    assert "entangled: " in outcome.out


def test_a_wrong_model_is_rejected_with_its_reason_and_no_number(command):
    recorded(command, "run", "best-attractive", 0.05, ["detectors.efficiency=0.4"], *SET)
    outcome = command("certify", "run", "-o", "why.png")
    assert outcome.status == 1
    assert "model rejected: the noise level test fails" in outcome.out
    assert "at least" not in outcome.out
    assert Path("why.png").exists()
    assert command("certify", "run", "-o", "run/record.h5").status == 2


def test_a_probe_finds_gains_signs_and_delay_and_the_input_is_kept(command):
    plant = ["particles.frequency=[30.28 kHz, 28.52 kHz]", "loop.delay=600 ns"]
    plant += ["actuators.gain=[-12 aN/V, 9 aN/V]", "detectors.gain=[50 mV/nm, -50 mV/nm]"]
    Path("lab.toml").write_text(text := load_lab("best-attractive", COARSE).text + "# mine\n")
    recorded(command, "probe", "lab.toml", 0.15, plant, "--mode", "probe")
    assert load_record("probe/record.h5").mode == "probe"
    Path("kept.png").write_text("mine")
    assert "kept.png: already exists" in command("calibrate", "probe", "-o", "kept.toml").err
    for refused in (["-o", "lab.toml"], ["--fix", "nothing"], ["--temperature", "warm"], ["--gain-uncertainty", "2"]):
        assert command("calibrate", "probe", "--lab", "lab.toml", *refused).status == 2
    assert command("certify", "probe").status == 2

    report, found = fitted(
        command, "probe", "--lab", "lab.toml", "--gain-uncertainty", "2 %", "--fix", "detectors.offset"
    )
    assert_found(found, "particles.frequency.1", 2 * np.pi * 30280, 0.005)
    assert_found(found, "actuators.gain.1", -12e-18, 0.02)
    assert_found(found, "actuators.gain.2", 9e-18, 0.02)
    assert_found(found, "detectors.gain.ratio", -1, 0.01)
    assert_found(found, "loop.delay", 600e-9, 0.1)
    assert found["detectors.offset.1"]["status"] == "held"
    assert sum("opposite sign" in warning for warning in report["warnings"]) == 2
    assert len(report["modes"]) == 2
    assert report["notes"][-1].endswith("Next: levitangle optimize lab-calibrated.toml")
    new = load_lab("lab-calibrated.toml")
    assert new.loop.external_delay == pytest.approx(new.loop.delay - 320e-9, rel=1e-3)
    assert found["detectors.efficiency.1"]["value"] == pytest.approx(new.detectors.efficiency[0], rel=1e-4)
    assert new.detectors.gain_uncertainty == (0.02, 0.02)
    assert "# mine" in new.text
    assert (Path("lab.toml").read_text(), Path("kept.png").read_text()) == (text, "mine")


@pytest.mark.slow
def test_the_whole_path_on_a_hidden_plant(command):
    start = [*COARSE, "coupling.frequency=resonance"]
    recorded(command, "probe", "best-attractive", 0.5, HIDDEN, "--mode", "probe", *repeated("--set", start))
    fitted(command, "probe", "-o", "first.toml")
    recorded(command, "first", "first.toml", 0.5, HIDDEN)
    report, found = fitted(command, "first", "probe", "-o", "second.toml")
    assert_found(found, "coupling.g1", 2 * np.pi * 1030, 0.03)
    assert_found(found, "coupling.phase", np.radians(12), 0.2)
    assert "stray.forces.1.cos.common" in report["not_fixed"]

    best = design(load_lab("best-attractive", start + HIDDEN)).predicted.unconditional.mean
    tables = design(load_lab("second.toml"))
    reached = steady_state(Model(plant_lab(tables.lab, HIDDEN)), tables.periodic).unconditional.mean
    assert reached == pytest.approx(best, abs=0.02)
    measured = recorded(command, "second", "second.toml", 2, HIDDEN)["measured"]["unconditional"]
    assert measured["mean"] == pytest.approx(reached, abs=3.5 * measured["mean_error"])
    print(f"true parameters {best:.4f}, calibrated {reached:.4f}, run {measured}")


@pytest.mark.slow
def test_equipartition_gives_the_length_scale(command):
    gas = ["particles.thermal_rate=none", "particles.damping=600 Hz", "gas.temperature=1 K"]
    lab = repeated("--set", ["loop.sample_time=2 us", "detectors.gain=2 mV/nm", "actuators.gain=300 aN/V", *gas])
    plant = ["detectors.gain=2.4 mV/nm", "particles.damping=800 Hz"]
    recorded(command, "warm", "paper-attractive", 0.6, plant, "--mode", "probe", *lab)
    report, found = fitted(command, "warm", "--temperature", "1 K +- 20 mK", "-o", "new.toml")
    gain, error = np.prod(load_lab("new.toml").detectors.gain) ** 0.5, report["gain_uncertainty"][0]
    assert 0.01 < error < 0.04
    assert gain == pytest.approx(2.4e6, rel=3 * error)
    assert_found(found, "particles.damping.1", 2 * np.pi * 800, 0.1)


@pytest.mark.slow
def test_a_cooling_record_shows_a_stray_resonance_but_no_temperature(command):
    stray = ['detectors.resonances=[{frequency = "118 kHz", linewidth = "500 Hz", rms = ["5 mV", "-2 mV"]}]']
    recorded(command, "cold", "best-attractive", 0.3, stray, "--mode", "cooling", *SET)
    report, found = fitted(command, "cold", "-o", "new.toml")
    assert_found(found, "detectors.resonances.1.frequency", 2 * np.pi * 118e3, 0.002)
    assert len(load_lab("new.toml").detectors.resonances) == 1
    assert report["p_values"][0] > 1e-3
    assert "loop.delay" in report["not_fixed"]
    outcome = command("calibrate", "cold", "--lab", "new.toml", "--temperature", "300 K")
    assert (outcome.status, "higher pressure" in outcome.err) == (2, True)
