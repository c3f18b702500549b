"""Maps of the ideal loop's entanglement over keys of the lab file."""

from .result import Sweep, load_sweep
from .run import sweep

__all__ = ["Sweep", "load_sweep", "sweep"]
