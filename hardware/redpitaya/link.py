"""The register link: pyrpl's client, made to succeed whole or raise.

As shipped, that client retries writes, returns None for a silent board, spins on a closed socket, cuts long
transfers short and, after one late reply, answers each read with the one before. Here pyrpl still frames every
request, but gets one try, on a socket that sends and receives exactly or raises. A link that has failed stays closed.
"""

import logging
import socket
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...controller.errors import InputError
from ...gateware.registers import Words
from ..device import DeviceError
from .pyrpl_import import import_pyrpl

WINDOW_BYTES = 0x20000  # the server maps one aligned window of this size for each request, and checks no bounds
PIECE_WORDS = 4096


class LinkError(DeviceError):
    """The board cannot be reached, or has stopped answering."""


class Link:
    """Words to and from the monitor server at the far end of `connection`. Each request gets `timeout` seconds."""

    def __init__(self, connection: socket.socket, name: str, timeout: float) -> None:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._name, self._socket = name, _ExactSocket(connection, timeout)
        self._client = _one_try_client()(self._socket)
        # Signals are raised in the main thread only. So Ctrl-C cannot cut a request in two, and the link is still in
        # step when it is needed to park the modulation.
        self._worker = ThreadPoolExecutor(1, "redpitaya-link")
        self._failure: str | None = None

    def read(self, address: int, count: int) -> Words:
        words = np.empty(max(count, 0), np.uint32)
        for at, piece in _pieces(address, count):
            words[piece] = self._request(self._client.reads, at, piece.stop - piece.start)
        return words

    def write(self, address: int, words: ArrayLike) -> None:
        """Words must be whole numbers of 32 bits, signed or not."""
        flat = np.asarray(words).ravel()
        if flat.size and (flat.dtype.kind not in "iu" or flat.min() < -(2**31) or flat.max() >= 2**32):
            raise InputError("a register takes whole numbers of 32 bits; round and range-check the words first")
        for at, piece in _pieces(address, len(flat)):
            self._request(self._client.writes, at, flat[piece].astype(np.uint32))

    def close(self) -> None:
        """The server ends when its one connection does."""
        self._failure = self._failure or "it was closed"
        self._socket.close()
        self._worker.shutdown(wait=False)

    def _request(self, function: Callable[[int, Any], Any], address: int, argument: Any) -> Any:
        if self._failure is None:
            try:
                future = self._worker.submit(self._exchange, function, address, argument)
            except RuntimeError:  # the interpreter is exiting, and starts no more work in threads
                reply = self._exchange(function, address, argument)
            else:
                reply = future.result()
            if reply is not None:
                return reply
        raise LinkError(
            f"the link to the Red Pitaya at {self._name} is down ({self._failure}); the board carries on as it was, "
            "so check the network and that no other program took the board, then connect again"
        )

    def _exchange(self, function: Callable[[int, Any], Any], address: int, argument: Any) -> Any:
        """pyrpl's answer, or None once the link has failed."""
        try:
            return function(address, argument)
        except OSError as error:
            silence = f"no reply in {self._socket.timeout:g} s" if isinstance(error, TimeoutError) else None
            self._failure = self._failure or silence or (error.strerror or str(error)).lower()
            self.close()
            return None


def _pieces(address: int, count: int) -> Iterator[tuple[int, slice]]:
    """Requests that are never empty, and never cross one of the server's windows."""
    if address % 4 or count < 0 or not 0 <= address <= 2**32 - 4 * count:
        raise InputError(f"{count} words at {address:#x} are not on the bus; give an aligned 32-bit address")
    done = 0
    while done < count:
        at = address + 4 * done
        length = min(count - done, PIECE_WORDS, (WINDOW_BYTES - at % WINDOW_BYTES) // 4)
        yield at, slice(done, done + length)
        done += length


class _ExactSocket:
    """What pyrpl takes for a socket. One deadline spans a request and its reply, however they trickle."""

    def __init__(self, connection: socket.socket, timeout: float) -> None:
        self._connection, self.timeout, self._deadline = connection, timeout, 0.0

    def send(self, request: bytes) -> int:
        self._deadline = time.monotonic() + self.timeout
        self._connection.settimeout(self.timeout)
        self._connection.sendall(request)
        return len(request)

    def recv(self, size: int) -> bytes:
        data = bytearray()
        while len(data) < size:
            if (left := self._deadline - time.monotonic()) <= 0:
                raise TimeoutError
            self._connection.settimeout(left)
            part = self._connection.recv(size - len(data))
            if not part:
                raise ConnectionError("the board closed the connection")
            data += part
        return bytes(data)

    def close(self) -> None:
        self._connection.close()


@cache
def _one_try_client() -> type:
    base: Any = import_pyrpl().redpitaya_client.MonitorClient

    class OneTryClient(base):
        def __init__(self, connection: _ExactSocket) -> None:
            # pyrpl's constructor has a default host, and connects without a time-out.
            self.socket, self._read_counter, self._write_counter = connection, 0, 0
            self.logger = logging.Logger("pyrpl", logging.CRITICAL)  # whatever it would log is raised instead

        def try_n_times(self, function: Callable[[int, Any], Any], addr: int, value: Any) -> Any:
            return function(addr, value)

        def emptybuffer(self) -> None:
            raise ConnectionError("a reply did not match its request")

        def close(self) -> None:
            self.socket.close()

    return OneTryClient
