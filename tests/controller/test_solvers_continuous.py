"""Periodic Riccati and Lyapunov differential equations, against exact solutions, SciPy and the literature.

The rotated system, the spacecraft and the stiff Lyapunov equation are from the tests of A. Varga's
PeriodicMatrixEquations.jl and PeriodicSystems.jl.
"""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_continuous_are

from levitangle.controller import InputError, NoSolutionError, solve_periodic_care, solve_periodic_lyapunov

A0, B0 = np.array([[1, 0.5], [3, 5]]), np.array([[3.0], [1.0]])
OSCILLATOR = np.array([[0.0, 1.0], [-1.0, 0.0]])


def relative_error(x, exact):
    return np.abs(x - exact).max() / np.abs(exact).max()


def turn(angle):
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


@pytest.mark.parametrize(("w", "r", "points"), [(2, 1, 64), (2, 1, 1), (50, 1, 7), (0.002, 1, 50), (0.3, 1e-7, 16)])
def test_rotated_constant_system(w, r, points):
    """Johansson et al. 2007. At w = 0.002 the monodromy spans exp(+-16,000); r = 1e-7 is cheap control."""
    period = 2 * np.pi / w
    x0 = solve_continuous_are(A0, B0, np.eye(2), [[r]])
    exact = [turn(w * t) @ x0 @ turn(w * t).T for t in np.arange(points) * period / points]
    solution = solve_periodic_care(
        lambda t: w * OSCILLATOR + turn(w * t) @ A0 @ turn(w * t).T,
        lambda t: turn(w * t) @ B0,
        np.eye(2),
        r,
        period,
        points,
        full_output=True,
    )
    assert relative_error(solution.X, np.array(exact)) < 1e-8
    assert solution.residual < 1e-8
    slowest = np.exp(period * np.linalg.eigvals(A0 - B0 @ B0.T @ x0 / r).real.max())
    assert abs(solution.multipliers[0]) == pytest.approx(slowest, rel=1e-5, abs=1e-300)


def test_pittelkau_spacecraft():
    w, a = 0.00103448, np.zeros((4, 4))
    a[0, 2] = a[1, 3] = 5.318064566757217e-2
    a[2, 0], a[2, 3] = -1.352134256362805e-3, -7.099273035392090e-2
    a[3, 1], a[3, 2] = -7.557182037479544e-4, 3.781555288420663e-2

    def b(t):
        return [0, 0, 1.389735e-7 * np.sin(w * t), -3.701336e-8 * np.cos(w * t)]

    x = solve_periodic_care(a, b, np.diag([2.0, 1, 0, 0]), 1e-11, 2 * np.pi / w, 10)[0]
    printed = "120.81032 -53.097565 32.517093 -122.42995 458.99673 316.66877 66.747530 345.29802 -41.534216 303.79749"
    for value, digits in zip(x[np.triu_indices(4)], printed.split(), strict=True):
        assert value == pytest.approx(float(digits), abs=0.6 * 10.0 ** -len(digits.split(".")[1]))


def test_stiff_lyapunov_equation():
    def a(t):
        return np.array([[0, 1], [-1 - 10 * np.cos(t), -24 - 19 * np.sin(t)]])

    def x(t):
        return np.diag([1 + np.cos(t), 1 + np.sin(t)])

    def c(t):
        return np.diag([-np.sin(t), np.cos(t)]) - a(t) @ x(t) - x(t) @ a(t).T

    solved = solve_periodic_lyapunov(a, c, 2 * np.pi, 12)
    assert_allclose(solved, [x(t) for t in np.arange(12) * np.pi / 6], atol=1e-8)


@given(st.integers(0, 10**6), st.integers(1, 7), st.floats(0.05, 50))
def test_static_limit_is_scipys_algebraic_solution(seed, n, period):
    random = np.random.default_rng(seed)
    a, b, c = random.normal(size=(n, n)), random.normal(size=(n, 2)), random.normal(size=(n, n))
    r = np.array([[2.0, 0.5], [0.5, 1.0]])
    exact = solve_continuous_are(a, b, c @ c.T, r)
    assert relative_error(solve_periodic_care(a, b, c @ c.T, r, period, 3), exact) < 1e-8
    assert relative_error(solve_periodic_care(a.T, b.T, c @ c.T, r, period, 3, form="filter"), exact) < 1e-8


@pytest.mark.parametrize("form", ["control", "filter"])
def test_each_form_runs_the_right_way_in_time(form):
    def a(t):
        return np.array([[0.3 * np.sin(t), 1 + 0.5 * np.cos(2 * t + 1)], [-1, 0.1]])

    def slope(t, flat):
        x = flat.reshape(2, 2)
        shared = np.eye(2) - x[:, 1:] @ x[1:]
        return (-(a(t).T @ x + x @ a(t) + shared) if form == "control" else a(t) @ x + x @ a(t).T + shared).ravel()

    x = solve_periodic_care(a, [0, 1], np.eye(2), 1, 2 * np.pi, 4, form=form)
    start = 0.5 * np.pi + (60 if form == "control" else -60)
    direct = solve_ivp(slope, (start, 0.5 * np.pi), np.eye(2).ravel(), "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
    assert_allclose(x[1].ravel(), direct, atol=1e-8)


@pytest.mark.parametrize("jump", [0.5, 1 / 3, 0.0123])
def test_coefficients_may_jump(jump):
    early, late, b = OSCILLATOR, np.array([[0.5, 2.0], [0.0, 0.0]]), np.array([[0.0], [1.0]])
    exact = np.eye(2)
    for a, span in [(late, 1 - jump), (early, jump)] * 200:
        moved = expm(-span * np.block([[a, -b @ b.T], [-np.eye(2), -a.T]])) @ np.vstack([np.eye(2), exact])
        exact = moved[2:] @ np.linalg.inv(moved[:2])
    solved = solve_periodic_care(lambda t: early if t % 1 < jump else late, b, np.eye(2), 1, 1.0, 4)
    assert relative_error(solved[0], exact) < 1e-8


def test_a_table_lookup_is_never_asked_for_the_end_of_the_period():
    steps = solve_periodic_care(lambda t: [-1.0, -1.0, -1.0][int(3 * t)], 1, 1, 1, 1.0, 3)
    assert_allclose(steps, np.sqrt(2) - 1)


def test_a_short_pulse_of_control_is_found():
    solution = solve_periodic_care(0.1, lambda t: float(0.3 < t < 0.302), 1, 1, 1.0, 4, full_output=True)
    assert abs(solution.multipliers[0]) < 1


def test_a_period_far_shorter_than_the_motion():
    exact = solve_continuous_are(OSCILLATOR, [[0], [1]], np.eye(2), 1)
    assert relative_error(solve_periodic_care(OSCILLATOR, [0, 1], np.eye(2), 1, 1e-8, 4), exact) < 1e-6


def test_units_of_states_and_time_do_not_matter():
    scale, rate = np.diag([1e-11, 1e5]), 1e6

    def a(t):
        return OSCILLATOR * (1 + 0.3 * np.cos(t))

    plain = solve_periodic_care(a, [0, 1], np.eye(2), 1, 2 * np.pi, 5)
    inverse = np.linalg.inv(scale)
    scaled = solve_periodic_care(
        lambda t: rate * scale @ a(rate * t) @ inverse,
        rate * scale @ [0, 1],
        rate * inverse @ inverse,
        rate,
        2 * np.pi / rate,
        5,
    )
    assert_allclose(scale @ scaled @ scale, plain, rtol=1e-8)


def test_unstable_mode_that_the_cost_ignores_is_still_stabilised():
    assert_allclose(solve_periodic_care([[2.0]], [[1.0]], [[0.0]], 1, 1.0, 2), 4.0, rtol=1e-10)
    assert_allclose(solve_periodic_care([[-2.0]], [[1.0]], [[0.0]], 1, 1.0, 2), 0.0, atol=0)


def test_error_estimate_bounds_the_error():
    def a(t):
        return OSCILLATOR * (1 + 0.9 * np.cos(3 * t))

    exact = solve_periodic_care(a, [0, 1], np.eye(2), 0.01, 2 * np.pi, 4, rtol=1e-13)
    for rtol in (1e-3, 1e-6, 1e-9):
        solution = solve_periodic_care(a, [0, 1], np.eye(2), 0.01, 2 * np.pi, 4, rtol=rtol, full_output=True)
        assert relative_error(solution.X, exact) <= solution.error <= rtol


@pytest.mark.parametrize(
    ("a", "b", "q", "form", "reason"),
    [
        (np.diag([1.0, -1.0]), [0, 1], np.eye(2), "control", "not stabilisable"),
        (np.diag([1.0, -1.0]), [0, 1], np.eye(2), "filter", "not detectable"),
        (turn(0.4) @ np.diag([1.0, -1.0]) @ turn(-0.4), turn(0.4) @ [0, 1], np.eye(2), "control", "not stabilisable"),
        (lambda t: np.diag([0.1 + np.cos(t), -1.0]), [0, 1], np.eye(2), "control", "not stabilisable"),
        (OSCILLATOR, [0, 0], np.eye(2), "control", "not stabilisable"),
        (OSCILLATOR, [0, 1], np.zeros((2, 2)), "control", "does not weigh a mode on the stability boundary"),
        (OSCILLATOR, [0, 1], np.zeros((2, 2)), "filter", "does not drive a mode on the stability boundary"),
        ([[0.0, 1.0], [0.0, 0.0]], [0, 1], np.zeros((2, 2)), "control", "stability boundary"),
        ([[0.0]], [[1.0]], [[-1.0]], "control", "positive semidefinite"),
    ],
)
def test_says_why_there_is_no_solution(a, b, q, form, reason):
    with pytest.raises(NoSolutionError, match=reason):
        solve_periodic_care(a, b, q, 1, 2 * np.pi, 8, form=form)


@pytest.mark.parametrize("a", [OSCILLATOR, np.diag([-1.0, 0.01])])
def test_lyapunov_needs_a_stable_system(a):
    with pytest.raises(NoSolutionError, match="unit circle"):
        solve_periodic_lyapunov(a, np.eye(2), 1.0, 4)


def test_noise_is_refused_rather_than_integrated():
    random = np.random.default_rng(0)
    with pytest.raises(NoSolutionError, match="too rough"):
        solve_periodic_care(lambda t: random.random(), 1, 1, 1, 1.0, 4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": np.ones((2, 3))}, "A must be 2 x 2"),
        ({"B": np.ones((3, 1))}, "B must be 2 x 1"),
        ({"Q": [[1, 2], [0, 1]]}, "Q must be symmetric"),
        ({"R": -1}, "R must be positive definite"),
        ({"A": lambda t: OSCILLATOR * np.nan}, "A holds NaN"),
        ({"A": OSCILLATOR * 1j}, "real numbers"),
        ({"period": 0}, "period must be"),
        ({"points": 10**9}, "1,000,000"),
        ({"form": "observer"}, "form must be"),
    ],
)
def test_bad_arguments_are_named(change, message):
    arguments = {"A": OSCILLATOR, "B": [0, 1], "Q": np.eye(2), "R": 1, "period": 1.0, "points": 4}
    with pytest.raises(InputError, match=message):
        solve_periodic_care(**arguments | change)
