"""Two levitated particles in SI units, as an oracle that shares no code with levitangle.

Newton's equations are integrated by a stochastic leapfrog on a grid finer than the sample time:

    dx_k = p_k / m_k dt
    dp_k = (-m_k w_k^2 a(t)^2 x_k - spring(t) (x_k - x_other) - damping p_k + F_k) dt + random kicks

with spring(t) = 2 m_1 w_1 (g0 + 2 g1 cos(w t)) and a(t) = 1 + depth cos(w t + phase), the trapping
field relative to its unmodulated value. Results are given in oscillator units, X = x / z and P = p z / hbar
with z = sqrt(hbar / (m w)), in the order (X1, P1, X2, P2). The vacuum's variance is then 1/2.
"""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np
from numba import njit
from scipy.constants import hbar

SUBSTEPS = 4  # on each side of the instant, within a sample, at which the force changes
BLOCK = 8192  # samples whose random numbers are drawn at once


@dataclass(frozen=True)
class Apparatus:
    """The numbers that define a plant. A pair holds particle 1's value, then particle 2's."""

    mass: tuple  # kg
    trap_frequency: tuple  # rad/s
    damping: tuple  # 1/s, the decay rate of momentum
    backaction_rate: tuple  # 1/s, the growth of Var P from photon recoil, at a = 1
    thermal_rate: tuple  # 1/s, the growth of Var P from the gas
    efficiency: tuple
    detector_gain: tuple  # V/m
    actuator_gain: tuple  # N/V
    g0: float  # rad/s, positive for attraction
    g1: float  # rad/s
    drive_frequency: float  # rad/s, of both the coupling and the trap modulation
    sample_time: float  # s
    delay: float  # s, from the end of a sample to the start of the force that answers it
    trap_depth: float = 0.0
    trap_phase: float = 0.0  # rad


@dataclass(frozen=True)
class Trajectory:
    """What the particles really did. Row k belongs to the end of sample k."""

    phase: np.ndarray  # (n,), of the drive, in periods, within [0, 1)
    state: np.ndarray  # (n, 4), in oscillator units
    force: np.ndarray  # (n, 2), the answer to sample k, as F z / hbar over particle 1's trap frequency


def log_negativity(covariance):
    """Signed E_N = -ln(2 nu) of covariances of shape (..., 4, 4); positive means entangled.

    Transposing particle 2 reverses P2. The symplectic form times the result has eigenvalues +-i nu.
    """
    reverse = np.diag([1.0, 1.0, 1.0, -1.0])
    form = np.kron(np.eye(2), [[0.0, 1.0], [-1.0, 0.0]])
    eigenvalues = np.linalg.eigvals(form @ reverse @ covariance @ reverse)
    return -np.log(2 * np.abs(eigenvalues).min(axis=-1))


@njit
def _advance(state, start, old_volts, new_volts, noise, particles, drive, reading):
    """Move `state` (m, kg m/s) through the sample from time `start`; put its mean volts in `reading`."""
    frequency, spring_mean, spring_swing, depth, phase, sample_time, switch = drive
    reading[:] = 0.0
    time = start
    for substep in range(2 * SUBSTEPS):
        early = substep < SUBSTEPS
        dt = (switch if early else sample_time - switch) / SUBSTEPS
        angle = frequency * (time + dt / 2)
        spring = spring_mean + spring_swing * math.cos(angle)
        field = 1 + depth * math.cos(angle + phase)
        for k in range(2):
            state[2 * k] += state[2 * k + 1] / particles[k, 0] * dt / 2
        pull = spring * (state[0] - state[2])
        for k in range(2):
            mass, stiffness, damping, recoil, gas, actuator, detector, _ = particles[k]
            x, p = state[2 * k], state[2 * k + 1]
            force = actuator * (old_volts[k] if early else new_volts[k])
            force += -stiffness * field**2 * x + (pull if k else -pull)
            kick = math.sqrt((recoil * field**2 + gas) * dt) * noise[substep, k]
            p = (p * (1 - damping * dt / 2) + force * dt + kick) / (1 + damping * dt / 2)
            state[2 * k], state[2 * k + 1] = x + p / mass * dt / 2, p
            reading[k] += detector * abs(field) * x * dt / sample_time
        time += dt
    for k in range(2):
        reading[k] += particles[k, 7] * noise[2 * SUBSTEPS, k]


def simulate(apparatus, feedback, samples, seed):
    """Run from rest at drive phase 0, calling `feedback(detector volts) -> actuator volts` once a sample.

    With h the sample time, call k gets the detectors' average between k h and (k + 1) h. Its answer is
    held for one sample time, beginning `delay` after that interval ends.
    """
    a, h = apparatus, apparatus.sample_time
    mass, omega = np.array(a.mass), np.array(a.trap_frequency)
    length = np.sqrt(hbar / (mass * omega))
    momentum = hbar / length
    recoil = momentum**2 * a.backaction_rate  # two-sided force noise, N^2/Hz
    gas = momentum**2 * a.thermal_rate
    # Heisenberg: two-sided imprecision (m^2/Hz) times recoil noise is hbar^2 / (4 efficiency).
    imprecision = hbar**2 / (4 * recoil * a.efficiency)
    shot_noise = np.abs(a.detector_gain) * np.sqrt(imprecision / h)  # V rms in one sample
    particles = np.column_stack(
        [mass, mass * omega**2, a.damping, recoil, gas, a.actuator_gain, a.detector_gain, shot_noise]
    )
    whole, switch = divmod(a.delay, h)
    spring = 2 * mass[0] * omega[0]
    drive = np.array([a.drive_frequency, spring * a.g0, 2 * spring * a.g1, a.trap_depth, a.trap_phase, h, switch])

    rng = np.random.default_rng(seed)
    state, reading = np.zeros(4), np.zeros(2)
    states, answers = np.empty((samples, 4)), np.empty((samples, 2))
    in_flight = deque([np.zeros(2)] * (int(whole) + 2))
    for first in range(0, samples, BLOCK):
        noises = rng.standard_normal((min(BLOCK, samples - first), 2 * SUBSTEPS + 1, 2))
        for k, noise in enumerate(noises, first):
            _advance(state, k * h, in_flight.popleft(), in_flight[0], noise, particles, drive, reading)
            states[k] = state
            answers[k] = feedback(reading)
            in_flight.append(answers[k])

    return Trajectory(
        phase=np.arange(1, samples + 1) * (a.drive_frequency * h / (2 * np.pi)) % 1,
        state=states / np.column_stack([length, momentum]).ravel(),
        force=answers * a.actuator_gain / (momentum * omega[0]),
    )
