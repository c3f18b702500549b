"""A strict stand-in for NI's driver library, under the unmodified `nidaqmx` package, on a virtual clock."""

from .profiles import PCIE, PCIE_SIMULTANEOUS, PCIE_TWO_OUTPUTS, USB, Profile
from .rack import Rack, virtual_cards

__all__ = ["PCIE", "PCIE_SIMULTANEOUS", "PCIE_TWO_OUTPUTS", "USB", "Profile", "Rack", "virtual_cards"]
