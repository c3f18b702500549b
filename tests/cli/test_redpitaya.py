"""The commands, on the path that a real board takes: a lab file names a host, and the host sleeps by its own clock."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from levitangle.analysis.record import load_record
from levitangle.controller import design, load_lab
from levitangle.gateware.core.driver import Driver
from levitangle.hardware import Supervisor
from levitangle.hardware.redpitaya import RedPitaya, open_redpitaya
from levitangle.hardware.redpitaya.opening import review_lab
from levitangle.sim.redpitaya_bench import add_particles
from levitangle.sim.virtual_board import VirtualBoards
from levitangle.sim.virtual_board.fpga import virtual_image

BOARD = 'generation = 1\njumpers = "LV"\nload = "50 Ohm"\ntimeout = "60 s"\n'


def write_lab(ssh_port, port, keys=BOARD):
    section = f'[redpitaya]\nhost = "127.0.0.1"\nssh_port = {ssh_port}\nport = {port}\nimage = "ours.bin"\n{keys}'
    Path("lab.toml").write_text(load_lab("paper-attractive").text + section)


def test_run_is_all_that_a_lab_needs(command, monkeypatch):
    monkeypatch.setenv("REDPITAYA_PASSWORD", "s3cret-pw")
    with VirtualBoards(2, password="s3cret-pw") as rack:
        write_lab(*rack.boards[0].address[1:3])
        Path("ours.bin").write_bytes(rack.image.content)
        particles = add_particles(rack, load_lab("lab.toml"))
        run = command("run", "lab.toml", "--backend", "redpitaya", "--duration", "10 ms", "--out", "out", "--json")
        assert run.status == 0 and "outputs may jump" in run.err and "measured" not in run.json
        assert load_record("out/record.h5").backend == "redpitaya"
        assert len(load_record("out/record.h5").moments.count) == 8 and "this run lasted" in run.err  # the fewest
        assert not any(b"s3cret" in path.read_bytes() for path in Path("out").iterdir())
        assert "s3cret" not in run.out + run.err

        particles.peak()
        assert command("redpitaya", "status", "lab.toml", "--json").json["state"] == "cooling"
        assert command("redpitaya", "cool", "lab.toml", "--json").json["state"] == "cooling"
        for refused in (["redpitaya", "loopback", "lab.toml"], ["hil", "lab.toml", "--backend", "redpitaya"]):
            assert "may be holding particles" in command(*refused).err
        assert command("redpitaya", "load", "lab.toml", "--json").json["state"] == "cooling"
        assert particles.peak() < 25 and rack.boards[0].fpga.loads == 1
        assert command("redpitaya", "load", "lab.toml", "--force", "--json").json["tables"] == "none"


def test_a_board_left_entangling_is_parked_for_other_tables_and_released_without_an_image(command, monkeypatch):
    monkeypatch.delenv("REDPITAYA_PASSWORD", raising=False)
    with VirtualBoards(2) as rack:
        write_lab(*rack.boards[0].address[1:3])
        Path("ours.bin").write_bytes(rack.image.content)
        release, fpga = ("release", "lab.toml", "--backend", "redpitaya", "--json"), rack.boards[0].fpga
        assert "does not run levitangle's image" in command(*release).err and fpga.loads == 0

        with open_redpitaya(load_lab("lab.toml"), warn=lambda _: None) as device:
            device.load(design(load_lab("lab.toml")))
            add_particles(rack, load_lab("lab.toml"))
            Supervisor(device).entangle()  # outside a `with`, as if its host were killed
        found = []

        def look(*_):
            found.append(Driver(fpga).status().mode.name)
            raise KeyboardInterrupt

        monkeypatch.setattr(RedPitaya, "_load", look)
        outcome = command("run", "lab.toml", "--backend", "redpitaya", "--set", "regulator.effort=10")
        assert found == ["COOLING"] and "keeps its cooling gains" in outcome.err

        Path("ours.bin").write_bytes(virtual_image("xc7z010", 1))  # which any other command would load when idle
        assert [command(*release).json["was"] for _ in range(2)] == ["cooling", "idle"] and fpga.loads == 1


def test_two_modulations_get_a_warning(command, monkeypatch):
    def stop(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("levitangle.hardware.redpitaya.opening.board_of", stop)
    monkeypatch.setattr("levitangle.cli.redpitaya._virtual_rack", stop)
    write_lab(1, 1)
    Path("ours.bin").write_bytes(virtual_image("xc7z010", 1))
    pumped = "trap_modulation.amplitude=0.01 Omega0", "trap_modulation.ratio=1"
    for virtual in ([], ["--virtual"]):
        outcome = command("run", "lab.toml", "--backend", "redpitaya", *virtual, *(f"--set={key}" for key in pumped))
        assert outcome.err.count("one drive output") == 1
    for one_drive in ([], [*pumped, "coupling.g1=0 Omega0"]):
        review_lab(load_lab("lab.toml", one_drive), pytest.fail)


def test_virtual_without_a_back_end_gets_a_warning(command):
    assert "--virtual does nothing with --backend sim" in command("run", "no-such-lab", "--virtual").err


def test_the_server_runs_on_its_own(command, monkeypatch):
    monkeypatch.delenv("REDPITAYA_PASSWORD", raising=False)
    arguments = ["redpitaya", "virtual", "--os", "1.04", "--chip", "xc7z020", "--write-image", "ours.bin", "--json"]
    with subprocess.Popen([sys.executable, "-m", "levitangle.cli", *arguments], stdout=subprocess.PIPE) as server:
        try:
            address = json.loads(server.stdout.readline())
            write_lab(address["ssh_port"], address["port"])
            assert "does not run levitangle's image" in command("redpitaya", "status", "lab.toml").err
            report = command("redpitaya", "load", "lab.toml", "--json").json
            assert (report["chip"], report["linux"], report["state"]) == ("xc7z020", "1.07", "idle")
            assert command(*arguments).status == 2  # the file exists now
        finally:
            server.kill()


def test_the_loopback_prints_keys_for_the_lab_file(command):
    truth = "--plant-set", "redpitaya.converter_delay=136 ns"
    outcome = command("redpitaya", "loopback", "paper-attractive", "--virtual", *truth)
    assert outcome.status == 0 and 'converter_delay = "136.0 ns"' in outcome.out


@pytest.mark.parametrize(
    ("arguments", "problem"),
    [
        ([], "redpitaya.host: is missing"),
        (["--host", ""], "redpitaya.host: must be a name"),
        (["--host", "_FAKE_"], "redpitaya.host: must be a name"),
        (["--host", "root:s3cret@127.0.0.1"], "redpitaya.host: must be a name"),
        (["--host", "127.0.0.1"], "redpitaya.generation: is missing"),
        (["--host", "127.0.0.1", "--set", "redpitaya.generation=2"], "redpitaya.jumpers: is missing"),
        (["--host", "127.0.0.1", "--virtual"], "for a real board"),
        (["--set", "redpitaya.password=s3cret"], "redpitaya.password: unknown key"),
        (["--rtl"], "need --virtual"),
        (["--virtual", "--set", "loop.sample_time=99 ns"], 'the nearest is "96 ns"'),
    ],
)
def test_bad_input_is_refused_before_any_connection(command, monkeypatch, arguments, problem):
    monkeypatch.setenv("REDPITAYA_HOSTNAME", "127.0.0.1")  # which pyrpl would take for a host
    monkeypatch.setattr("levitangle.hardware.redpitaya.board.Shell", lambda *_: pytest.fail("it connected"))
    outcome = command("run", "--backend", "redpitaya", *arguments)
    assert outcome.status == 2 and problem in outcome.err and "s3cret" not in outcome.err
