"""The stochastic plant, and closed loops round it."""

from .run import ParticlesLostError, Run, simulate

__all__ = ["ParticlesLostError", "Run", "simulate"]
