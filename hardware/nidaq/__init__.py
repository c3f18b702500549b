"""The loop in software, on an NI DAQ card in hardware-timed single-point mode."""

from .device import open_nidaq

__all__ = ["open_nidaq"]
