"""The conditional state of the paper's twins by plain `solve_ivp`, sharing no code with levitangle."""

import numpy as np
from scipy.integrate import solve_ivp

_TRANSPOSED_FORM = np.kron(np.diag([1.0, -1.0]), [[0.0, 1.0], [-1.0, 0.0]])


def conditional_mean(g0, g1, frequency, eta=0.5, *, pump=(0.0, 0.0), cycles=1, rtol=1e-8, method="DOP853"):
    """Mean E_N. Integrates `cycles` of the drive at a time, from the vacuum, until the covariance repeats.

    Rates are in Omega0, and `pump` is the amplitude and frequency of the trap modulation.
    """

    def riccati(t, flat):
        g, p = g0 + 2 * g1 * np.cos(frequency * t), (1 + pump[0] * np.cos(pump[1] * t)) ** 2
        a = np.array([[0, 1, 0, 0], [-p - 2 * g, 0, 2 * g, 0], [0, 0, 0, 1], [2 * g, 0, -p - 2 * g, 0]])
        sigma = flat.reshape(4, 4)
        drift = a @ sigma
        change = drift + drift.T - (4 * eta * 0.05 * p) * (sigma[:, ::2] @ sigma[::2])
        change[1, 1] += 0.05 * p + 0.0025
        change[3, 3] += 0.05 * p + 0.0025
        return change.ravel()

    times = np.linspace(0, 2 * np.pi * cycles / frequency, 64 * cycles + 1)
    path, change = (np.eye(4) / 2).reshape(16, 1), np.inf
    while change > 3 * rtol:
        path = solve_ivp(riccati, times[[0, -1]], path[:, -1], method, times, rtol=rtol, atol=rtol / 100).y
        change = np.abs(path[:, -1] - path[:, 0]).max() / np.abs(path).max()
    spectrum = np.abs(np.linalg.eigvals(_TRANSPOSED_FORM @ path.T[:-1].reshape(-1, 4, 4)))
    return float(-np.log(2 * spectrum.min(axis=1)).mean())
