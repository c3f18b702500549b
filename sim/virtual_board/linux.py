"""As much of a Red Pitaya's Linux as starting the server and loading an image call for, by us or by pyrpl.

Commands act on files in memory, and nothing reaches the real system. One that is not modelled is not found.
"""

import hashlib
import itertools
import posixpath
import re
import shlex
import sys
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from ...controller.errors import InputError
from ...hardware.redpitaya.image import IDCODES
from ...hardware.redpitaya.shell import Reply
from .fpga import Fpga, Holding, Time, virtual_image
from .monitor import Faults, MonitorServer, bound_socket

# Each release: the version of its Linux image, and the file that its overlay.sh loads whatever path it is given.
RELEASES = {
    "1.04": ("1.07", None),
    "2.00": ("2.05", None),
    "2.07": ("2.07", "/opt/pyrpl/fpga.bit.bin"),
    "3.00": ("3.00", "/opt/pyrpl/fpga.bin"),
}
_HARD_FLOAT, _SOFT_FLOAT = "/lib/ld-linux-armhf.so.3", "/lib/ld-linux.so.3"
_TOOLS, _MARKER = "/opt/redpitaya/bin", "/tmp/loaded_fpga.inf"
_PROGRAMS = "cat cd echo fw_printenv killall ls mkdir pidof readelf rm sha256sum systemctl test"
_DONE = Reply(0, "")


class Process(NamedTuple):
    name: str
    server: MonitorServer


class Linux:
    """`port` is a free one that is held for the monitor server, unless the caller names it.

    Attributes:
        model: the name in the EEPROM.
        programs: by the word that runs each.
        history: the latest command lines.
        services: those that run. The SCPI server is among them, as when a user has switched it on.
        leds: whether they are on.
    """

    def __init__(self, release: str, model: str, fpga: Fpga, time: Time, faults: Faults, port: int = 0) -> None:
        if release not in RELEASES:
            raise InputError(f"no virtual board has OS {release[:20]}; choose one of {', '.join(RELEASES)}")
        self.release, self.services, self.leds = release, {"redpitaya_nginx", "redpitaya_scpi"}, True
        self.history: deque[str] = deque(maxlen=1000)
        self.files = {
            "/root/.version": RELEASES[release][0].encode(),
            "/sys/devices/soc0/soc_id": b"%#x" % (IDCODES[fpga.chip] >> 12 & 0x1F),
            _HARD_FLOAT: b"",
        }
        self.folders = {"/", "/tmp", "/root", "/opt"}
        self.model, self._fpga, self._time, self._faults = model, fpga, time, faults
        self._processes: dict[int, Process] = {}
        self._pids, self._folder, self._last_load = itertools.count(1000), "/root", b"operating"
        self._held = bound_socket(port)
        self.port: int = self._held.getsockname()[1]
        self.programs: dict[str, Callable[..., Reply]] = {
            **{name: getattr(self, f"_{name}") for name in _PROGRAMS.split()},
            **dict.fromkeys(("rw", "ro", "chmod", "nginx", "dmesg", "true"), lambda *_: _DONE),
            f"{_TOOLS}/led_control": self._led_control,
        }
        if release != "1.04":
            self.programs |= {f"{_TOOLS}/fpgautil": self._fpgautil, "/opt/redpitaya/sbin/overlay.sh": self._overlay}

    @property
    def frozen(self) -> bool:
        return self._fpga.frozen

    @property
    def servers(self) -> dict[int, Process]:
        """Those that are running, by process id."""
        return {pid: process for pid, process in list(self._processes.items()) if process.server.is_alive()}

    def run(self, line: str) -> Reply | MonitorServer:
        """A command's result, or the server that it started in the foreground."""
        self.history.append(line)
        try:
            words = [word for word in shlex.split(line) if not re.fullmatch(r"2>&1|[A-Z_]+=.*", word)]
        except ValueError:
            return Reply(2, "-bash: syntax error")
        if not words:
            return _DONE
        if words[-2:-1] == [">"]:
            return self._redirect(words[:-2], self._path(words[-1]))
        if self._path(words[0]) in self.files:
            return self._execute(self._path(words[0]), words[1:])
        if words[0] not in self.programs:
            return Reply(127, f"-bash: {words[0]}: {'No such file or directory' if '/' in words[0] else 'not found'}")
        try:
            return self.programs[words[0]](*words[1:])
        except TypeError:
            return Reply(2, f"{words[0]}: invalid arguments")

    def store(self, name: str, content: bytes) -> str | None:
        """Returns what is wrong, if anything."""
        path = self._path(name)
        if posixpath.dirname(path) not in self.folders:
            return "No such file or directory"
        if any(process.name == path for process in self.servers.values()):
            return "Text file busy"
        self.files[path] = content
        return None

    def open_web_application(self) -> None:
        """As when someone clicks on the oscilloscope in the board's web page."""
        if "redpitaya_nginx" in self.services:
            self._fpga.load(virtual_image(self._fpga.chip, None))

    def close(self) -> None:
        for process in self.servers.values():
            process.server.kill()
        self._held.close()

    def _path(self, name: str) -> str:
        return "/" + posixpath.normpath(posixpath.join(self._folder, name)).lstrip("/")

    def _content(self, name: str) -> bytes | None:
        loaded = self._fpga.holding != Holding.NOTHING
        if self.release == "1.04":
            live = {"/sys/class/xdevcfg/xdevcfg/device/prog_done": b"%d" % loaded}
        else:
            live = {"/sys/class/fpga_manager/fpga0/state": self._last_load if loaded else b"write error"}
        for pid, process in self.servers.items():
            live[f"/proc/{pid}/status"] = b"voluntary_ctxt_switches:\t%d\n" % process.server.requests
        return (self.files | live).get(self._path(name))

    def _redirect(self, words: list[str], target: str) -> Reply:
        content = self._content(words[1]) if words[:1] == ["cat"] and words[1:] else " ".join(words[1:]).encode()
        if content is None:
            return _missing("cat", words[1])
        if target == "/dev/xdevcfg" and self.release == "1.04":
            self._program(content)  # the driver reports no failure
        elif not target.startswith("/sys/") and (problem := self.store(target, content)):
            return Reply(1, f"-bash: {target}: {problem}")
        return _DONE

    def _program(self, content: bytes | None) -> bool:
        """Without a file, the FPGA keeps its image, but the manager's state stays an error until the next load."""
        self._last_load = b"firmware request error" if content is None else b"operating"
        if content is None:
            return False
        self._fpga.frozen |= bool(self.servers)  # the worst case: a server is on the bus while the FPGA is blank
        return self._fpga.load(content)

    def _execute(self, path: str, arguments: list[str]) -> Reply | MonitorServer:
        """Only pyrpl's server runs, and only the build for this system's loader."""
        binary = self.files[path]
        if not (binary.startswith(b"\x7fELF") and _HARD_FLOAT.encode() in binary and b"/dev/mem" in binary):
            return Reply(127, f"-bash: {path}: No such file or directory")
        if not (arguments and arguments[0].isdecimal() and 0 < int(arguments[0]) < 65536):
            return Reply(1, "ERROR, no port provided")
        try:
            listener = bound_socket(self._release_port(int(arguments[0])))
            server = MonitorServer(listener, self._fpga, self._time, self._faults)
        except OSError:
            return Reply(255, "ERROR on binding: Address already in use")
        self._processes = self.servers | {next(self._pids): Process(path, server)}
        return server

    def _release_port(self, port: int) -> int:
        """Linux lets the server bind beside the socket that holds its port; other systems do not."""
        if port == self.port and sys.platform != "linux":
            self._held.close()
        return port

    def _cat(self, *names: str) -> Reply:
        contents = [self._content(name) for name in names]
        if None in contents:
            return _missing("cat", names[contents.index(None)])
        return Reply(0, b"".join(filter(None, contents)).decode(errors="replace"))

    def _cd(self, name: str) -> Reply:
        if self._path(name) not in self.folders:
            return _missing("-bash: cd", name)
        self._folder = self._path(name)
        return _DONE

    def _echo(self, *words: str) -> Reply:
        return Reply(0, " ".join(words))

    def _ls(self, name: str) -> Reply:
        return Reply(0, name) if self._path(name) in self.files.keys() | self.folders else _missing("ls", name)

    def _mkdir(self, _option: str, name: str) -> Reply:
        parts = self._path(name).split("/")
        self.folders |= {"/".join(parts[:end]) for end in range(2, len(parts) + 1)}
        return _DONE

    def _rm(self, _option: str, name: str) -> Reply:
        self.files.pop(self._path(name), None)
        return _DONE

    def _test(self, _option: str, name: str) -> Reply:
        found = name in self.programs or name in self.files or (name, self.release) == ("/dev/xdevcfg", "1.04")
        return Reply(int(not found), "")

    def _sha256sum(self, name: str) -> Reply:
        content = self._content(name)
        return _missing("sum", name) if content is None else Reply(0, f"{hashlib.sha256(content).hexdigest()}  {name}")

    def _readelf(self, _option: str, name: str) -> Reply:
        content = self._content(name)
        if content is None:
            return _missing("readelf", name)
        return Reply(0, f"[Requesting program interpreter: {_HARD_FLOAT if b'armhf' in content else _SOFT_FLOAT}]")

    def _named(self, name: str) -> dict[int, Process]:
        return {pid: process for pid, process in self.servers.items() if posixpath.basename(process.name) == name}

    def _pidof(self, name: str) -> Reply:
        found = self._named(name)
        return Reply(int(not found), " ".join(map(str, found)))

    def _killall(self, name: str) -> Reply:
        found = self._named(name)
        for process in found.values():
            process.server.kill()
        return _DONE if found else Reply(1, f"{name}: no process found")

    def _systemctl(self, action: str, *services: str) -> Reply:
        self.services = self.services.difference(services) if action == "stop" else self.services.union(services)
        return _DONE

    def _fw_printenv(self, name: str) -> Reply:
        return Reply(0, f"hw_rev={self.model}") if name == "hw_rev" else Reply(1, f'## Error: "{name}" not defined')

    def _led_control(self, *options: str) -> Reply:
        self.leds = "-e=Off" not in options
        return _DONE

    def _fpgautil(self, _option: str, name: str) -> Reply:
        """Its exit status says nothing."""
        if self._program(self._content(name)):
            return Reply(0, "BIN FILE loaded through FPGA manager successfully")
        return Reply(0, "BIN FILE loading through FPGA manager failed")

    def _overlay(self, project: str, *_ignored: str) -> Reply:
        fixed = RELEASES[self.release][1]
        self._program(self._content(fixed) if fixed else virtual_image(self._fpga.chip, None))
        self.files |= {_MARKER: f"{project}_{fixed}".encode(), "/tmp/update_fpga.txt": b""}
        return _DONE


def _missing(program: str, name: str) -> Reply:
    return Reply(1, f"{program}: {name}: No such file or directory")
