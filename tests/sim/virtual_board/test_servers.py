"""The virtual board against raw sockets, and against pyrpl as it is shipped."""

import socket
import struct
from contextlib import closing

import numpy as np
import pytest

from levitangle.gateware.registers import BASE
from levitangle.hardware.redpitaya.pyrpl_import import import_pyrpl
from levitangle.sim.virtual_board.fpga import Holding
from levitangle.sim.virtual_board.monitor import MonitorServer, bound_socket
from support.plain_board import MEMORY, image, plain_board


def header(command, count, address):
    return struct.pack("<cBHI", command, 0, count, address)


@pytest.fixture
def served():
    with plain_board(loaded=True) as board:
        listener = bound_socket(0)
        server = MonitorServer(listener, board.fpga, board.time, board.faults)
        with socket.create_connection(listener.getsockname(), 60) as client:
            yield board, server, client
        server.kill()


def test_a_count_of_zero_gets_no_reply(served):
    _, _, client = served
    client.sendall(header(b"c", 0, 0) + header(b"r", 0, BASE) + header(b"r", 1, BASE))
    assert client.recv(12, socket.MSG_WAITALL) == header(b"r", 1, BASE) + b"GTVL"


@pytest.mark.parametrize(
    "request_",
    [
        header(b"x", 1, BASE),
        header(b"r", 2, BASE + 0x1FFFC),
        header(b"r", 1, 0x1000),
        header(b"w", 2, MEMORY) + b"\1\0\0\0",
        header(b"r", 1, BASE)[:5],
    ],
    ids=["unknown command", "past the window", "off the bus", "short write", "short header"],
)
def test_anything_unexpected_ends_the_server(served, request_):
    board, server, client = served
    client.sendall(request_)
    client.shutdown(socket.SHUT_WR)
    assert client.recv(8) == b""
    server.join(60)
    assert not server.is_alive() and board.memory.writes == 0


def test_one_connection_in_its_life(served):
    _, server, client = served
    address = client.getpeername()
    with socket.create_connection(address, 60) as second, pytest.raises(TimeoutError):
        second.settimeout(0.2)
        second.sendall(header(b"r", 1, BASE))
        second.recv(1)
    client.close()
    server.join(60)
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(address)


def test_data_costs_simulated_time(served):
    board, _, client = served
    client.sendall(header(b"r", 25_000, MEMORY))
    with client.makefile("rb") as stream:
        assert len(stream.read(100_008)) == 100_008
    assert 100_000 / board.time.now() <= 5e6


@pytest.fixture
def stock(monkeypatch):
    """pyrpl's own `RedPitaya`, with no modules and waiting for each answer in place of its fixed sleeps."""

    def ask(shell, question=""):
        shell.channel.settimeout(60)
        shell.write(question + "\n")
        text, echo = "", question.replace("\x03", "^C") + "\r\n"
        while question and echo not in text:
            text += shell.channel.recv(4096).decode()
        return text

    module = import_pyrpl().redpitaya
    monkeypatch.setattr(module.SshShell, "ask", ask)
    monkeypatch.setattr(module, "sleep", lambda seconds: None)
    monkeypatch.setattr(module, "defaultparameters", module.defaultparameters | {"silence_env": True})

    class Bare(module.RedPitaya):
        cls_modules = ()

        def close(self):
            self.end_all()
            self.ssh.ssh.close()

    def connect(board, **options):
        host, ssh_port, port, _ = board.address
        return closing(Bare(hostname=host, sshport=ssh_port, port=port, timeout=60, **options))

    return connect


@pytest.mark.parametrize(
    ("release", "holding"),
    [("1.04", Holding.OURS), ("2.00", Holding.FOREIGN), ("2.07", Holding.FOREIGN), ("3.00", Holding.OURS)],
)
def test_stock_pyrpl_connects_and_meets_each_systems_known_quirk(stock, release, holding, tmp_path):
    """On OS 2, pyrpl's own way of loading an image fails without a word."""
    (tmp_path / "ours.bin").write_bytes(image().content)
    with plain_board(release=release) as board, stock(board, reloadfpga=True, filename=str(tmp_path / "ours.bin")) as r:
        assert (r.os_version[0], r.parameters["port"], board.fpga.holding) == (release[0], board.address.port, holding)
        r.client.socket.settimeout(60)
        assert r.client.writes(MEMORY, np.arange(5))
        assert r.client.reads(MEMORY, 5).tolist() == [0, 1, 2, 3, 4]
        assert bool(board.fpga.foreign_words) == (holding == Holding.FOREIGN)
