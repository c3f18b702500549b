"""Reading what labs save: oscilloscope and DAQ files, arrays, and our own records."""

from .read import read_trace, read_traces
from .trace import Trace

__all__ = ["Trace", "read_trace", "read_traces"]
