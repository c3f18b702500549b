"""The regulator that a lab file asks for. It serves the ideal and the sampled loop alike."""

import math

import numpy as np

from .closed_loop import ClosedLoop, Loop
from .compiled import Array
from .model import Model
from .negativity import maximise_negativity


def energy_cost() -> Array:
    return np.eye(4)[None]


def epr_cost(theta: float) -> Array:
    """The variance of the EPR pair at the angle `theta`; at pi that is X1 - X2 and P1 + P2."""
    reflection = np.array([[math.cos(theta), math.sin(theta)], [math.sin(theta), -math.cos(theta)]])
    return np.block([[np.eye(2), reflection], [reflection, np.eye(2)]])[None]


def epr_angle(model: Model) -> float:
    """The lab file's angle or, by default, the one that suits the sign of the coupling."""
    theta = model.lab.regulator.theta
    return theta if theta is not None else math.pi if model.drive.interaction.mean >= 0 else 0.0


def regulate(loop: Loop) -> ClosedLoop:
    """Close `loop` as its lab file asks."""
    regulator = loop.model.lab.regulator
    cost = energy_cost() if regulator.cost == "energy" else epr_cost(epr_angle(loop.model))
    closed = loop.close(cost, regulator.effort)
    if regulator.cost != "negativity":
        return closed
    return maximise_negativity(loop, closed, _budget(loop.model) or closed.force_rms, regulator.target or "mean")


def _budget(model: Model) -> float | None:
    """The lab file's rms force, in units of Omega0. One in newtons holds for the stiffer particle too."""
    budget = model.lab.regulator.force_budget
    if budget is None:
        return None
    scales = {"Omega0": 1.0, "1/s": 1 / model.lab.omega0, "N": min(body.force_scale for body in model.particles)}
    return budget.value * scales[budget.unit]
