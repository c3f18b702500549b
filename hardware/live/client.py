"""The client of `levitangle serve`."""

import json
import math
import os
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from ...controller.errors import InputError, LevitangleError
from . import protocol
from .keys import read_key
from .protocol import Message

_SILENCE = 10.0  # s; a server that answers no heartbeat for this long is gone


class NoServerError(LevitangleError):
    """The server is not there, refused this client, or went away."""


class Client:
    """Each command returns the server's status once its state is reached, or raises an error that says why not.

    Each has a connection of its own. So threads may share a client, it outlives a restart of the server, and no command
    lies in a queue to surprise a later one. Every command is safe to repeat.

    Args:
        port, host: as `serve` printed them.
        key, server_key: this client's `.key_secret` file and the server's `.key` file, if the server has keys.
        wait: the seconds to wait for a server to appear.
        patience: the seconds to wait for its answer.
    """

    def __init__(
        self,
        port: int = protocol.PORT,
        host: str = protocol.HOST,
        *,
        key: str | os.PathLike[str] | None = None,
        server_key: str | os.PathLike[str] | None = None,
        wait: float = 3.0,
        patience: float = 600.0,
    ) -> None:
        if (key is None) != (server_key is None):
            raise InputError("keys come in pairs; give both this client's secret key and the server's public key")
        self._keys = {}
        if key is not None and server_key is not None:
            self._keys = {
                "curve_secretkey": read_key(key, secret=True),
                "curve_publickey": read_key(key),
                "curve_serverkey": read_key(server_key),
            }
        self._host, self._port, self._wait, self._patience = host, port, wait, patience
        self.address = protocol.endpoint(host, port, bool(self._keys))

    def status(self) -> Message:
        """`state` is idle, cooling, entangling or tripped; docs/live.md lists the other keys."""
        return self._ask("status")

    def cool(self) -> Message:
        """Park the modulation if it runs, and cool. Clears a trip."""
        return self._ask("cool")

    def entangle(self, timeout: float | None = None) -> Message:
        """Cool until the particles are cold, for at most `timeout` seconds, then start the modulation."""
        return self._ask("entangle", timeout=timeout)

    def stop(self) -> Message:
        """Let go: the outputs take their safe levels, and the particles begin to heat."""
        return self._ask("stop")

    def load(self, changes: Mapping[str, Any] | Sequence[str] = (), *, file: str | None = None) -> Message:
        """Design and load the served lab with `changes`, as `--set` takes them. Earlier changes do not carry over.

        `file` names a lab file to use in its place, or a file of gain tables, in the server's data folder.
        """
        if isinstance(changes, Mapping):
            changes = [f"{key}={_written(value)}" for key, value in changes.items()]
        return self._ask("load", file=file, changes=[changes] if isinstance(changes, str) else list(changes))

    def record(self, name: str | None = None) -> Message:
        """Start recording into a new folder in the server's data folder."""
        return self._ask("record", name=name)

    def stop_recording(self) -> Message:
        """Returns once the files are closed."""
        return self._ask("stop_recording")

    def inject(self, fault: str, channel: int = 1) -> Message:
        """On emulated particles: blocked-detector, lost-particle, clipping, lost-reference, or none to end them."""
        return self._ask("inject", fault=fault, channel=channel)

    def telemetry(self) -> Iterator[Message]:
        """The server's frames from now on. `missed` counts those lost just before each, as a slow reader loses some."""
        import zmq

        with self._connection(zmq.SUB, self.status()["telemetry_port"]) as (socket, events):
            socket.subscribe(b"")
            last = None
            while True:
                frame = self._receive(socket, events, _SILENCE)
                yield frame | {"missed": 0 if last is None else frame["number"] - last - 1}
                last = frame["number"]

    def measure(self, seconds: float) -> Message:
        """The model-based E_N, once `seconds` of data under the present state and tables are in it.

        Gives `mean`, `peak` and their errors, the predictions, and the `seconds` that it covers.
        """
        if not 0 <= seconds < math.inf:
            raise InputError(f"seconds: must be zero or more, not {seconds!r}")
        stretch = self.status()["stretch"]
        for frame in self.telemetry():
            status = frame["status"]
            if status["stretch"] < stretch:
                continue
            if status["stretch"] > stretch or not status["steady"]:
                why = ". Also, ".join(status["reasons"]) or "cool or entangle, and change nothing meanwhile"
                raise LevitangleError(f"nothing was measured, and the loop is {status['state']}: {why}")
            if (found := status["entanglement"]) and (found["seconds"] >= seconds or found["full"]):
                return found
        raise AssertionError("telemetry never ends")

    def _ask(self, command: str, **arguments: Any) -> Message:
        import zmq

        try:
            message = protocol.encode({"command": command} | arguments)
        except (TypeError, ValueError):
            raise InputError(f"{command}: takes only texts and finite numbers; check its arguments") from None
        if len(message) > protocol.MOST_REQUEST_BYTES:
            raise InputError(f"a request holds at most {protocol.MOST_REQUEST_BYTES:,} bytes; put the lab in a file")
        with self._connection(zmq.DEALER, self._port) as (socket, events):
            socket.send(message)
            reply = self._receive(socket, events, self._patience)
        if "error" in reply:
            raise (InputError if reply.get("bad_input") else LevitangleError)(reply["error"])
        return reply["status"]

    @contextmanager
    def _connection(self, kind: int, port: int) -> Iterator[tuple[Any, Any]]:
        """A socket that has shaken hands with the server, and the socket that tells when it loses it."""
        import zmq

        watched = zmq.EVENT_CONNECTED | zmq.EVENT_DISCONNECTED | zmq.EVENT_HANDSHAKE_SUCCEEDED
        watched |= zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
        with zmq.Context() as context, context.socket(kind) as socket:
            options = {"linger": 0, "maxmsgsize": protocol.MOST_REPLY_BYTES, "rcvhwm": 16, "heartbeat_ivl": 2000}
            # A subscriber that reads slowly would not see the answers to its heartbeats.
            options |= {"heartbeat_timeout": int(1000 * _SILENCE)} if kind == zmq.DEALER else {"heartbeat_ivl": 0}
            for name, value in (options | self._keys).items():
                setattr(socket, name, value)
            with socket.get_monitor_socket(watched) as events:
                try:
                    socket.connect(protocol.endpoint(self._host, port, bool(self._keys)))
                    if _next_event(events, self._wait) is None:
                        raise NoServerError(f"no server at {self.address}; start `levitangle serve`, or check --port")
                    if (outcome := _next_event(events, _SILENCE)) is None:  # a busy server may take its time
                        raise NoServerError(f"{self.address} does not answer; check --port, and that the server runs")
                    if outcome != zmq.EVENT_HANDSHAKE_SUCCEEDED:
                        raise NoServerError(
                            f"{self.address} refused this client; check the port, both keys, and that the server's "
                            "--allow folder held this client's key when it started"
                        )
                    yield socket, events
                finally:
                    socket.disable_monitor()

    def _receive(self, socket: Any, events: Any, seconds: float) -> Message:
        import zmq

        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            ready = zmq.select([socket, events], [], [], 0.2)[0]  # in short waits, which Ctrl-C can end on Windows
            if ready and socket.poll(0 if socket in ready else 100):
                try:
                    message = json.loads(socket.recv())
                    if message["version"] == protocol.VERSION:
                        return message
                except (ValueError, TypeError, KeyError):
                    pass
                raise NoServerError(f"{self.address} speaks another protocol; check --port, and levitangle's versions")
            if ready:
                raise NoServerError(f"the server at {self.address} went away; see what it printed, and start it again")
        raise NoServerError(f"no answer from {self.address} in {seconds:g} s; ask for its status to see what it did")


def _next_event(events: Any, seconds: float) -> int | None:
    """From a socket's monitor. pyzmq's own helper for this would import asyncio."""
    return int.from_bytes(events.recv_multipart()[0][:2], sys.byteorder) if events.poll(int(1000 * seconds)) else None


def _written(value: Any) -> str:
    """`value` in TOML, as `--set` takes it."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key} = {_written(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(_written("none" if item is None else item) for item in value) + "]"
    return "none" if value is None else json.dumps(value, default=str, ensure_ascii=False)
