"""The server on the simulator, through its client and through bare sockets."""

import json
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import islice

import pytest
import zmq

from levitangle.controller.errors import InputError, LevitangleError
from levitangle.hardware import Client, DeviceError, Supervisor
from levitangle.hardware.live import server
from levitangle.hardware.live.client import NoServerError
from levitangle.hardware.live.keys import Keys, make_keys, read_key
from levitangle.hardware.live.network import Network
from levitangle.sim.device import SimulatedBench, SimulatedDevice, simulated_rig
from support.designs import designed
from support.live import ERRORS, kill_a_client, raw_socket, send_rubbish, served, until


@pytest.fixture
def live(tmp_path):
    with served(designed(), tmp_path / "data") as running:
        yield running
    assert running.error is None


def test_commands_return_in_their_state_and_are_safe_to_repeat(live):
    client = live.client
    for command, state in ((client.cool, "cooling"), (client.entangle, "entangling"), (client.stop, "idle")):
        first, second = command(), command()
        assert first["state"] == second["state"] == state
        assert first["stretch"] == second["stretch"]


def test_the_inferred_state_is_the_predicted_one_before_and_after_retuning(live):
    live.client.entangle()
    for changes in ((), ("coupling.frequency=2.7 Omega0",)):
        expected = designed("paper-attractive", *changes)
        status = live.client.load(changes)
        assert (status["state"], status["checksum"]) == ("entangling", expected.checksum)
        found = live.client.measure(0.05)
        assert found["mean_error"] < 0.005  # the two predictions are 0.037 apart
        assert found["mean"] == pytest.approx(expected.predicted.unconditional.mean, abs=ERRORS * found["mean_error"])
    with pytest.raises(InputError, match="cannot change while the loop runs"):
        live.client.load({"loop.delay": "384 ns"})
    with pytest.raises(InputError, match="efort"):
        live.client.load({"regulator.efort": 1})
    assert live.client.status()["checksum"] == expected.checksum


def test_a_trip_is_explained_and_must_be_cleared(live):
    client = live.client
    client.entangle()
    client.inject("blocked-detector", 2)
    assert "detector 2 fell far below" in until(lambda: client.status()["reasons"])[0]
    with pytest.raises(LevitangleError, match="tripped, and the loop is cooling"):
        client.entangle()
    with pytest.raises(LevitangleError, match="the loop is tripped"):
        client.measure(1)
    client.cool()
    with pytest.raises(LevitangleError, match="not started: detector 2"):
        client.entangle(timeout=1e-3)
    client.inject("none")
    assert client.entangle()["state"] == "entangling"


def test_stop_overtakes_a_design_and_ends_a_wait_for_cold_particles(live, monkeypatch):
    designing, finish = threading.Event(), threading.Event()
    monkeypatch.setattr(server, "design", lambda lab: designing.set() or (finish.wait(60) and designed()))
    live.client.inject("blocked-detector")
    with ThreadPoolExecutor() as pool:
        load, entangle = pool.submit(live.client.load), pool.submit(live.client.entangle, 3600)
        until(lambda: designing.is_set() and live.client.status()["starting"])
        assert live.client.stop()["state"] == "idle"
        assert "a later command came first" in str(entangle.exception())
        assert not load.done()
        finish.set()
        assert load.result()["state"] == "idle"


def test_stop_cuts_a_burst_short_and_cancels_what_it_overtakes(live):
    wait, paused, resume = live.device.wait, threading.Event(), threading.Event()
    burst, bursts = live.device._burst, []

    def pausing(seconds):
        if bursts == ["begun"]:
            paused.set()
            resume.wait(60)
            seconds = min(seconds, 1e-5)
        wait(seconds)

    def watched(*arguments):
        bursts.append("begun")
        result = burst(*arguments)
        bursts.append("whole")
        return result

    live.device.wait, live.device._burst = pausing, watched
    assert paused.wait(60)
    with raw_socket(live.port) as dealer:
        for number, command in enumerate(("entangle", "stop", "status")):
            dealer.send_json({"id": number, "command": command})
        replies = {reply["id"]: reply for reply in (dealer.recv_json(), dealer.recv_json())}
        assert "a later stop came first" in replies[0]["error"]
        assert replies[2]["status"]["state"] == "idle"  # answered while the device is busy
        resume.set()
        assert dealer.recv_json()["status"]["state"] == "idle"
    assert bursts[:2] != ["begun", "whole"]


@pytest.mark.parametrize("count", [200, pytest.param(10_000, marks=pytest.mark.slow)])
def test_rubbish_a_stalled_subscriber_and_a_killed_client_change_nothing(live, count):
    before = live.client.entangle()
    with raw_socket(before["telemetry_port"], zmq.SUB, rcvhwm=1, rcvbuf=1024, subscribe=b""):
        kill_a_client(live.port, {"command": "load"})
        assert send_rubbish(live.port, count) == count
        first, second = islice(live.client.telemetry(), 2)
    assert (second["number"] - first["number"], second["missed"]) == (1, 0)
    assert (second["status"]["state"], second["status"]["stretch"]) == ("entangling", before["stretch"])
    assert live.client.stop()["state"] == "idle"


def test_a_req_socket_works_but_text_that_a_browser_could_send_does_not(live):
    with raw_socket(live.port, zmq.REQ) as request:
        request.send_json({"command": "cool", "id": 3})
        assert request.recv_json()["id"] == 3
    command = json.dumps({"command": "stop"}).encode()
    with socket.create_connection(("127.0.0.1", live.port), 30) as plain, suppress(ConnectionError):
        plain.sendall(b"POST /".ljust(81, b"a") + bytes([len(command) + 1, 0]) + command)  # ZeroMQ's first wire format
        while received := plain.recv(4096):
            assert b"status" not in received
    assert live.client.status()["state"] == "cooling"


def test_clients_name_only_files_in_the_data_folder(live, tmp_path):
    other = designed("paper-attractive", "coupling.frequency=2.7 Omega0")
    for path in ("outside.h5", "data/inside.h5"):
        other.save(tmp_path / path)
    (tmp_path / "data" / "link.h5").symlink_to(tmp_path / "outside.h5")
    for name in ("../outside.h5", str(tmp_path / "outside.h5"), "..\\outside.h5", "link.h5", "..", "", "C:x"):
        for command in (lambda name: live.client.load(file=name), live.client.record):
            with pytest.raises(InputError, match="no plain name"):
                command(name)
    assert live.client.load(file="inside.h5")["checksum"] == other.checksum
    with pytest.raises(InputError, match="copy it into"):
        live.client.load(file="lab.toml")
    with pytest.raises(InputError, match="cannot be made"):
        live.client.record("inside.h5")


def test_only_a_listed_key_gets_in(tmp_path):
    own, known, unknown = (make_keys(tmp_path / name) for name in ("server", "known", "unknown"))
    keys = Keys(read_key(own[1], secret=True), [read_key(known[0])])
    with served(designed(), tmp_path, keys=keys) as live:
        friend = Client(live.port, key=known[1], server_key=own[0])
        assert friend.cool()["state"] == next(friend.telemetry())["status"]["state"] == "cooling"
        for kind, port in ((zmq.DEALER, live.port), (zmq.SUB, friend.status()["telemetry_port"])):
            for offered in ({}, {"key": unknown[1], "server_key": own[0]}, {"key": known[1], "server_key": known[0]}):
                stranger = Client(port, **offered)
                with pytest.raises(NoServerError, match="refused this client"), stranger._connection(kind, port):
                    pass
        with pytest.raises(NoServerError, match="refused this client"):
            Client(live.port, key=unknown[1], server_key=own[0]).stop()
        assert friend.status()["state"] == "cooling"


def test_another_address_needs_keys_and_a_port_has_one_server(live):
    for attempt in (lambda: Network("127.0.0.2", 0, None), lambda: Client(live.port, "127.0.0.2")):
        with pytest.raises(InputError, match="needs keys"):
            attempt()
    with pytest.raises(InputError, match="cannot listen"):
        Network("127.0.0.1", live.port, None)


def test_the_end_parks_the_modulation_and_a_new_server_takes_over(tmp_path):
    with simulated_rig(1) as rig:
        with served(designed(), tmp_path, rig=rig) as live:
            live.client.entangle()
        assert rig.device.status().state == "cooling"
        Supervisor(rig.device).entangle()
        with served(designed("paper-attractive", "coupling.frequency=2.7 Omega0"), tmp_path, rig=rig) as live:
            assert live.client.status()["state"] == "entangling"
            assert not live.client.cool()["steady"]  # the cooling gains are still the first server's
            live.client.stop()
            assert live.client.cool()["steady"]


def test_a_dead_device_ends_the_server_and_the_client_hears_why(tmp_path):
    def dead(*_):
        raise DeviceError("the link is down")

    with served(designed(), tmp_path) as live:
        live.device._command = dead
        with pytest.raises(LevitangleError, match="the link is down"):
            live.client.cool()
        live.thread.join(60)
        assert isinstance(live.error, DeviceError)


def test_a_client_says_when_there_is_no_server():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(NoServerError, match="no server at"):
            Client(unused.getsockname()[1], wait=0.1).status()


def test_a_client_waits_for_a_server_that_is_there_but_busy(live, monkeypatch):
    admit = Network._admit
    monkeypatch.setattr(Network, "_admit", lambda network: time.sleep(3.1) or admit(network))
    assert Client(live.port, wait=3).stop()["state"] == "idle"


def test_a_bug_in_the_server_is_answered(live, monkeypatch):
    monkeypatch.setattr(server, "inside", lambda *_: 1 / 0)
    with pytest.raises(LevitangleError, match="failed with ZeroDivisionError"):
        live.client.record("day")


def test_a_simulation_never_runs_ahead_of_the_wall_clock(tmp_path):
    tables = designed("slow-trap")
    with served(tables, tmp_path, share=1) as live:
        live.client.cool()
        began, first = time.monotonic(), live.client.status()
        until(lambda: (live.client.status()["sample"] - first["sample"]) * tables.sample_time > 1.3)
        assert time.monotonic() - began + first["age"] > 1  # a burst takes up to 0.3 s at once


class OnTheWallClock(SimulatedDevice):
    """Runs by itself, as real hardware does."""

    origin = None

    def status(self):
        self.origin = self.origin or time.monotonic()
        super().wait(max(0.0, time.monotonic() - self.origin - self.now()))
        return super().status()

    def wait(self, seconds):
        time.sleep(seconds)
        self.status()


def test_a_real_device_is_recorded_without_being_stepped_and_takes_no_faults(tmp_path):
    with served(designed("slow-trap"), tmp_path, rig=(OnTheWallClock(SimulatedBench(1)), None), share=None) as live:
        assert not live.client.entangle()["emulated"]
        live.client.record()
        until(lambda: live.client.status()["recording"]["seconds"] > 0.5)
        assert live.client.stop_recording()["recording"]["gaps"] == 0
        with pytest.raises(InputError, match="only into emulated particles"):
            live.client.inject("clipping")
