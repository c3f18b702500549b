from .device import Device, DeviceError, Status
from .live.client import Client
from .nidaq import open_nidaq
from .redpitaya import open_redpitaya
from .supervisor import Supervisor, TripError

__all__ = ["Client", "Device", "DeviceError", "Status", "Supervisor", "TripError", "open_nidaq", "open_redpitaya"]
