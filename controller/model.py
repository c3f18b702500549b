"""The continuous model of a lab, which the controller and the simulated plant share.

Time is in units of 1 / Omega0, and each function takes an array of phases (see `Drive`):

    dx   = (A x + B u + force) dt + noise of intensity V
    y dt = (C x + pickup) dt + noise of intensity W

The state starts (X1, P1, X2, P2), with [X, P] = i. Next come the actuators' lagging forces, and last the
detectors' own states, which feedback cannot reach. u is the commanded force in units of Omega0, and y is in volts.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from .compiled import Array
from .drive import Drive
from .errors import InputError
from .lab.schema import Lab
from .lab.sections import Actuators, Converters, Detectors
from .particles import Particle, particle

POSITIONS, MOMENTA = [0, 2], [1, 3]


class Model:
    """The linear system of `lab`.

    With `ideal`, it leaves out the converters' noise and the detectors' bandwidth, a lag that a continuous
    filter would undo. With `parked`, the drives rest.

    Attributes:
        states: the states' names.
        controlled: how many of them, from the first, feedback can move.
        force_per_volt: u / Omega0 for each volt above an actuator's bias.
        volts_per_length: each detector's volts per unit of X, before cross-talk.
        volts_per_current: the 2 x 2 matrix from the paper's photocurrents I to volts.
    """

    def __init__(self, lab: Lab, *, ideal: bool = False, parked: bool = False) -> None:
        self.lab = lab
        self.particles = particle(lab, 0), particle(lab, 1)
        self.drive = Drive(lab, self.particles, parked)
        converters = None if ideal else lab.converters
        self._parts = parts = _parts(self.particles, lab.detectors, lab.actuators, converters, lab.omega0)
        self.states, self.controlled = list(parts.states), parts.controlled
        self.B, self.W = parts.B.copy(), parts.W.copy()
        self.force_per_volt, self.volts_per_length = parts.force_per_volt.copy(), parts.volts_per_length.copy()
        self.volts_per_current = parts.volts_per_current.copy()

    def matrices(self, phases: Array) -> tuple[Array, Array, Array]:
        """A, C and V, each stacked along the phases."""
        basis = np.ones((len(phases), 4))
        if self.drive.pumps:
            basis[:, 1] = self.drive.amplitude(phases)
            basis[:, 2] = basis[:, 1] ** 2
        basis[:, 3] = self.drive.coupling(phases)
        parts = self._parts.a, self._parts.c, self._parts.v
        a, c, v = (basis.dot(part.reshape(4, -1)).reshape(-1, *part.shape[1:]) for part in parts)
        return a, c, v

    def force(self, phases: Array) -> Array:
        """The stray forces' term in dx/dt, shape (phases, states)."""
        term = np.zeros((len(phases), len(self.states)))
        term[:, MOMENTA] = self.drive.stray_force(phases)
        return term


class _Parts:
    """All of a model that the drives leave alone. It is ideal without `converters`."""

    def __init__(
        self,
        particles: tuple[Particle, Particle],
        detectors: Detectors,
        actuators: Actuators,
        converters: Converters | None,
        omega0: float,
    ) -> None:
        self._particles, self._omega0 = particles, omega0
        self.force_per_volt = np.multiply(actuators.gain, [body.force_scale for body in particles])
        self.volts_per_length = np.multiply(detectors.gain, [body.zero_point for body in particles])
        for key, values in (("actuators", self.force_per_volt), ("detectors", self.volts_per_length)):
            if not 1e-12 < abs(values[0]) < 1e12 or not 1e-12 < abs(values[1]) < 1e12:
                raise InputError(f"{key}.gain: is 1e12 times or more off the scale of these particles; check the unit")

        self.states = ["X1", "P1", "X2", "P2"]
        lags = [self._add(f"force{k + 1}", actuators.bandwidth[k]) for k in (0, 1)]
        self.controlled = len(self.states)
        filters = [self._add(f"detector{k + 1}", converters is not None and detectors.bandwidth[k]) for k in (0, 1)]
        drifts = [self._add(f"drift{k + 1}", (detectors.low_frequency_noise or (0, 0))[k]) for k in (0, 1)]
        modes = [self._add(f"resonance{j + 1}_{part}", True) for j in range(len(detectors.resonances)) for part in "XP"]

        # Each varying matrix is a sum over the basis (1, sqrt(p), p, g).
        n = len(self.states)
        self.a, self.v, self.c = np.zeros((4, n, n)), np.zeros((4, n, n)), np.zeros((4, 2, n))
        self.B, self.W = np.zeros((n, 2)), np.zeros((2, 2))
        self._mechanics()
        self._actuators(actuators, lags, 0.0 if converters is None else converters.output_noise)
        self._detectors(detectors, filters, modes[::2])
        self._electronics(detectors, drifts, 0.0 if converters is None else converters.input_noise)

    def _add(self, name: str, wanted: object) -> int:
        """The index of a new state, or 0 if it is not wanted."""
        if not wanted:
            return 0
        self.states.append(name)
        return len(self.states) - 1

    def _mechanics(self) -> None:
        for body, x, p in zip(self._particles, POSITIONS, MOMENTA, strict=True):
            self.a[0, x, p], self.a[0, p, p], self.a[2, p, x] = body.frequency, -body.damping, -body.frequency
            self.v[0, p, p], self.v[2, p, p] = body.thermal, body.backaction
        s = self._particles[1].zero_point / self._particles[0].zero_point
        self.a[3, 1:4:2, 0:4:2] = (-2, 2 * s), (2 * s, -2 * s * s)

    def _actuators(self, actuators: Actuators, lags: list[int], noise: float) -> None:
        for k, (lag, p) in enumerate(zip(lags, MOMENTA, strict=True)):
            rate = (actuators.bandwidth[k] or 0.0) / self._omega0
            if lag:
                self.a[0, p, lag], self.a[0, lag, lag] = 1.0, -rate
            driven, weight = (lag, rate) if lag else (p, 1.0)
            self.B[driven, k] = weight
            self.v[0, driven, driven] += (weight * self.force_per_volt[k]) ** 2 * self._intensity(noise)

    def _detectors(self, detectors: Detectors, filters: list[int], modes: list[int]) -> None:
        """Each detector sees its particle, the stray resonances and shot noise; cross-talk then mixes the two."""
        omega0 = self._omega0
        seen = np.zeros_like(self.c)  # in units of X
        seen[1, 0, 0] = seen[1, 1, 2] = 1.0
        for x, resonance in zip(modes, detectors.resonances, strict=True):
            frequency, width = resonance.frequency / omega0, resonance.linewidth / omega0
            self.a[0, x : x + 2, x : x + 2] = (0, frequency), (-frequency, -width)
            self.v[0, x + 1, x + 1] = 2 * width  # for unit variance
            seen[0, :, x] = resonance.rms / self.volts_per_length
        strength = [
            math.sqrt(2 * eta * body.backaction)
            for eta, body in zip(detectors.efficiency, self._particles, strict=True)
        ]
        shot = 0.5 / np.square(strength)
        for k, state in enumerate(filters):
            if state:
                rate = (detectors.bandwidth[k] or 0.0) / omega0
                self.a[:, state] = rate * seen[:, k]
                self.a[0, state, state], self.v[0, state, state] = -rate, rate**2 * shot[k]
                seen[:, k], shot[k] = 0.0, 0.0
                seen[0, k, state] = 1.0
        mixing = np.multiply(detectors.crosstalk, self.volts_per_length)
        self.c, self.W = mixing @ seen, (mixing * shot) @ mixing.T
        self.volts_per_current = mixing / strength

    def _electronics(self, detectors: Detectors, drifts: list[int], noise: float) -> None:
        for k, state in enumerate(drifts):
            self.W[k, k] += self._intensity(detectors.electronic_noise[k]) + self._intensity(noise)
            if state and detectors.low_frequency_noise and detectors.low_frequency_corner:
                rate = detectors.low_frequency_corner[k] / self._omega0
                self.a[0, state, state], self.v[0, state, state] = -rate, 2 * rate  # for unit variance
                self.c[0, k, state] = math.sqrt(self._intensity(detectors.low_frequency_noise[k]) * rate / 2)

    def _intensity(self, density: float) -> float:
        """From a one-sided density in V / sqrt(Hz) to the intensity of white noise in the model's time."""
        return density**2 / 2 * self._omega0


# A sweep or a search meets the same parts at many points.
_parts: Callable[..., _Parts] = lru_cache(maxsize=1024)(_Parts)
