"""The SSH server of a virtual board: password login, a terminal, single commands, and uploads by scp."""

import contextlib
import hmac
import logging
import re
import shlex
import socket
import threading
from collections.abc import Callable
from functools import cache
from typing import Any

import paramiko
from paramiko import common

from ...hardware.redpitaya.shell import Reply
from .linux import Linux
from .monitor import MonitorServer, bound_socket

_PROMPT = "root@rp-virtual:~# "  # pyrpl takes the letters "sh" anywhere in a reply for a failure
_MOST_BYTES = 32 << 20
_POLL_SECONDS = 0.02
_KEEP_SHELL = "; exit $?"  # otherwise bash becomes its one command, and a signal leaves no exit status
_SIGNALS = {"Bus error": 7, "Killed": 9, "Segmentation fault": 11, "Terminated": 15}
_LOG = logging.getLogger("levitangle.virtual_board.ssh")
_LOG.addHandler(logging.NullHandler())


@cache
def _host_key() -> paramiko.PKey:
    return paramiko.ECDSAKey.generate()


class SshServer(threading.Thread):
    """Listens on loopback from the moment it is made."""

    def __init__(self, linux: Linux, password: str, port: int = 0) -> None:
        super().__init__(name="virtual-ssh-server", daemon=True)
        self._linux, self._password, self._closing = linux, password, False
        self._transports: list[paramiko.Transport] = []
        self._listener = bound_socket(port)
        self._listener.listen(5)
        self.port: int = self._listener.getsockname()[1]
        self.start()

    def run(self) -> None:
        with self._listener:
            while True:
                connection = self._listener.accept()[0]
                if self._closing:
                    return connection.close()
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                transport = _Transport(connection)
                transport.set_log_channel(_LOG.name)
                transport.add_server_key(_host_key())
                self._transports = [*filter(paramiko.Transport.is_active, self._transports), transport]
                transport.start_server(threading.Event(), _Login(self._linux, self._password, transport))

    def close(self) -> None:
        if self.is_alive():
            self._closing = True
            socket.create_connection(self._listener.getsockname()).close()  # wakes `accept`
            self.join()
        for transport in self._transports:
            transport.close()


class _Transport(paramiko.Transport):
    """Starts a command only once its request is granted; a quick one could otherwise close its channel first."""

    granted: Callable[[], None] | None = None

    def _send_user_message(self, data: Any) -> None:
        super()._send_user_message(data)  # pyright: ignore[reportAttributeAccessIssue]
        if self.granted and threading.current_thread() is self:
            start, self.granted = self.granted, None
            start()


class _Login(paramiko.ServerInterface):
    def __init__(self, linux: Linux, password: str, transport: _Transport) -> None:
        self._linux, self._password, self._transport = linux, password, transport
        self._terminals: set[int] = set()

    def check_auth_password(self, username: str, password: str) -> int:
        right = username == "root" and hmac.compare_digest(password.encode(), self._password.encode())
        return common.AUTH_SUCCESSFUL if right else common.AUTH_FAILED

    def check_channel_request(self, kind: str, chanid: int) -> int:
        return common.OPEN_SUCCEEDED if kind == "session" else common.OPEN_FAILED_ADMINISTRATIVELY_PROHIBITED

    def check_channel_pty_request(self, channel: paramiko.Channel, *_: Any) -> bool:  # pyright: ignore
        self._terminals.add(channel.chanid)
        return True

    def check_channel_shell_request(self, channel: paramiko.Channel) -> bool:
        return self._begin(channel, None)

    def check_channel_exec_request(self, channel: paramiko.Channel, command: bytes) -> bool:
        return self._begin(channel, command.decode(errors="replace"))

    def _begin(self, channel: paramiko.Channel, command: str | None) -> bool:
        self._transport.accept(0)  # or the transport would hold on to every channel
        session = _Session(self._linux, channel, channel.chanid in self._terminals)
        self._transport.granted = threading.Thread(target=session.run, args=(command,), daemon=True).start
        return True


class _Session:
    def __init__(self, linux: Linux, channel: paramiko.Channel, terminal: bool) -> None:
        self._linux, self._channel, self._terminal = linux, channel, terminal
        self._foreground: MonitorServer | None = None

    def run(self, command: str | None) -> None:
        """One command, or a shell for None. A frozen board leaves the channel open, and says nothing."""
        with contextlib.suppress(OSError, EOFError):
            status = self._converse() if command is None else self._command(command)
            while self._linux.frozen and not self._channel.closed:
                self._typed()
            if status >= 0:
                self._channel.send_exit_status(status)
            self._channel.close()
        if self._foreground and self._terminal:
            self._foreground.kill()  # the hang-up

    def _command(self, line: str) -> int:
        if self._linux.frozen:
            return 1
        if line.startswith("scp "):
            return self._receive(shlex.split(line)[-1])
        result = self._linux.run(line.removesuffix(_KEEP_SHELL))
        if isinstance(result, MonitorServer):
            self._foreground = result
            while result.is_alive() and not self._channel.closed:
                result.join(_POLL_SECONDS)
            signal = _SIGNALS.get(result.farewell)
            if signal and not line.endswith(_KEEP_SHELL):
                return -1
            result = Reply(128 + signal if signal else 255, result.farewell)
        if result.text and not self._linux.frozen:
            self._channel.sendall(result.text.encode() + b"\n")
        return result.status

    def _converse(self) -> int:
        line = ""
        self._say(_PROMPT)
        while not (self._channel.closed or self._channel.eof_received or self._linux.frozen):
            if self._foreground and not self._foreground.is_alive():
                self._say(f"{self._foreground.farewell}\n{_PROMPT}")
                self._foreground = None
            for piece in re.findall(r"[\x03\r\n]|[^\x03\r\n]+", self._typed()):
                if piece == "\x03":
                    if self._foreground:
                        self._foreground.kill()
                    self._foreground, line = None, ""
                    self._say(f"^C\n{_PROMPT}")
                elif piece in "\r\n":
                    self._say(f"{line}\n{'' if self._foreground else self._answer(line)}")
                    line = ""
                else:
                    line = (line + piece)[:4096]
        return 0

    def _answer(self, line: str) -> str:
        result = self._linux.run(line)
        if isinstance(result, MonitorServer):
            self._foreground = result
            return ""
        return f"{result.text}\n{_PROMPT}" if result.text else _PROMPT

    def _typed(self) -> str:
        self._channel.settimeout(_POLL_SECONDS)
        try:
            return self._channel.recv(4096).decode(errors="replace")
        except TimeoutError:
            return ""
        finally:
            self._channel.settimeout(None)

    def _say(self, text: str) -> None:
        self._channel.sendall(text.replace("\n", "\r\n").encode())

    def _receive(self, target: str) -> int:
        """The sink side of scp. As with the real one, a copy that is cut short leaves what had arrived."""
        stream = self._channel.makefile("rb")
        self._channel.sendall(b"\0")
        while line := stream.readline(4096):
            if file := re.match(rb"C\d{4} (\d+) ", line):
                size = int(file[1])
                problem = "No space left on device" if size > _MOST_BYTES else self._linux.store(target, b"")
                if problem:
                    self._channel.sendall(f"\x01scp: {target}: {problem}\n".encode())
                    return 1
                self._channel.sendall(b"\0")
                self._linux.store(target, bytes(stream.read(size + 1)[:size]))
            self._channel.sendall(b"\0")
        return 0
