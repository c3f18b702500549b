"""The interaction between the particles: g and the distance R, each as a function of the drive's angle."""

import math
from dataclasses import dataclass

import numpy as np

from .compiled import Array
from .errors import InputError
from .lab.schema import Lab
from .particles import Particle

COULOMB = 8.9875517862e9  # 1 / (4 pi epsilon_0), in N m^2 / C^2


@dataclass(frozen=True)
class PowerLaw:
    """A potential k / r^n, under which g = coefficient / R^(n + 2), in units of Omega0."""

    strength: float  # k, in J m^n; negative attracts
    exponent: float
    coefficient: float

    def coupling(self, distance: Array) -> Array:
        return self.coefficient / distance ** (self.exponent + 2)

    def distance(self, coupling: Array) -> Array:
        return (self.coefficient / coupling) ** (1 / (self.exponent + 2))

    def force(self, distance: Array) -> Array:
        """The pair's force in newtons; positive repels."""
        return self.exponent * self.strength / distance ** (self.exponent + 1)


class Interaction:
    """g(t) in units of Omega0, from its harmonics or from the distance. `angle` is Omega t."""

    def __init__(self, lab: Lab, first: Particle) -> None:
        given = self._given = lab.coupling
        self._omega0 = lab.omega0
        self.law = _power_law(lab, first)
        terms = [(1, given.g1 or 0.0, 0.0), *((h.order, h.amplitude, h.phase) for h in given.harmonics)]
        self._terms = [(order, 2 * size / lab.omega0, phase) for order, size, phase in terms if size]
        self.modulated = bool(self._terms or given.distance_amplitude)
        self.highest_order = max((order for order, _, _ in self._terms), default=1)
        if self.law is None:
            self.mean = resting = (given.g0 or 0.0) / lab.omega0
        else:
            swing = self.coupling(2 * np.pi * np.arange(2048) / 2048)
            self.mean = float(swing.mean())
            resting = self.mean if given.distance is None else float(self.law.coupling(np.array(given.distance)))
            self._check(self.law, swing)
        self.parked = resting if given.parked is None else given.parked / lab.omega0
        if self.law is not None and self.parked * self.law.coefficient <= 0:
            raise InputError("coupling.parked: no distance gives this g; give it the same sign as g0")

    def coupling(self, angle: Array) -> Array:
        """g / Omega0."""
        if self.law is not None and self._given.distance is not None:
            return self.law.coupling(self.distance(angle))
        total = np.full(angle.shape, (self._given.g0 or 0.0) / self._omega0)
        for order, size, phase in self._terms:
            total += size * np.cos(order * (angle + self._given.phase) + phase)
        return total

    def distance(self, angle: Array) -> Array:
        """R in metres. Only for a lab file that gives the potential."""
        assert self.law is not None
        if self._given.distance is None:
            return self.law.distance(self.coupling(angle))
        return self._given.distance + (self._given.distance_amplitude or 0.0) * np.cos(angle + self._given.phase)

    def _check(self, law: PowerLaw, swing: Array) -> None:
        if np.abs(swing).max() > 100:
            raise InputError(
                f"coupling.distance: gives g = {np.abs(swing).max():.3g} Omega0, over 100; "
                "check its unit and the charges"
            )
        if (swing * law.coefficient).min() <= 0:
            sign = "positive" if law.coefficient > 0 else "negative"
            raise InputError(
                f"coupling.g0: this potential and geometry give only {sign} g, but g(t) spans {swing.min():.3g} to "
                f"{swing.max():.3g} Omega0; change the sign of g0 or of a charge, or reduce g1"
            )


def _power_law(lab: Lab, first: Particle) -> PowerLaw | None:
    given, charge = lab.coupling, lab.particles.charge
    if given.geometry is None:
        return None
    strength = given.strength or COULOMB * math.prod(charge or ())
    n = given.exponent or 1.0
    curvature = -n if given.geometry == "across" else n * (n + 1)
    return PowerLaw(strength, n, curvature * strength / (2 * first.mass * lab.omega0**2))
