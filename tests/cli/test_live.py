"""`serve`, `ctl` and `keygen` as a user runs them, and the example script."""

import json
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from levitangle.analysis import load_record
from levitangle.cli import devices, redpitaya
from levitangle.controller import design, load_lab
from levitangle.hardware import Client
from support.designs import designed
from support.live import ERRORS, served, serving, unreported_samples, until

EXAMPLE = Path(__file__).parents[2] / "examples" / "scan_drive_frequency.py"


def test_a_session_from_the_command_line(command, tmp_path):
    for name in ("server", "allowed/laptop"):
        assert Path(command("keygen", name, "--json").json["public"]) == Path(f"{name}.key")
    assert command("keygen", "server").status == 2
    keys = "--key", "allowed/laptop.key_secret", "--server-key", "server.key"
    options = "--key", "server.key_secret", "--allow", "allowed", "--cpu", "0.3"
    with serving(tmp_path / "data", *options) as (process, port):

        def ctl(*arguments):
            return command("ctl", *arguments, "--port", port, *keys)

        assert "refused this client" in command("ctl", "stop", "--port", port).err
        for action, state in (("status", "idle"), ("cool", "cooling"), ("stop", "idle"), ("entangle", "entangling")):
            assert ctl(action, "--json").json["state"] == state
        assert "recording into" in ctl("record", "night").out
        assert ctl("load", "--set", "regulator.effort=1").out.startswith("entangling: paper-attractive on sim")
        for wrong in (("inject",), ("stop", "now"), ("inject", "flood"), ("entangle", "--timeout", "-1")):
            refused = ctl(*wrong)
            assert (refused.status, refused.err.count("\n")) == (2, 1)
    if sys.platform != "win32":  # where a process is simply killed
        assert (tmp_path / "server.key_secret").stat().st_mode & 0o077 == 0
        last = load_record(max((tmp_path / "data" / "night").glob("0*.h5")))
        assert (process.returncode, [event.text for event in last.events[-2:]]) == (
            0,
            ["cooling", "the server was ended"],
        )


def test_the_emergency_command_loads_nothing_slow(tmp_path):
    script = "import sys; from levitangle.cli import main; main(sys.argv[1:]); print(*sys.modules, file=sys.stderr)"
    with served(designed(), tmp_path) as running:
        running.client.cool()
        arguments = "ctl", "stop", "--json", "--port", str(running.port)
        ctl = subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True, text=True, check=True)
    assert json.loads(ctl.stdout)["state"] == "idle"
    assert not {"numpy", "numba", "pint", "asyncio", "levitangle.hardware.live.requests"} & set(ctl.stderr.split())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--bind", "127.0.0.2"], "needs keys"),
        (["--key", "x"], "go together"),
        (["--key", "x", "--allow", "."], "holds no .key file"),
        (["--cpu", "nan"], "between 0.01 and 1"),
        (["--plant-set", "detectors.efficency=1"], "efficency"),
    ],
)
def test_serve_refuses(command, options, message):
    refused = command("serve", "--port", 0, *options)
    assert (refused.status, message in refused.err) == (2, True)


@pytest.mark.slow
def test_certify_and_calibrate_read_a_recording_while_it_grows(command, tmp_path):
    """The data depend on thread timing, and a right model is rejected up to once in 100. So there are three tries."""
    with served(designed(), tmp_path) as running:
        for _ in range(3):
            running.server._operator.pace._share = 0.5
            running.client.stop_recording()
            running.client.cool()
            folder = running.client.record()["recording"]["folder"]
            running.client.entangle()
            until(lambda: running.client.status()["recording"]["seconds"] > 0.3, 300)
            running.server._operator.pace._share = 0.02
            verdict = command("certify", folder, "--json")
            if verdict.json["verdict"] != "model rejected":
                break
        assert verdict.json["verdict"] in ("entangled", "not shown")
        assert verdict.json["mean"]["value"] == pytest.approx(0.145, abs=4 * verdict.json["mean"]["error"])
        assert "only 0002-entangling.h5 is used" in verdict.err
        assert len(command("calibrate", running.client.status()["recording"]["file"], "--json").json["modes"]) == 2


def test_the_example_scans_the_drive_on_a_virtual_red_pitaya(tmp_path, monkeypatch, capsys):
    pytest.importorskip("paramiko")
    lab, frequencies = load_lab("paper-attractive"), (2.74, 2.7)
    connection = devices.Connection(True, {"redpitaya": redpitaya.Options()})
    with (
        devices.opened("redpitaya", lab, connection) as rig,
        served(design(rig.device.fit(lab)), tmp_path, rig=rig, share=1) as running,
    ):
        monkeypatch.setattr(sys, "argv", [*map(str, ("scan", *frequencies, "--port", running.port, "--seconds", 0))])
        runpy.run_path(str(EXAMPLE))
        assert running.client.status()["state"] == "cooling"
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[1:3]]
    for _, mean, _, error, predicted in rows:
        assert float(mean) == pytest.approx(float(predicted), abs=ERRORS * float(error) + 1e-4)
    assert float(rows[1][1]) - float(rows[0][1]) > 0.02
    records = [load_record(path) for path in sorted(tmp_path.glob("recording-1/*.h5"))]
    drives = [one.tables.lab.coupling.frequency / one.tables.omega0 for one in records if one.mode == "entangling"]
    assert (drives, unreported_samples(records)) == (pytest.approx(frequencies), 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lab", "backend", "driver"), [("slow-trap", "nidaq", "nidaqmx"), ("paper-attractive", "redpitaya", "paramiko")]
)
def test_serve_runs_a_virtual_device(tmp_path, lab, backend, driver):
    pytest.importorskip(driver)
    with serving(tmp_path, lab, "--backend", backend, "--virtual", "--record") as (_, port):
        client = Client(port)
        assert client.entangle()["backend"] == backend
        until(lambda: client.status()["recording"]["seconds"])
        client.inject("blocked-detector")
        assert "detector 1 fell" in until(lambda: client.status()["reasons"])[0]
        assert client.stop()["state"] == "idle"
    assert unreported_samples([load_record(path) for path in tmp_path.glob("*/0*.h5")]) == 0
