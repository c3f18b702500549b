"""Everything that the drives make periodic, as functions of the phase: the fraction of their common period."""

import math
from collections.abc import Iterable
from fractions import Fraction

import numpy as np

from .compiled import Array
from .errors import InputError
from .interaction import Interaction
from .lab.schema import Lab
from .lab.sections import Pickup, StrayForce
from .particles import Particle
from .periodic import close_ratio

MOST_TABLE_CYCLES = 32  # of either drive in the period of a gain table
_MOST_AVERAGED_CYCLES = 2048


class Drive:
    """The coupling and trap-power modulations, or with `parked` their resting levels.

    Attributes:
        frequency: of the coupling drive, in units of Omega0.
        period: common to both drives, in units of 1 / Omega0.
        cycles, trap_cycles: of each drive in one period.
        commensurate: whether that period is exact and short enough for a gain table. If not, it belongs to a
            ratio of the frequencies within 1e-5 of the true one (3e-4 close to a simple ratio), which serves for
            averages over time.
        static: whether nothing depends on the phase.
        pumps: whether the trap power does.
    """

    def __init__(self, lab: Lab, particles: tuple[Particle, Particle], parked: bool = False) -> None:
        self._lab, self._particles, self._parked = lab, particles, parked
        self.interaction = Interaction(lab, particles[0])
        trap, stray = lab.trap_modulation, (*lab.stray.forces, *lab.stray.pickup)
        driven = self.interaction.modulated or trap is not None or any(term.harmonic for term in stray)
        self.frequency = self._resolve("coupling", lab.coupling.frequency, needed=driven)
        self._depth = 0.0 if trap is None or parked else trap.amplitude / lab.omega0
        self._forces = [term for term in lab.stray.forces if not (parked and term.harmonic)]
        self._pickup = () if parked else lab.stray.pickup
        orders = [term.harmonic for term in (*self._forces, *self._pickup)]
        coupling_runs = (self.interaction.modulated and not parked) or any(orders)
        self.static = not (coupling_runs or self._depth)
        self.pumps = bool(self._depth)
        self.pushes = bool(self._forces or lab.coupling.misalignment)

        self.ratio = 1.0
        if trap is not None and self._depth and trap.frequency is not None:
            self.ratio = self._resolve("trap_modulation", trap.frequency) / self.frequency
        elif trap is not None and self._depth and trap.ratio is not None:
            self.ratio = float(trap.ratio)
        if coupling_runs or not self._depth:
            self.trap_cycles, self.cycles, self.commensurate = _common_period(self.ratio)
            self.period = 2 * math.pi * self.cycles / self.frequency
        else:
            self.trap_cycles, self.cycles, self.commensurate = 1, 1, True
            self.period = 2 * math.pi / (self.ratio * self.frequency)

    @property
    def fastest_cycles(self) -> int:
        """Cycles of the faster drive in one period."""
        return max(self.cycles, self.trap_cycles)

    def require_common_period(self) -> None:
        """Refuse drives that no gain table can follow, and offer the nearest that one can."""
        if self.commensurate:
            return
        sizes = range(1, MOST_TABLE_CYCLES + 1)
        nearest = min((Fraction(p, q) for p in sizes for q in sizes), key=lambda ratio: abs(ratio - self.ratio))
        raise InputError(
            f"trap_modulation.frequency: is {self.ratio:.6g} of coupling.frequency, but gain tables need a common "
            f'period of at most {MOST_TABLE_CYCLES} cycles; the nearest is ratio = "{nearest.numerator}/'
            f'{nearest.denominator}" in its place, that is {float(nearest) * self.frequency:.9g} Omega0'
        )

    def coupling(self, phases: Array) -> Array:
        """g / Omega0."""
        if self._parked:
            return np.full(phases.shape, self.interaction.parked)
        return self.interaction.coupling(self._angle(phases))

    def distance(self, phases: Array) -> Array | None:
        """R in metres, where the lab file gives the potential."""
        law = self.interaction.law
        return None if law is None else law.distance(self.coupling(phases))

    def amplitude(self, phases: Array) -> Array:
        """The root of the relative trap power p."""
        trap = self._lab.trap_modulation
        if trap is None or not self._depth:
            return np.ones(phases.shape)
        return 1 + self._depth * np.cos(2 * np.pi * self.trap_cycles * phases + trap.phase)

    def stray_force(self, phases: Array) -> Array:
        """u / Omega0 on each particle, shape (phases, 2)."""
        newtons = self._sum(self._forces, phases)
        law, tilt = self.interaction.law, self._lab.coupling.misalignment
        if law is not None and tilt is not None:
            newtons += law.force(law.distance(self.coupling(phases)))[:, None] * np.sin(tilt) * (-1, 1)
        return newtons * [particle.force_scale for particle in self._particles]

    def pickup(self, phases: Array) -> Array:
        """Volts on each detector, its offset included, shape (phases, 2)."""
        return self._sum(self._pickup, phases) + self._lab.detectors.offset

    def _angle(self, phases: Array) -> Array:
        return (2 * np.pi * self.cycles) * phases

    def _sum(self, terms: Iterable[StrayForce | Pickup], phases: Array) -> Array:
        angle = self._angle(phases)[:, None] + self._lab.coupling.phase
        total = np.zeros((len(phases), 2))
        for term in terms:
            total += term.amplitude * np.cos(term.harmonic * angle + term.phase)
        return total

    def _resolve(self, section: str, frequency: float | str, needed: bool = True) -> float:
        if not isinstance(frequency, str):
            return frequency / self._lab.omega0
        squared = self.mode_frequencies_squared(self.interaction.mean)[1]
        if squared < 1e-6 and not needed:
            return 2.0  # nothing follows this drive, so any period will do
        if squared < 1e-6:
            raise InputError(
                f"{section}.frequency: there is no resonance, since the pair is unstable at its mean "
                f"g = {self.interaction.mean:.3g} Omega0; give a number, or weaken the coupling"
            )
        return 2 * math.sqrt(squared)

    def mode_frequencies_squared(self, g: float) -> tuple[float, float]:
        """Of the common and the differential mode at a static g, in Omega0^2. The latter is the one that g moves."""
        first, second = self._particles
        s = second.zero_point / first.zero_point
        a, b = first.frequency * (first.frequency + 2 * g), second.frequency * (second.frequency + 2 * g * s * s)
        half_gap = math.hypot((a - b) / 2, 2 * g * s * math.sqrt(first.frequency * second.frequency))
        shift = half_gap if g >= 0 else -half_gap
        return (a + b) / 2 - shift, (a + b) / 2 + shift


def _common_period(ratio: float) -> tuple[int, int, bool]:
    """Cycles of the trap and of the coupling in a common period, and whether a gain table can hold it."""
    if ratio == 1:
        return 1, 1, True
    simple = Fraction(ratio).limit_denominator(MOST_TABLE_CYCLES)
    if abs(simple - ratio) <= 1e-7 * ratio and simple.numerator <= MOST_TABLE_CYCLES:
        return simple.numerator, simple.denominator, True
    if ratio > 1:
        slow, fast = close_ratio(1 / ratio, MOST_TABLE_CYCLES, _MOST_AVERAGED_CYCLES, 1e-5)
        return fast, slow, False
    return *close_ratio(ratio, MOST_TABLE_CYCLES, _MOST_AVERAGED_CYCLES, 1e-5), False
