from .certificate import Certificate, certify
from .record import Record, load_record
from .sweeps import Sweep, load_sweep, sweep
from .traces import Trace, read_trace

__all__ = ["Certificate", "Record", "Sweep", "Trace", "certify", "load_record", "load_sweep", "read_trace", "sweep"]
