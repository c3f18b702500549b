"""Live servers on 127.0.0.1, on a thread or in a process, and the abuse that they must survive."""

import json
import random
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, nullcontext
from itertools import pairwise
from types import SimpleNamespace

import zmq

from levitangle.hardware import Client
from levitangle.hardware.live import protocol
from levitangle.hardware.live.network import Network
from levitangle.hardware.live.server import Server
from levitangle.sim.device import simulated_rig
from levitangle.sim.emulation import BenchEmulation

ERRORS = 8  # an error from only eight blocks follows Student's t, which passes this once in 10,000 runs


@contextmanager
def served(tables, data, *, rig=None, keys=None, share=0.3):
    """A server on a thread. Gives its `port`, `client`, `device` and `server`, and the `error` that ended it."""
    with nullcontext(rig) if rig else simulated_rig(1) as (device, bench):
        network, ready = Network("127.0.0.1", 0, keys), threading.Event()
        server = Server(device, tables, network, data, share=share, emulation=bench and BenchEmulation(bench))
        live = SimpleNamespace(port=network.port, client=Client(network.port), device=device, server=server, error=None)

        def run():
            try:
                server.run(ready.set)
            except Exception as error:
                live.error = error
            ready.set()

        live.thread = threading.Thread(target=run)
        live.thread.start()
        try:
            ready.wait()
            assert live.error is None
            yield live
        finally:
            server.shut_down()
            live.thread.join()


@contextmanager
def serving(data, *options):
    """`levitangle serve` in a process. Gives the process and its port."""
    command = [sys.executable, "-m", "levitangle.cli", "serve", "--port", "0", "--json", "--data", data, *options]
    with subprocess.Popen([str(word) for word in command], stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process, json.loads(process.stdout.readline())["port"]
        finally:
            process.terminate()


def until(condition, seconds=60):
    """The first true value of `condition`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)
    return value


@contextmanager
def raw_socket(port, kind=zmq.DEALER, **options):
    with zmq.Context() as context, context.socket(kind) as socket:
        for name, value in ({"linger": 0, "rcvtimeo": 30_000} | options).items():
            setattr(socket, name, value)
        socket.connect(f"tcp://127.0.0.1:{port}")
        yield socket


_WRONG = [
    b"",
    b"null",
    b"[" * 5000,
    b'{"command":"explode"}',
    b'{"command":["stop"]}',
    b'{"command":"stop","extra":1}',
    b'{"command":"stop","id":"\\ud800"}',
    b'{"command":"stop","id":' + b"9" * 9000 + b"}",
    b'{"command":"entangle","timeout":NaN}',
    b'{"command":"entangle","timeout":-1}',
    b'{"command":"load","changes":{"a":1}}',
    b'{"command":"load","file":"../gains.h5"}',
    b'{"command":"record","name":"a\\u0000b"}',
    b'{"command":"inject","fault":"clipping","channel":3}',
    b"\x80\x04}\x94\x8c\x07command\x94\x8c\x04stop\x94s.",  # a pickle of a valid command
]


def send_rubbish(port, count, seed=0):
    """One message in 50 is oversized, and must end its connection. Each other must get an error. Gives how many did."""
    chance, refused, valid = random.Random(seed), 0, b'{"command":"stop","id":7}'
    for begin in range(0, count, 50):
        with raw_socket(port) as socket, socket.get_monitor_socket(zmq.EVENT_DISCONNECTED) as events:
            for _ in range(min(50, count - begin) - 1):
                frames = [
                    [chance.choice(_WRONG)],
                    [chance.randbytes(chance.randrange(1, 2000))],
                    [valid[: chance.randrange(len(valid))]],
                    [valid] * chance.randrange(2, 6),
                ]
                socket.send_multipart(chance.choices(frames, (5, 2, 2, 1))[0])
                refused += json.loads(socket.recv())["bad_input"]
            socket.send(valid + b" " * protocol.MOST_REQUEST_BYTES * chance.choice((1, 16)))
            refused += bool(events.poll(30_000))
            socket.disable_monitor()
    return refused


def kill_a_client(port, request):
    """Kill a process as soon as it has sent `request`, and before it reads the reply."""
    script = (
        "import sys, time, zmq; s = zmq.Context().socket(zmq.DEALER); s.immediate = 1; s.connect(sys.argv[1]);"
        "s.send(sys.argv[2].encode()); time.sleep(0.02); print(flush=True); time.sleep(60)"
    )
    command = [sys.executable, "-c", script, f"tcp://127.0.0.1:{port}", json.dumps(request)]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        process.kill()


def unreported_samples(records):
    """How many samples between the first block and the last are in no block and in no gap, or in two."""
    spans = [(event.sample, event.samples) for one in records for event in one.events if event.kind == "gap"]
    for moments in (one.moments for one in records if one.moments is not None):
        spans += zip(moments.first_sample.tolist(), moments.count.sum(axis=1).round().astype(int).tolist(), strict=True)
    spans.sort()
    return sum(abs(after[0] - sum(before)) for before, after in pairwise(spans))
