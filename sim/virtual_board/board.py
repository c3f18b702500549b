"""One virtual board: its FPGA, its Linux and its two servers, on loopback."""

from ...hardware.redpitaya.board import Address
from .fpga import Fpga, Logic, Time
from .linux import Linux
from .monitor import LOOPBACK, Faults, LinkFault


class VirtualBoard:
    """It starts as a real one does, with the vendor's image. Ports of 0 are chosen freely; see `address`.

    `model` is the name in its EEPROM; by default that of an original STEMlab 125-14.
    """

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
        from .ssh import SshServer  # needs paramiko

        self.faults, self.fpga = Faults(), Fpga(chip, logic, time)
        original = "STEM_125-14_Z7020_v1.0" if chip == "xc7z020" else "STEM_125-14_v1.1"
        self.linux = Linux(release, model or original, self.fpga, time, self.faults, port)
        try:
            self._ssh = SshServer(self.linux, password, ssh_port)
        except OSError:
            self.linux.close()
            raise
        self.address = Address(LOOPBACK, self._ssh.port, self.linux.port)

    def break_link(self, kind: str, after: int = 0, lateness: float = 3.0) -> None:
        """Let `after` more requests pass, then strike once with a `LinkFault`. `lateness` is in real seconds."""
        self.faults.after, self.faults.lateness, self.faults.kind = after, lateness, LinkFault(kind)

    def close(self) -> None:
        self._ssh.close()
        self.linux.close()
