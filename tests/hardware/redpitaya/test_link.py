"""Each way in which pyrpl's client loses, repeats or mangles data must work here, or raise."""

import _thread
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing, suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from levitangle.controller.errors import InputError
from levitangle.hardware.redpitaya.link import Link, LinkError
from levitangle.hardware.redpitaya.pyrpl_import import import_pyrpl
from levitangle.sim.virtual_board.monitor import LinkFault, MonitorServer, bound_socket
from support.plain_board import MEMORY, plain_board

TIMEOUT, PATIENCE = 0.2, 60  # for a link that is to fail, and for one that is not


def link_to(board, timeout=PATIENCE):
    import_pyrpl()
    listener = bound_socket(0)
    board.server = MonitorServer(listener, board.fpga, board.time, board.faults)
    return closing(Link(socket.create_connection(listener.getsockname()), "test", timeout))


@pytest.fixture
def board():
    with plain_board(loaded=True) as board:
        yield board


def test_pyrpl_frames_every_request(board, monkeypatch):
    client, calls = import_pyrpl().redpitaya_client.MonitorClient, []
    for name in ("_reads", "_writes"):
        real = getattr(client, name)
        monkeypatch.setattr(client, name, lambda *given, real=real: calls.append(real.__name__) or real(*given))
    with link_to(board) as link:
        link.write(MEMORY, [5])
        assert link.read(MEMORY, 1).tolist() == [5]
    assert calls == ["_writes", "_reads"]


def test_any_transfer_arrives_whole(board):
    """Also past 65,535 words, and across the server's windows, where the virtual one dies as the real one may."""
    with link_to(board) as link:

        @given(st.integers(0, 100_000), st.integers(0, 5) | st.integers(65_000, 80_000))
        def round_trip(start, count):
            words = np.random.default_rng(start).integers(0, 2**32, count)
            link.write(MEMORY + 4 * start, words)
            assert np.array_equal(board.memory.read(MEMORY + 4 * start, count), words)
            assert np.array_equal(link.read(MEMORY + 4 * start, count), words)

        round_trip()


def test_negative_and_nested_words_keep_their_meaning(board):
    with link_to(board) as link:
        link.write(MEMORY, [[-1, 2], [3, -(2**31)]])
        assert link.read(MEMORY, 4).tolist() == [2**32 - 1, 2, 3, 2**31]


@pytest.mark.parametrize(
    ("address", "words"),
    [(MEMORY, [0.5]), (MEMORY, [2**32]), (MEMORY, [-(2**31) - 1]), (MEMORY, [2**70]), (MEMORY + 1, [0]), (-4, [0])],
)
def test_what_pyrpl_would_wrap_or_truncate_is_refused(board, address, words):
    with link_to(board) as link, pytest.raises(InputError):
        link.write(address, words)
    assert board.memory.writes == 0


@pytest.mark.parametrize("writing", [False, True])
@pytest.mark.parametrize("fault", ["dropped", "silent", "unacknowledged", "late", "garbled"])
def test_a_failure_raises_at_once_and_for_good(board, fault, writing):
    with link_to(board, TIMEOUT) as link:
        board.break_link(LinkFault(fault), lateness=2 * TIMEOUT)
        start = time.monotonic()
        with pytest.raises(LinkError, match="is down"):
            link.write(MEMORY, [1]) if writing else link.read(MEMORY, 1)
        assert time.monotonic() - start < TIMEOUT + 2
        with pytest.raises(LinkError):  # not the late reply, and no second try
            link.read(MEMORY, 1)
    while board.faults.kind:
        time.sleep(0.01)
    board.server.kill()  # once it has done with the request
    assert board.memory.writes == (writing and fault not in ("dropped", "silent"))


def test_a_reply_that_trickles_still_meets_the_deadline():
    import_pyrpl()
    with socket.create_server(("127.0.0.1", 0)) as listener:
        link = Link(socket.create_connection(listener.getsockname()), "test", TIMEOUT)
        with listener.accept()[0] as far, ThreadPoolExecutor(1) as pool:
            reading = pool.submit(link.read, MEMORY, 100)
            while not wait([reading], TIMEOUT / 10).done:
                with suppress(ConnectionError):
                    far.send(b"r")
            with pytest.raises(LinkError, match=r"no reply in 0\.2 s"):  # and not, after 408 bytes, a wrong one
                reading.result()


def test_the_link_is_still_in_step_after_ctrl_c(board):
    with link_to(board) as link:
        link.write(MEMORY, [11, 22])
        board.break_link(LinkFault.LATE, lateness=0.3)
        with pytest.raises(KeyboardInterrupt):
            threading.Timer(0.1, _thread.interrupt_main).start()
            link.read(MEMORY, 1)
            time.sleep(5)
        assert link.read(MEMORY + 4, 1).tolist() == [22]
