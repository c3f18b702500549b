"""Commands and uploads over pyrpl's SSH connection, each with an exit status and a deadline.

pyrpl's `RedPitaya` object is not used. It scans the network when it has no host, keeps the password in its
configuration and in a dictionary that all instances share, and judges commands by phrases in the console's text.
"""

import hashlib
import io
import logging
import posixpath
import shlex
import socket
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple, TypeVar

from ...controller.errors import InputError
from ..device import DeviceError
from .link import LinkError
from .pyrpl_import import import_pyrpl

PASSWORD_VARIABLE = "REDPITAYA_PASSWORD"
_LOGIN_TIMEOUTS = 4  # a login looks up a .local name, exchanges keys and starts a session, on a slow processor
_SLOWEST_UPLOAD = 500e3  # bytes per second
_NO_LAST_RESORT = logging.NullHandler()  # without a handler, paramiko's tracebacks reach standard error
T = TypeVar("T")


class Reply(NamedTuple):
    status: int
    text: str


class Shell:
    """A login on the board. The password is used once, and kept nowhere."""

    def __init__(self, host: str, port: int, user: str, password: str, timeout: float) -> None:
        if not host.strip():
            raise InputError("redpitaya.host: is empty; give the board's name or address")
        kind = import_pyrpl().sshshell.SshShell
        logging.getLogger("paramiko").addHandler(_NO_LAST_RESORT)
        self.name, self._timeout = f"{host}:{port}", timeout
        self._pyrpl = kind.__new__(kind)  # in two steps, so that a login that hangs can be closed from outside
        patience = _LOGIN_TIMEOUTS * timeout

        def log_in() -> str:
            address = socket.gethostbyname(host)  # a board also has IPv6 addresses, on which pyrpl's server is deaf
            self._pyrpl.__init__(address, user, password, timeout=patience, sshport=port, shell=False)
            transport = self._transport()
            self._pyrpl.password = transport.auth_handler.password = None
            transport.set_keepalive(30)  # the server ends with this connection, which is otherwise idle for hours
            transport.sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._finish("true")  # waits for the session
            return address

        try:
            self.address = self._within(patience, log_in)
        finally:
            self._pyrpl.password = None

    def run(self, command: str, seconds: float = 0) -> Reply:
        """`seconds` is how long the command itself may take."""
        return self._within(self._timeout + seconds, lambda: self._finish(command))

    def ask(self, command: str) -> str:
        """A command's one line, without any warnings of the shell before it; or "" if it fails."""
        status, text = self.run(command)
        return "" if status else text.rpartition("\n")[2].strip()

    def succeeds(self, command: str) -> bool:
        return self.run(command).status == 0

    def require(self, command: str, seconds: float = 0) -> str:
        """The output of a command that must succeed."""
        status, text = self.run(command, seconds)
        if status:
            raise DeviceError(f"`{command}` failed on {self.name} ({text[-120:]}); restart the board and try again")
        return text

    def start(self, command: str) -> Any:
        """The channel of a command that keeps running. It has a terminal, so that it ends when this login does.

        The shell outlives it, to turn a signal into an exit status: paramiko drops SSH's own report of one.
        """
        return self._within(self._timeout, lambda: self._open(f"{command}; exit $?", terminal=True))

    def upload(self, content: bytes, path: str) -> None:
        """Copy to the board, and check what arrived."""
        self.require(f"mkdir -p {shlex.quote(posixpath.dirname(path))}")
        seconds = len(content) / _SLOWEST_UPLOAD
        self._pyrpl.scp.socket_timeout = self._timeout + seconds  # the last reply waits for all that is buffered
        self._within(self._timeout + seconds, lambda: self._pyrpl.scp.putfo(io.BytesIO(content), path, mode="0755"))
        if hashlib.sha256(content).hexdigest() not in self.require(f"sha256sum {shlex.quote(path)}", seconds):
            raise DeviceError(f"{path} arrived damaged on {self.name}; restart the board and try again")

    def close(self) -> None:
        if client := getattr(self._pyrpl, "ssh", None):
            client.close()

    def _transport(self) -> Any:
        return self._pyrpl.ssh.get_transport() if hasattr(self._pyrpl, "ssh") else None

    def _finish(self, command: str) -> Reply:
        with self._open(command, terminal=False) as channel:
            text = channel.makefile("rb").read(1 << 16).decode(errors="replace")
            status = channel.recv_exit_status()
            if status < 0 and not channel.get_transport().is_active():
                raise ConnectionError("the board closed the connection")
        return Reply(status, text.strip())

    def _open(self, command: str, terminal: bool) -> Any:
        if (transport := self._transport()) is None:
            raise ConnectionError("it was closed")
        channel = transport.open_session()
        channel.set_combine_stderr(True)
        if terminal:
            channel.get_pty()
        channel.exec_command(command)
        return channel

    def _within(self, seconds: float, work: Callable[[], T]) -> T:
        """paramiko, and the look-up of a name, have waits without a time-out; so they wait in a thread."""
        from paramiko import AuthenticationException, SSHException
        from scp import SCPException

        outcome: Future[T] = Future()

        def attempt() -> None:
            try:
                outcome.set_result(work())
            except Exception as error:
                outcome.set_exception(error)

        threading.Thread(target=attempt, name="redpitaya-ssh", daemon=True).start()
        fix = "check redpitaya.host, the network cable and the board's power"
        try:
            return outcome.result(seconds)
        except TimeoutError:
            cause = f"no reply in {seconds:.3g} s"
        except AuthenticationException:
            cause, fix = "the login was refused", f"check redpitaya.user, and set {PASSWORD_VARIABLE} to its password"
        except (OSError, EOFError, UnicodeError, SSHException, SCPException) as error:
            if isinstance(error, SCPException) and "scp:" in str(error):
                fix = "make room on the board's SD card, or restart the board"
            cause = (getattr(error, "strerror", None) or str(error)).strip() or "the board closed the connection"
        self.close()
        raise LinkError(f"SSH to the Red Pitaya at {self.name} failed ({cause[:120]}); {fix}")
