"""The public periodic solvers. Each returns X, or with `full_output=True` a `PeriodicSolution` that adds the
residual, the error estimate and the Floquet multipliers. Each raises `NoSolutionError`, with the reason,
where there is no stabilising solution."""

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ..compiled import Array
from ..errors import InputError, NoSolutionError
from . import continuous, discrete
from .arguments import (
    Coefficient,
    check_form,
    check_grid,
    check_shape,
    common_steps,
    sampled,
    stepped,
    symmetric,
)
from .fixed_point import Form, PeriodicSolution
from .hamiltonian import Coefficients


def solve_periodic_care(
    A: Coefficient,
    B: Coefficient,
    Q: Coefficient,
    R: Coefficient,
    period: float,
    points: int,
    *,
    form: Literal["control", "filter"] = "control",
    rtol: float = 1e-9,
    full_output: bool = False,
) -> Any:
    """Solve a periodic Riccati differential equation; X[k] is the solution at k * period / points.

        control:  -dX/dt = A' X + X A + Q - X B R^-1 B' X
        filter:    dX/dt = A X + X A' + Q - X C' R^-1 C X,    with the output matrix C passed as B

    Each coefficient is a matrix or a function of t, and R is positive definite. Functions may have jumps and
    kinks. A pulse narrower than both period / 80 and 4 period / points may go unseen; ask for more points.

    >>> X = solve_periodic_care(lambda t: [[np.cos(t)]], [[1.0]], [[1.0]], [[1.0]], 2 * np.pi, 8)
    >>> X.shape
    (8, 1, 1)
    """
    check_form(form)
    check_grid(period, points, rtol)

    def coefficients(phases: Array) -> tuple[Array, Array, Array]:
        times = _times(period, phases)
        a, b = sampled("A", A, times), sampled("B", B, times, column=form == "control")
        n = a.shape[1]
        check_shape("A", a, n, n)
        check_shape("B", b, *((n, b.shape[2]) if form == "control" else (b.shape[1], n)))
        port = b.mT if form == "control" else b
        q, r = symmetric("Q", sampled("Q", Q, times), n), symmetric("R", sampled("R", R, times), port.shape[1])
        try:
            whitened = np.linalg.inv(np.linalg.cholesky(r)) @ port
        except np.linalg.LinAlgError:
            raise InputError("R must be positive definite at every time") from None
        return a, whitened.mT @ whitened, q

    solution = _solve(coefficients, period, points, form, rtol)
    return solution if full_output else solution.X


def solve_periodic_dare(
    A: ArrayLike,
    B: ArrayLike,
    Q: ArrayLike,
    R: ArrayLike,
    S: ArrayLike | None = None,
    *,
    form: Literal["control", "filter"] = "control",
    full_output: bool = False,
) -> Any:
    """Solve a periodic Riccati recursion. Arguments have the step k as first axis, or are one constant matrix.

        control:  X[k] = A' X[k+1] A + Q - (A' X[k+1] B + S) (R + B' X[k+1] B)^-1 (B' X[k+1] A + S')
        filter:   X[k+1] = A X[k] A' + Q - (A X[k] C' + S) (R + C X[k] C')^-1 (C X[k] A' + S'),  C passed as B

    A and R may be singular.

    >>> solve_periodic_dare([[[2.0]], [[0.0]]], [[1.0]], [[1.0]], [[1.0]]).ravel()
    array([3., 1.])
    """
    check_form(form)
    a, b = stepped("A", A, scalar=True), stepped("B", B, column=form == "control")
    n, m = a.shape[1], b.shape[2 if form == "control" else 1]
    check_shape("A", a, n, n)
    check_shape("B", b, *((n, m) if form == "control" else (m, n)))
    s = np.zeros((1, n, m)) if S is None else stepped("S", S)
    check_shape("S", s, n, m)
    q, r = symmetric("Q", stepped("Q", Q, scalar=True), n), symmetric("R", stepped("R", R, scalar=True), m)
    if np.linalg.eigvalsh(r).min() < -1e-12 * np.abs(r).max():
        raise InputError("R must be positive semidefinite at every step")
    a, b, q, r, s = common_steps(A=a, B=b, Q=q, R=r, S=s)
    solution = discrete.solve_riccati(a, b, q, r, s, form)
    return solution if full_output else solution.X


def solve_periodic_lyapunov(
    A: Coefficient, Q: Coefficient, period: float, points: int, *, rtol: float = 1e-9, full_output: bool = False
) -> Any:
    """Solve dX/dt = A X + X A' + Q for stable A and symmetric Q; the rest is as in `solve_periodic_care`."""
    check_grid(period, points, rtol)

    def coefficients(phases: Array) -> tuple[Array, Array, Array]:
        a = sampled("A", A, _times(period, phases))
        n = a.shape[1]
        check_shape("A", a, n, n)
        return a, np.zeros((n, n)), symmetric("Q", sampled("Q", Q, _times(period, phases)), n)

    solution = _solve(coefficients, period, points, "lyapunov", rtol)
    return solution if full_output else solution.X


def solve_periodic_discrete_lyapunov(A: ArrayLike, Q: ArrayLike, *, full_output: bool = False) -> Any:
    """Solve X[k+1] = A X[k] A' + Q for stable A and symmetric Q; the rest is as in `solve_periodic_dare`."""
    a = stepped("A", A, scalar=True)
    n = a.shape[1]
    check_shape("A", a, n, n)
    a, q = common_steps(A=a, Q=symmetric("Q", stepped("Q", Q, scalar=True), n))
    solution = discrete.solve_lyapunov(a, q)
    return solution if full_output else solution.X


def _times(period: float, phases: Array) -> Array:
    """Within [0, period), so that a function need not be defined at the period itself."""
    return period * np.minimum(phases, 1 - 1e-15)


def _solve(coefficients: Coefficients, period: float, points: int, form: Form, rtol: float) -> PeriodicSolution:
    """Before giving up, look closely for a short pulse that the first samples missed, and that changes the verdict."""
    try:
        return continuous.solve(coefficients, float(period), int(points), form, rtol, panels=8)
    except NoSolutionError as error:
        if not str(error).startswith(("no stabilising", "no steady")):
            raise
    return continuous.solve(coefficients, float(period), int(points), form, rtol, panels=512)
