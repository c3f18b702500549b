"""The particles' constants, from whichever form the lab file gives them in."""

import math
from dataclasses import dataclass

from .errors import InputError
from .lab.fields import Pair
from .lab.schema import Lab

HBAR = 1.054571817e-34  # J s
BOLTZMANN = 1.380649e-23  # J / K


@dataclass(frozen=True)
class Particle:
    """One particle. Its rates are in units of Omega0."""

    mass: float  # kg
    zero_point: float  # z = sqrt(hbar / (m Omega)), in m
    frequency: float
    damping: float
    backaction: float  # Gamma_ba, an entry of V: twice the phonon heating rate
    thermal: float  # Gamma_th, likewise
    force_scale: float  # u / Omega0 per newton


def particle(lab: Lab, k: int) -> Particle:
    """Particle k, counted from 0."""
    given, gas = lab.particles, lab.gas

    def own(pair: Pair | None) -> float:
        return pair[k] if pair else 0.0

    omega = given.frequency[k]
    mass = own(given.mass) or own(given.density) * 4 / 3 * math.pi * own(given.radius) ** 3
    damping, thermal = own(given.damping), own(given.thermal_rate) + 2 * own(given.thermal_heating)
    if gas is not None:
        if gas.pressure is not None:
            damping = _epstein_drag(own(given.radius), gas.pressure, gas.temperature, gas.molecular_mass) / mass
        thermal = 2 * damping * BOLTZMANN * gas.temperature / (HBAR * omega)
    backaction = own(given.backaction_rate) + 2 * own(given.recoil_heating)
    for key, rate in (("damping", damping), ("backaction_rate", backaction), ("thermal_rate", thermal)):
        if rate > 1e9 * lab.omega0:
            raise InputError(f"particles.{key}: comes to {rate / lab.omega0:.3g} Omega0, over 1e9; check the units")
    zero_point = math.sqrt(HBAR / (mass * omega))
    rates = (rate / lab.omega0 for rate in (omega, damping, backaction, thermal, zero_point / HBAR))
    return Particle(mass, zero_point, *rates)


def _epstein_drag(radius: float, pressure: float, temperature: float, molecule: float) -> float:
    """Force per velocity on a sphere in free molecular flow, with diffuse reflection at the gas temperature."""
    mean_speed = math.sqrt(8 * BOLTZMANN * temperature / (math.pi * molecule))
    density = pressure * molecule / (BOLTZMANN * temperature)
    return (1 + math.pi / 8) * 4 / 3 * math.pi * radius**2 * density * mean_speed
