"""The loop in software, on an NI DAQ card in hardware-timed single-point mode."""

from .device import NiDaq

__all__ = ["NiDaq"]
