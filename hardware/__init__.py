"""The devices that run the loop, behind one interface, their supervisor, and the client of a live server."""

from .device import Device, DeviceError, Status
from .live.client import Client
from .supervisor import Supervisor, TripError

__all__ = ["Client", "Device", "DeviceError", "Status", "Supervisor", "TripError"]
