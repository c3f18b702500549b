"""Finding and fitting the resonances in a recording, with no model of the lab."""

from .result import Floor, Mode, ModeFit, Spur
from .search import find_modes

__all__ = ["Floor", "Mode", "ModeFit", "Spur", "find_modes"]
