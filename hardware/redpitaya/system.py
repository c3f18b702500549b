"""The board's Linux: what board it runs on, loading the FPGA, and pyrpl's monitor server.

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

FOLDER = "/tmp/levitangle"  # writable without remounting anything
SERVER = "monitor_server"
BUS_ERROR = 128 + 7  # a shell's exit status for a program that SIGBUS ended
_TOOLS = "/opt/redpitaya/bin"
_LIBRARIES = "LD_LIBRARY_PATH=/opt/redpitaya/lib"  # a single command gets no login profile
_LOADING_SERVICES = "redpitaya_nginx redpitaya_scpi"  # each loads the vendor's image when it sees fit
_SLOW_COMMAND = 10.0  # seconds, to stop those or to load the FPGA
_WATCH_SECONDS = 1.0  # a host that waits polls four times as often
_OUR_CONVERTERS = re.compile(r"stem_(125-14|14_b)_(?!(.*_)?(4in|ll|ti)_)", re.IGNORECASE)
# The FPGA manager reports how the last load went. One that failed in these ways left the image before it running.
_WHOLE = "operating", "firmware request error", "parse header error", "write init error"


class System:
    """One board, as its shell shows it. Nothing here but `load` touches the FPGA.

    Attributes:
        version: of the Linux image, which for OS 1.04 is 1.07 or so.
        model, generation: from the EEPROM; None if it names no model.
    """

    def __init__(self, shell: Shell, host: str, port: int, timeout: float) -> None:
        self._shell, self._host, self._port, self._timeout = shell, host, port, timeout
        self._server: Any = None
        self.version = shell.ask("cat /root/.version")[:20] or "unknown"
        device = shell.ask("cat /sys/devices/soc0/soc_id")
        if not re.fullmatch(r"0x[0-9a-f]+", device):
            raise InputError(f"{shell.name} is no Zynq, so it is no Red Pitaya; check redpitaya.host")
        self.chip = chip_of(int(device, 16))
        self._has_manager = shell.succeeds(f"test -x {_TOOLS}/fpgautil")
        # `monitor -f` would not do: OS 1 lacks it, and it gives a 10-bit board the name of a 14-bit one.
        named = re.fullmatch(r"hw_rev=(stem_\S{1,40})", shell.ask("fw_printenv hw_rev"), re.IGNORECASE)
        self.model = named[1] if named else None
        if self.model and not _OUR_CONVERTERS.match(self.model):
            raise InputError(
                f"{shell.name} is a {self.model}, which has other converters; use a STEMlab 125-14 with two inputs "
                "and two outputs, and not its LL or TI version"
            )
        self.generation = _generation(self.model) if self.model else None

    def configured(self) -> bool:
        """False if the FPGA is known to be blank or half loaded. Touching its bus would then freeze the board."""
        if self._has_manager:
            return self._shell.ask("cat /sys/class/fpga_manager/fpga0/state") in ("", *_WHOLE)
        return self._shell.ask("cat /sys/class/xdevcfg/xdevcfg/device/prog_done") != "0"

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
            raise DeviceError(f"{self._host} has neither fpgautil nor /dev/xdevcfg; install a current OS")
        shell.upload(image.content, path)
        self.stop_server()
        shell.run(f"systemctl stop {_LOADING_SERVICES}", _SLOW_COMMAND)
        shell.run("rm -f /tmp/loaded_fpga.inf")  # or pyrpl may take this image for its own
        command = f"{_LIBRARIES} {_TOOLS}/fpgautil -b {path}" if self._has_manager else f"cat {path} > /dev/xdevcfg"
        status, text = shell.run(command, _SLOW_COMMAND)
        if status or "failed" in text or not self.configured():  # fpgautil exits with 0 even so
            raise DeviceError(f"{image.name}: the FPGA refused it ({' '.join(text.split())[-120:]}); build it again")
        shell.run(f"rm -f {path}")

    def dim_leds(self) -> bool:
        """The blinking of the Ethernet LED moves the outputs by half a millivolt. Old systems cannot stop it."""
        status, text = self._shell.run(f"{_LIBRARIES} {_TOOLS}/led_control -y=Off -e=Off -r=Off")
        return status == 0 and "Can't set ethernet" not in text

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

    def server_met_bus_error(self) -> bool:
        """After the link has failed: whether that is because the FPGA's image has nothing at the address."""
        self._server.status_event.wait(min(self._timeout, _SLOW_COMMAND))
        return self._server.exit_status == BUS_ERROR

    def _servers(self) -> list[str]:
        return re.findall(r"\d+", self._shell.ask(f"pidof {SERVER}"))


def _generation(model: str) -> int:
    """The first revision of the PRO is of Gen 2 as well."""
    return 1 if "_v1." in model.lower() and "_pro_" not in model.lower() else 2
