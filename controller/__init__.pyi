from .designer import design
from .entanglement import log_negativity
from .errors import InputError, LevitangleError, NoSolutionError
from .lab.load import load_lab
from .lab.schema import Lab
from .loop import Controller
from .solvers.equations import (
    solve_periodic_care,
    solve_periodic_dare,
    solve_periodic_discrete_lyapunov,
    solve_periodic_lyapunov,
)
from .solvers.fixed_point import PeriodicSolution
from .tables import GainTables, load_tables

__all__ = [
    "Controller",
    "GainTables",
    "InputError",
    "Lab",
    "LevitangleError",
    "NoSolutionError",
    "PeriodicSolution",
    "design",
    "load_lab",
    "load_tables",
    "log_negativity",
    "solve_periodic_care",
    "solve_periodic_dare",
    "solve_periodic_discrete_lyapunov",
    "solve_periodic_lyapunov",
]
