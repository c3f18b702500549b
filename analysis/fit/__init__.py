"""Maximum-likelihood fits of the model to the records of runs, valid under feedback."""

from .calibration import Calibration, calibrate
from .scale import Temperature

__all__ = ["Calibration", "Temperature", "calibrate"]
