"""The server's sockets. One thread owns them, and never does anything slow."""

import logging
import socket
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from queue import SimpleQueue
from typing import Any

import zmq
from zmq.utils import z85

from ...controller.errors import InputError, LevitangleError
from . import protocol, requests
from .keys import Keys
from .protocol import Message

_PERIOD = 0.25  # s between frames of telemetry
_MOST_WAITING = 64  # commands; `stop` and `status` are always taken
_log = logging.getLogger(__name__)


class Network:
    """Binds at once. Port 0 picks a free one."""

    def __init__(self, host: str, port: int, keys: Keys | None) -> None:
        address = protocol.endpoint(host, port, keys is not None)
        self._allowed = None if keys is None else {z85.decode(key) for key in keys.allowed}
        self._context, self._thread = zmq.Context(), None
        self._outbox: SimpleQueue[tuple[list[bytes], int | None, Future[Any]] | None] = SimpleQueue()
        self._bell, self._bell_push = socket.socketpair()
        self._bell_push.setblocking(False)
        self._waiting = self.rejected = 0
        self._gate = self._context.socket(zmq.REP)
        self._gate.bind("inproc://zeromq.zap.01")
        self._commands, self._telemetry = self._socket(zmq.ROUTER, keys, 256), self._socket(zmq.PUB, keys, 8)
        try:
            self.port = self._bind(self._commands, address)
            # Clients ask for the second port. A firewall cannot, so for other machines it is the next one.
            second = 0 if keys is None or not port else port + 1
            self.telemetry_port = self._bind(self._telemetry, protocol.endpoint(host, second, keys is not None))
        except InputError:
            self.close()
            raise

    def start(
        self, obey: Callable[[Any], Future[Any]], status: Callable[[], Message], frame: Callable[[], Message]
    ) -> None:
        """`obey` takes a request, and its future is done when the reply is due. None of the three may wait."""
        self._obey, self._status, self._frame = obey, status, frame
        self._thread = threading.Thread(target=self._run, name="network", daemon=True)
        self._thread.start()

    def close(self) -> None:
        if self._thread is not None:
            self._post(None)
            self._thread.join()
            self._thread = None
        self._context.destroy(linger=1000)
        self._bell.close()
        self._bell_push.close()

    def _socket(self, kind: int, keys: Keys | None, backlog: int) -> Any:
        new = self._context.socket(kind)
        new.maxmsgsize, new.sndhwm, new.rcvhwm = protocol.MOST_REQUEST_BYTES, backlog, 16
        new.sndbuf, new.tcp_keepalive = 1 << 17, 1
        # With a domain, ZeroMQ refuses its first wire format, which is so loose that a web page's POST can pass for it.
        new.zap_domain = b"levitangle"
        if keys is not None:
            new.curve_secretkey, new.curve_server = keys.secret, True
        return new

    def _bind(self, unbound: Any, address: str) -> int:
        try:
            unbound.bind(address)
        except zmq.ZMQError as error:
            reason = zmq.strerror(error.errno or 0)
            raise InputError(
                f"cannot listen on {address} ({reason}); is a server running? Choose another --port"
            ) from None
        return int(unbound.last_endpoint.rpartition(b":")[2])

    def _run(self) -> None:
        poller, number, due = zmq.Poller(), 0, time.monotonic()
        for source in (self._commands, self._gate, self._bell.fileno()):
            poller.register(source, zmq.POLLIN)
        while True:
            ready = dict(poller.poll(max(0, round(1000 * (due - time.monotonic())))))
            try:
                if self._gate in ready:
                    self._admit()
                if self._commands in ready:
                    self._take(self._commands.recv_multipart())
                if self._bell.fileno() in ready:
                    self._bell.recv(4096)
                while not self._outbox.empty():
                    if (finished := self._outbox.get()) is None:
                        return
                    self._waiting -= 1
                    self._reply(finished[0], finished[1], finished[2].exception())
                if time.monotonic() >= due:
                    number, due = number + 1, time.monotonic() + _PERIOD
                    frame = {"version": protocol.VERSION, "number": number, "time": time.time()} | self._frame()
                    self._telemetry.send(protocol.encode(frame))
            except Exception:  # `stop` must stay within reach
                _log.exception("a bug in the server; it goes on")

    def _admit(self) -> None:
        """Answer ZeroMQ's question whether a peer may connect, as its RFC 27 lays out."""
        version, number, _, _, _, mechanism, *credentials = self._gate.recv_multipart()
        known = self._allowed is None or (mechanism == b"CURVE" and credentials[0] in self._allowed)
        self._gate.send_multipart([version, number, b"200" if known else b"400", b"", b"", b""])

    def _take(self, frames: list[bytes]) -> None:
        route = frames[:2] if len(frames) > 2 and not frames[1] else frames[:1]  # a REQ socket adds an empty frame
        number = None
        try:
            if len(frames) != len(route) + 1:
                raise InputError("a request is one frame of JSON; see docs/live.md")
            request = requests.parse(frames[-1])
            number = request.id
            if request.command == "status":
                self._reply(route, number, None)
                return
            if self._waiting >= _MOST_WAITING and request.command != "stop":
                raise LevitangleError(f"{_MOST_WAITING} commands are waiting already; let them end, or stop")
            future = self._obey(request)
        except Exception as error:  # even after a bug, the client must not be left waiting
            self.rejected += 1
            self._reply(route, number, error)
            return
        self._waiting += 1
        future.add_done_callback(lambda done: self._post((route, number, done)))

    def _post(self, finished: tuple[list[bytes], int | None, Future[Any]] | None) -> None:
        self._outbox.put(finished)
        with suppress(OSError):  # it is ringing already, or closed
            self._bell_push.send(b"\0")

    def _reply(self, route: list[bytes], number: int | None, error: BaseException | None) -> None:
        """A ROUTER drops what a client that is gone, or does not read, cannot take."""
        reply: Message = {"version": protocol.VERSION, "id": number}
        if error is None:
            reply["status"] = self._status()
        elif isinstance(error, LevitangleError):
            reply |= {"error": str(error)[:2000], "bad_input": isinstance(error, InputError)}
        else:
            _log.error("a bug in the server; it goes on", exc_info=error)
            reply |= {
                "error": f"the server failed with {type(error).__name__}; see what it printed",
                "bad_input": False,
            }
        self._commands.send_multipart([*route, protocol.encode(reply)])
