from .device import Device, DeviceError, Status
from .live.client import Client
from .nidaq import NiDaq
from .redpitaya import open_redpitaya
from .supervisor import Supervisor, TripError

__all__ = ["Client", "Device", "DeviceError", "NiDaq", "Status", "Supervisor", "TripError", "open_redpitaya"]
