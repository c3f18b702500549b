"""The attractive pair's periodic filter equation, against `solve_ivp` iterated period by period.

Both get the same Python function for A(t), and both must come within 1e-9 of a far tighter solution. `solve_ivp`
is given the loosest tolerance and the fewest periods that do so, which a real user would not know in advance.
"""

import sys

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import solve_ivp
from timing import best_times, machine, verdict

from levitangle.controller import solve_periodic_care

ACCURACY, POINTS, PERIOD = 1e-9, 64, 2 * np.pi / 2.74
C, V, W = np.sqrt(0.05) * np.eye(4)[::2], np.diag([0, 0.0525, 0, 0.0525]), np.eye(2) / 2
G = C.T @ np.linalg.inv(W) @ C
FREE, SPRING = np.kron(np.eye(2), [[0, 1], [-1, 0]]), np.kron([[1, -1], [-1, 1]], [[0, 0], [-2.0, 0]])


def drift(t: float) -> NDArray:
    return FREE + (0.2 + 0.06 * np.cos(2.74 * t)) * SPRING


def ours(rtol: float = ACCURACY) -> NDArray:
    return solve_periodic_care(drift, C, V, W, PERIOD, POINTS, form="filter", rtol=rtol)


def slope(t: float, flat: NDArray) -> NDArray:
    x = flat.reshape(4, 4)
    ax = drift(t) @ x
    return (ax + ax.T + V - x @ G @ x).ravel()


def iterated(method: str, rtol: float, exact: NDArray) -> float:
    """Iterate from the vacuum until within ACCURACY of `exact`, or stuck; return the error."""
    x, options = np.eye(4).ravel() / 2, {"method": method, "rtol": rtol, "atol": rtol / 100}
    for _ in range(400):
        x = solve_ivp(slope, (0, PERIOD), x, **options).y[:, -1]
        if np.abs(x - exact[0].ravel()).max() < ACCURACY * np.abs(exact).max():
            table = solve_ivp(slope, (0, PERIOD), x, t_eval=np.arange(POINTS) * PERIOD / POINTS, **options).y.T
            if (error := np.abs(table - exact.reshape(POINTS, -1)).max() / np.abs(exact).max()) < ACCURACY:
                return error
    return np.inf


def main() -> bool:
    exact = ours(1e-13)
    assert np.abs(ours() - exact).max() < ACCURACY * np.abs(exact).max()
    print(machine())
    ratios = {}
    for method in ("RK45", "DOP853"):
        rtol = next(rtol for rtol in (1e-9, 3e-10, 1e-10, 3e-11, 1e-11) if iterated(method, rtol, exact) < ACCURACY)
        fast, slow = np.inf, np.inf
        for _ in range(3):
            slow = min(slow, *best_times(1, lambda method=method, rtol=rtol: iterated(method, rtol, exact)))
            fast = min(fast, *best_times(300, ours))
        ratios[method] = slow / fast
        print(f"solve_ivp, {method} at rtol {rtol:g}: {slow:.3f} s; ours: {fast * 1e3:.3f} ms")
    print(f"solve_ivp (DOP853) / ours: {ratios['DOP853']:,.0f}")
    return verdict("solve_ivp (RK45, its default) / ours", ratios["RK45"], 2000)


if __name__ == "__main__":
    sys.exit(not main())
