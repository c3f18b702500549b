"""The board's Linux: what chip it runs on, loading the FPGA, and pyrpl's monitor server.

The OS generations differ in ways that their version numbers hide, so each choice here rests on what is found on the
board. `overlay.sh` is never used: depending on the release it ignores the file that it is given, or wants it renamed.
"""

import re
import socket
import time
from pathlib import Path
from typing import Any

from ...controller.errors import InputError
from ..device import DeviceError
from .image import Image, chip_of
from .link import Link, LinkError
from .pyrpl_import import import_pyrpl
from .shell import Shell

FOLDER = "/tmp/levitangle"  # in RAM, so the card is neither remounted nor worn
SERVER = "monitor_server"
_TOOLS = "/opt/redpitaya/bin"
_LIBRARIES = "LD_LIBRARY_PATH=/opt/redpitaya/lib"  # a single command gets no login profile
_WATCH_SECONDS = 1.0  # a host that waits polls four times as often
_OTHER_PINS = re.compile(r"4ch|_122|_250|_ll|^z20$")  # models with other converters


class System:
    """One board, as its shell shows it. Nothing here but `load` touches the FPGA."""

    def __init__(self, shell: Shell, host: str, port: int, timeout: float) -> None:
        self._shell, self._host, self._port, self._timeout = shell, host, port, timeout
        self._server: Any = None
        version = re.search(r"\d+\.\d+\S*", shell.run("cat /root/.version").text)
        self.version = version[0] if version else "unknown"
        device = re.fullmatch(r"0x[0-9a-f]+", shell.run("cat /sys/devices/soc0/soc_id").text)
        if not device:
            raise InputError(f"{shell.name} is no Zynq, so it is no Red Pitaya; check redpitaya.host")
        self.chip = chip_of(int(device[0], 16))
        self._has_manager = shell.succeeds(f"test -x {_TOOLS}/fpgautil")
        model = shell.run(f"{_LIBRARIES} {_TOOLS}/monitor -f") if self._has_manager else None
        self.model = model.text.lower() if model and model.status == 0 else ""
        if _OTHER_PINS.search(self.model):
            raise InputError(f"{shell.name} is a {self.model}; use a STEMlab 125-14 with two inputs and two outputs")

    def configured(self) -> bool:
        """False if the FPGA is known to be blank or half loaded. Touching its bus would then freeze the board."""
        if self._has_manager:
            status, text = self._shell.run("cat /sys/class/fpga_manager/fpga0/state")
            return status != 0 or text == "operating"
        status, text = self._shell.run("cat /sys/class/xdevcfg/xdevcfg/device/prog_done")
        return status != 0 or text != "0"

    def check_chip(self, image: Image) -> None:
        if image.chip != self.chip:
            raise InputError(
                f"{image.name}: is for the {image.chip}, but {self._shell.name} has the {self.chip}; "
                "build the image for that chip"
            )

    def load(self, image: Image) -> None:
        """Replace whatever the FPGA runs. No server may be left to touch the bus meanwhile."""
        self.check_chip(image)
        shell, path = self._shell, f"{FOLDER}/levitangle.bit.bin"
        if not (self._has_manager or shell.succeeds("test -c /dev/xdevcfg")):
            raise DeviceError(f"OS {self.version} has neither fpgautil nor /dev/xdevcfg; install a current OS")
        shell.require(f"mkdir -p {FOLDER}")
        shell.upload(image.content, path)
        self.stop_server()
        shell.run("systemctl stop redpitaya_nginx", seconds=5)  # opening any web application would replace the image
        shell.run("rm -f /tmp/loaded_fpga.inf")  # or pyrpl may take this image for its own
        command = f"{_LIBRARIES} {_TOOLS}/fpgautil -b {path}" if self._has_manager else f"cat {path} > /dev/xdevcfg"
        status, text = shell.run(command, seconds=5)
        if status or "fail" in text.lower() or not self.configured():
            raise DeviceError(f"{image.name}: the FPGA refused it ({text[-120:]}); build it again")
        shell.run(f"rm -f {path}")

    def dim_leds(self) -> bool:
        """The blinking of the Ethernet LED moves the outputs by half a millivolt. Old systems cannot stop it."""
        return self._shell.succeeds(f"{_LIBRARIES} {_TOOLS}/led_control -y=Off -e=Off -r=Off")

    def refuse_if_in_use(self) -> None:
        """A server that outlived its client sleeps, and may be replaced. One that is working belongs to someone."""
        files = " ".join(f"/proc/{pid}/status" for pid in self._servers())
        if not files:
            return

        def wakings() -> list[str]:
            return re.findall(r"^voluntary_ctxt_switches:\s*(\d+)", self._shell.run(f"cat {files}").text, re.MULTILINE)

        before = wakings()
        time.sleep(min(self._timeout / 2, _WATCH_SECONDS))
        if (after := wakings()) and after != before:
            raise DeviceError(f"another program is using the Red Pitaya at {self._host}; stop that one first")

    def stop_server(self) -> None:
        deadline = time.monotonic() + self._timeout
        while self._servers():
            if time.monotonic() > deadline:
                raise DeviceError(f"{SERVER} on {self._host} does not stop, so its bus hangs; restart the board")
            self._shell.run(f"killall {SERVER}")

    def start_server(self) -> Link:
        """The server takes one connection in its life, so each link has its own."""
        self.stop_server()
        hard_float = self._shell.succeeds("test -e /lib/ld-linux-armhf.so.3")
        binary = Path(import_pyrpl().__path__[0], SERVER, f"{SERVER}_0.95" if hard_float else SERVER)
        self._shell.require(f"mkdir -p {FOLDER}")
        self._shell.upload(binary.read_bytes(), f"{FOLDER}/{SERVER}")
        self._server = self._shell.start(f"{FOLDER}/{SERVER} {self._port}")
        name, deadline, cause = f"{self._host}:{self._port}", time.monotonic() + self._timeout, "no reply"
        while (left := deadline - time.monotonic()) > 0:
            if self._server.exit_status_ready():
                cause = self._server.recv(200).decode(errors="replace").strip() if self._server.recv_ready() else cause
                break
            try:
                return Link(socket.create_connection((self._shell.address, self._port), left), name, self._timeout)
            except OSError as error:
                cause = error.strerror or "no reply"
                time.sleep(0.01)
        raise LinkError(f"no register link to {name} ({cause}); check the firewall, or choose another redpitaya.port")

    def _servers(self) -> list[str]:
        return re.findall(r"\b\d+\b", reply.text) if (reply := self._shell.run(f"pidof {SERVER}")).status == 0 else []
