"""The paper's set-up, under both readings of its measurement strength."""

from functools import cache

from ...controller.lab.load import load_lab
from ...controller.lab.schema import Lab
from ..working_point.search import changed

READINGS = {"physical": 1.0, "printed": 0.5}
"""The factor on eta. The paper prints C = sqrt(eta Gamma_ba), which is the physical C at half the efficiency."""

# Each is (g0, g1, Omega), in units of Omega0.
STAR = (0.2, 0.06, 2.7)
ATTRACTIVE = (0.2, 0.03, 2.74)
REPULSIVE = (-0.2, 0.03, 0.7)
END_MATTER = (0.2, 0.01, 2.74)


@cache
def _preset() -> Lab:
    return load_lab("paper-attractive", {"regulator.theta": None, "trap_modulation.amplitude": 0})


def pair(reading: str, g0: float, g1: float = 0.0, frequency: float | None = None, eta: float = 0.5) -> Lab:
    """Rates are in Omega0, and the frequency is by default the resonance. The EPR angle follows the sign of g0."""
    lab = changed(_preset(), "detectors", efficiency=(float(eta) * READINGS[reading],) * 2)
    drive = "resonance" if frequency is None else float(frequency) * lab.omega0
    return changed(lab, "coupling", g0=float(g0) * lab.omega0, g1=float(g1) * lab.omega0, frequency=drive)


def pumped(reading: str, amplitude: float, frequency: float) -> Lab:
    """The end matter's pair, whose traps are modulated too."""
    lab = pair(reading, *END_MATTER)
    return changed(
        lab, "trap_modulation", amplitude=float(amplitude) * lab.omega0, frequency=float(frequency) * lab.omega0
    )
