from .device import simulated_rig
from .run import ParticlesLostError, Run, simulate
from .virtual_board import VirtualBoards
from .virtual_card import virtual_cards

__all__ = ["ParticlesLostError", "Run", "VirtualBoards", "simulate", "simulated_rig", "virtual_cards"]
