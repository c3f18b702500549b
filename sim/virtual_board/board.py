"""One virtual board: its FPGA, its Linux and its two servers, on loopback."""

from ...hardware.redpitaya.board import Address
from .fpga import Fpga, Logic, Time
from .linux import Linux
from .monitor import LOOPBACK, Faults, LinkFault

_MODELS = {  # as the EEPROM names each generation
    "xc7z010": ("STEM_125-14_v1.1", "STEM_125-14_v2.0"),
    "xc7z020": ("STEM_125-14_Z7020_v1.0", "STEM_125-14_Z7020_Pro_v2.0"),
}


class VirtualBoard:
    """It starts as a real one does, with the vendor's image. Ports of 0 are chosen freely; see `address`."""

    def __init__(
        self,
        logic: Logic,
        time: Time,
        *,
        chip: str = "xc7z010",
        release: str = "2.07",
        generation: int = 1,
        password: str = "root",
        ssh_port: int = 0,
        port: int = 0,
    ) -> None:
        from .ssh import SshServer  # needs paramiko

        self.faults, self.fpga = Faults(), Fpga(chip, logic, time)
        self.linux = Linux(release, _MODELS[chip][generation - 1], self.fpga, time, self.faults, port)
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
