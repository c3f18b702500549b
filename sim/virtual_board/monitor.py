"""pyrpl's monitor server, as strict as the real one, and the faults of the link to it.

A request is eight bytes: `r`, `w` or `c`, a spare byte, a count of words and an address; a write's words follow.
The reply is the same eight bytes, then a read's words. The server takes one connection in its life, skips a count of
zero without a reply, and ends on anything that it does not expect.
"""

import contextlib
import os
import select
import socket
import struct
import threading
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from .fpga import BusError, Fpga, Time

LOOPBACK = "127.0.0.1"
# What a transfer costs in simulated time. Both are assumed, on the slow side; neither is measured on a board.
REQUEST_SECONDS, BYTES_PER_SECOND = 200e-6, 5e6
_HEADER = struct.Struct("<cBHI")
_WINDOW_BYTES = 0x20000
_SLICE_WORDS = 1024  # the logic runs on between slices, since a transfer is not atomic


class LinkFault(StrEnum):
    DROPPED = "dropped"  # the connection closes before the request is carried out
    SILENT = "silent"  # this request and all later ones vanish, and so does the client's goodbye
    UNACKNOWLEDGED = "unacknowledged"  # the same, but this one is carried out
    LATE = "late"  # the reply comes after `Faults.lateness`
    GARBLED = "garbled"  # the reply's header is wrong
    TORN = "torn"  # the server dies half-way through the words of a write
    CORRUPTED = "corrupted"  # a write to memory stores one wrong bit, and is acknowledged


@dataclass
class Faults:
    """The next fault, which strikes after `after` more requests; TORN and CORRUPTED then wait for a long write."""

    kind: LinkFault | None = None
    after: int = 0
    lateness: float = 2.0  # real seconds

    def strike(self, long_write: bool) -> LinkFault | None:
        self.after -= 1
        if self.after >= 0 or (self.kind in (LinkFault.TORN, LinkFault.CORRUPTED) and not long_write):
            return None
        kind, self.kind = self.kind, None
        return kind


def bound_socket(port: int) -> socket.socket:
    """Bound on loopback, but not yet listening."""
    result = socket.socket()
    try:
        if os.name != "nt":  # there, this would let two servers share a port
            result.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        result.bind((LOOPBACK, port))
    except OSError:
        result.close()
        raise
    return result


class _Exit(Exception):
    """The server process ends, with this message."""


class MonitorServer(threading.Thread):
    """One life of the server, listening on `listener` from the moment it is made.

    Attributes:
        requests: how many it has taken.
        farewell: what it printed as it ended.
    """

    def __init__(self, listener: socket.socket, fpga: Fpga, time: Time, faults: Faults) -> None:
        super().__init__(name="virtual-monitor-server", daemon=True)
        self.requests, self.farewell = 0, ""
        self._listener, self._fpga, self._time, self._faults = listener, fpga, time, faults
        self._killed = threading.Event()
        self._bell, self._ringer = socket.socketpair()
        listener.listen(5)
        self.start()

    def kill(self) -> None:
        self._killed.set()
        self._ringer.close()
        self.join()

    def run(self) -> None:
        try:
            self._wait_for(self._listener)
            with self._listener.accept()[0] as connection:
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                connection.settimeout(10)
                while True:
                    self._serve(connection)
        except (_Exit, OSError) as ending:
            self.farewell = str(ending)
        except BusError:
            self.farewell = "Bus error"
        finally:
            for resource in (self._listener, self._bell, self._ringer):
                resource.close()

    def _serve(self, connection: socket.socket) -> None:
        header = self._receive(connection, _HEADER.size)
        command, _, count, address = _HEADER.unpack(header)
        if count == 0:
            return
        if command not in (b"r", b"w"):
            raise _Exit("" if command == b"c" else "ERROR unknown control character")
        writing = command == b"w"
        words = np.frombuffer(self._receive(connection, 4 * count), "<u4").copy() if writing else np.empty(count, "<u4")
        if address % _WINDOW_BYTES + 4 * count > _WINDOW_BYTES:
            raise _Exit("Segmentation fault")

        fault = self._faults.strike(writing and count > 2)
        if fault == LinkFault.DROPPED:
            raise _Exit("ERROR reading from socket")
        if fault == LinkFault.SILENT:
            self._hang()
        if fault == LinkFault.CORRUPTED:
            words[count // 2] ^= 1
        self.requests += 1
        self._transfer(address, words[: count // 2] if fault == LinkFault.TORN else words, writing)
        if fault == LinkFault.TORN:
            raise _Exit("Killed")
        if fault == LinkFault.UNACKNOWLEDGED or self._fpga.frozen:
            self._hang()
        if fault == LinkFault.LATE:
            self._killed.wait(self._faults.lateness)
        echo = header[::-1] if fault == LinkFault.GARBLED else header
        connection.sendall(echo if writing else echo + words.tobytes())

    def _transfer(self, address: int, words: np.ndarray, writing: bool) -> None:
        self._time.sleep(REQUEST_SECONDS)
        for start in range(0, len(words), _SLICE_WORDS):
            part = words[start : start + _SLICE_WORDS]
            self._time.sleep(part.nbytes / BYTES_PER_SECOND)
            if writing:
                self._fpga.write(address + 4 * start, part)
            else:
                part[:] = self._fpga.read(address + 4 * start, len(part))

    def _receive(self, connection: socket.socket, size: int) -> bytes:
        data = bytearray()
        while len(data) < size:
            self._wait_for(connection)
            part = b""
            with contextlib.suppress(ConnectionError):
                part = connection.recv(size - len(data))
            if not part:
                raise _Exit("ERROR reading from socket")
            data += part
        return bytes(data)

    def _wait_for(self, source: socket.socket) -> None:
        select.select([source, self._bell], [], [])
        if self._killed.is_set():
            raise _Exit("Terminated")

    def _hang(self) -> None:
        self._killed.wait()
        raise _Exit("Terminated")
