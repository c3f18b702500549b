"""Where to work: the best drive frequency, EPR angle and waveform."""

from .improve import WorkingPoint, optimize

__all__ = ["WorkingPoint", "optimize"]
