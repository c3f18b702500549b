"""One virtual board: its FPGA, its Linux and its two servers, on loopback."""

from ...hardware.redpitaya.board import Address
from .fpga import Fpga, Logic, Time
from .linux import Linux
from .monitor import LOOPBACK, Faults, LinkFault
from .ssh import SshServer


class VirtualBoard:
    """It starts as a real one does, with the vendor's image. Ports of 0 are chosen freely; see `address`."""

    def __init__(
        self,
        logic: Logic,
        time: Time,
        *,
        chip: str = "xc7z010",
        release: str = "2.07",
        model: str | None = None,
        password: str = "root",
        ssh_port: int = 0,
        port: int = 0,
    ) -> None:
        self.faults, self.fpga = Faults(), Fpga(chip, logic, time)
        self.linux = Linux(release, model or f"z{chip[-2:]}_125", self.fpga, time, self.faults, port)
        try:
            self._ssh = SshServer(self.linux, password, ssh_port)
        except OSError:
            self.linux.close()
            raise
        self.address = Address(LOOPBACK, self._ssh.port, self.linux.port)

    def break_link(self, kind: LinkFault, after: int = 0, lateness: float = 3.0) -> None:
        """Let `after` more requests pass, then strike once. `lateness` is in real seconds."""
        self.faults.after, self.faults.lateness, self.faults.kind = after, lateness, LinkFault(kind)

    def close(self) -> None:
        self._ssh.close()
        self.linux.close()
