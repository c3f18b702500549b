"""Virtual Red Pitayas on loopback, which pyrpl and our back end reach as they would real ones."""

from .monitor import LinkFault
from .rack import VirtualBoards

__all__ = ["LinkFault", "VirtualBoards"]
