from .device import simulated_rig
from .run import ParticlesLostError, Run, simulate
from .virtual_board import VirtualRack
from .virtual_card import virtual_rack

__all__ = ["ParticlesLostError", "Run", "VirtualRack", "simulate", "simulated_rig", "virtual_rack"]
