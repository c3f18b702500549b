"""The absolute length scale, which no record holds by itself.

Make every length a times as large. If the force noise grows by a^2, the forces by a, the detectors' gain shrinks by a
and the measurement rate by a^2, every sample stays as it was.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...controller.compiled import Array
from ...controller.errors import InputError
from ...controller.lab.schema import Lab
from ...controller.particles import BOLTZMANN, HBAR, particle
from .likelihood import Maximum
from .parameters import Family

POWERS = {"measurement_rate": -2, "actuators.": 1, "stray.forces": 1}  # of a, for the parameters that begin so
POWERS |= dict.fromkeys(("particles.backaction", "particles.recoil", "particles.thermal"), 2)
_MOST_RECOIL = 0.2  # of the heating
_SHOWN = 2.5  # standard errors


class Temperature(NamedTuple):
    kelvin: float
    error: float = 0.0


def _rates(lab: Lab) -> Array:
    """Rows of damping, recoil and thermal rate, in 1/s; a column for each particle."""
    bodies = particle(lab, 0), particle(lab, 1)
    return np.array([[body.damping, body.backaction, body.thermal] for body in bodies]).T * lab.omega0


def equipartition(family: Family, maximum: Maximum, temperature: Temperature) -> tuple[float, float]:
    """The factor a at which the fitted heating is the gas's, 2 gamma k T / (hbar Omega), and its relative error."""
    recoil = _rates(family.start)[1]

    def heating(point: Array) -> tuple[Array, Array]:
        """The true rate, and each particle's ln a."""
        lab = family.lab(point)
        damping, *fitted = _rates(lab)
        true = 2 * damping * BOLTZMANN * temperature.kelvin / (HBAR * np.array(lab.particles.frequency)) + recoil
        return true, np.log(true / sum(fitted)) / 2

    true, logarithms = heating(maximum.point)
    share = float((recoil / true).max())
    resolved = [maximum.errors[family.names.index(f"particles.damping.{k}")] for k in (1, 2)]
    if share > _MOST_RECOIL or not 0 < min(resolved) <= max(resolved) < 0.1:
        raise InputError(
            "a temperature gives the length scale only where the gas damps and heats the particles, and this record "
            "does not show that; record with `run --mode probe` at a higher pressure, or leave the temperature out"
        )
    covariance = maximum.covariance_of(lambda point: np.array([[0.5, 0.5], [1, -1]]) @ heating(point)[1])
    mean_variance, gap_variance = np.diag(covariance)
    # Where the two particles disagree beyond their errors, as when one is hotter than the gas, the error grows.
    discord = max(0.0, (logarithms[0] - logarithms[1]) ** 2 - 4 * gap_variance) / 4
    others = (temperature.error / temperature.kelvin / 2) ** 2 + (share / 4) ** 2  # the recoil, known to a half
    return math.exp(logarithms.mean()), math.sqrt(mean_variance + discord + others)


def heisenberg_factor(family: Family, maximum: Maximum, factor: float) -> float:
    """`factor`; or, if the fit then shows a particle measured faster than it decoheres, the least a that mends it."""

    def logarithms(point: Array) -> Array:
        _, recoil, thermal = _rates(lab := family.lab(point))
        return np.log(lab.detectors.efficiency * recoil / (recoil + thermal)) / 4

    least, errors = logarithms(maximum.point), np.diag(maximum.covariance_of(logarithms)) ** 0.5
    return math.exp(least.max()) if (least - _SHOWN * errors).max() > math.log(factor) else factor


def rescaled(lab: Lab, factor: float, recoil_of: Lab | None = None) -> Lab:
    """`lab` with lengths `factor` times as large, and efficiencies of 1 at most.

    The heating is split so that the recoil is that of `recoil_of`, if given, and raised to the measurement rate.
    """
    _, recoil, thermal = _rates(lab)
    total, measured = (recoil + thermal) * factor**2, lab.detectors.efficiency * recoil / factor**2
    wanted = recoil * factor**2 if recoil_of is None else _rates(recoil_of)[1]
    if factor == 1 and recoil_of is None and (measured <= recoil).all():
        return lab
    total = np.maximum(total, measured)
    recoil = np.clip(wanted, measured, total)

    def pair(values: object, times: float = 1.0) -> tuple[float, ...]:
        return tuple((np.asarray(values) * times).tolist())

    rates = {"backaction_rate": pair(recoil), "thermal_rate": pair(total - recoil)}
    seen = {"gain": pair(lab.detectors.gain, 1 / factor), "efficiency": pair(measured / recoil)}
    forces = tuple(term.model_copy(update={"amplitude": pair(term.amplitude, factor)}) for term in lab.stray.forces)
    return replace(
        lab,
        particles=lab.particles.model_copy(update=rates),
        detectors=lab.detectors.model_copy(update=seen),
        actuators=lab.actuators.model_copy(update={"gain": pair(lab.actuators.gain, factor)}),
        stray=lab.stray.model_copy(update={"forces": forces}),
    )
