"""The devices that run the loop, behind one interface, and their supervisor."""

from .device import Device, DeviceError, Status
from .supervisor import Supervisor, TripError

__all__ = ["Device", "DeviceError", "Status", "Supervisor", "TripError"]
