"""Periodic Riccati and Lyapunov recursions, against SciPy on the lifted system and against the literature."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, solve_discrete_are, solve_discrete_lyapunov

from levitangle.controller import InputError, NoSolutionError, solve_periodic_dare, solve_periodic_discrete_lyapunov


def cyclic(blocks):
    """The constant system that does step k on block k of its state, and moves the result to block k + 1."""
    return np.roll(block_diag(*blocks), blocks[0].shape[0], axis=0)


def diagonal_blocks(matrix, n):
    return np.array([matrix[k : k + n, k : k + n] for k in range(0, len(matrix), n)])


def test_hench_and_laub_with_singular_a():
    """Example 2 of Hench and Laub 1994, as in the tests of A. Varga's PeriodicMatrixEquations.jl."""
    a = [
        [[-3, 2, 9], [0, 0, -4], [3, -2, 3]],
        [[6, -3, 0], [4, -2, 2], [2, -1, 4]],
        [[2, -3, -3], [4, -15, -3], [-2, 9, 1]],
    ]
    b = np.array([[1, 1, 0], [0, 1, 0], [0, 1, 1]])[:, :, None]
    solution = solve_periodic_dare(a, b, [np.diag(e) for e in np.eye(3)], np.ones((3, 1, 1)), full_output=True)
    printed = [1692.725126, -1127.816751, 1083.275479, 751.8778338, -722.1836528, 1834.697098]
    assert_allclose(solution.X[0][np.triu_indices(3)], printed, rtol=1e-9)
    assert solution.residual < 1e-10
    assert np.abs(solution.multipliers).max() < 1


@given(st.integers(0, 10**6), st.integers(1, 5), st.integers(1, 5), st.sampled_from([1.0, 1e-6, 1e-14, 0.0]))
def test_equals_scipy_on_the_lifted_system(seed, n, steps, price):
    random = np.random.default_rng(seed)
    a, b = random.normal(size=(steps, n, n)) / np.sqrt(n), random.normal(size=(steps, n, 1))
    a[0, 0] = 0
    root = random.normal(size=(steps, n + 1, n + 2)) * np.append(np.ones(n), np.sqrt(price))[:, None]
    weight = root @ root.mT
    q, r, s = weight[:, :n, :n], weight[:, n:, n:], weight[:, :n, n:]
    lifted = solve_discrete_are(cyclic(a), cyclic(b), block_diag(*q), block_diag(*r), s=block_diag(*s))
    exact = diagonal_blocks(lifted, n)
    assert_allclose(solve_periodic_dare(a, b, q, r, s), exact, atol=1e-8 * np.abs(exact).max())
    dual = solve_periodic_dare(a.mT[::-1], b.mT[::-1], q[::-1], r[::-1], s[::-1], form="filter")
    assert_allclose(dual, np.roll(exact[::-1], 1, axis=0), atol=1e-8 * np.abs(exact).max())


def test_long_period_whose_monodromy_would_overflow():
    a, b = np.array([[3.0, 1.0], [0.0, 0.2]]), np.array([[0.0], [1.0]])
    x = solve_periodic_dare(np.tile(a, (5000, 1, 1)), b, np.eye(2), 1)
    assert_allclose(x, np.broadcast_to(solve_discrete_are(a, b, np.eye(2), 1), x.shape), rtol=1e-10)


def test_unstable_mode_that_the_cost_ignores_is_still_stabilised():
    solution = solve_periodic_dare(np.full((3000, 1, 1), 2.0), [[1.0]], [[0.0]], 1, full_output=True)
    assert_allclose(solution.X, 3.0)


@given(st.integers(0, 10**6), st.integers(1, 5), st.integers(1, 5))
def test_lyapunov_equals_scipy_on_the_lifted_system(seed, n, steps):
    random = np.random.default_rng(seed)
    a, q = random.normal(size=(2, steps, n, n))
    a *= 0.999 / np.abs(np.linalg.eigvals(cyclic(a))).max()
    q = q + q.mT
    exact = diagonal_blocks(solve_discrete_lyapunov(cyclic(a), block_diag(*np.roll(q, 1, axis=0))), n)
    solution = solve_periodic_discrete_lyapunov(a, q, full_output=True)
    assert_allclose(solution.X, exact, atol=1e-8 * np.abs(exact).max())
    assert abs(solution.multipliers[0]) == pytest.approx(0.999**steps)


def test_says_why_there_is_no_solution():
    with pytest.raises(NoSolutionError, match="not stabilisable"):
        solve_periodic_dare([np.diag([3.0, 0.5]), np.diag([0.5, 0.5])], [0, 1], np.eye(2), 1)
    with pytest.raises(NoSolutionError, match="stability boundary"):
        solve_periodic_dare([[[2.0]], [[0.5]]], [[1.0]], [[0.0]], 1)
    with pytest.raises(NoSolutionError, match="unit circle"):
        solve_periodic_discrete_lyapunov([[[2.0]], [[0.5]]], [[1.0]])


def test_bad_arguments_are_named():
    with pytest.raises(InputError, match="B has 2 steps"):
        solve_periodic_dare(np.ones((3, 1, 1)), np.ones((2, 1, 1)), 1, 1)
    with pytest.raises(InputError, match="R must be positive semidefinite"):
        solve_periodic_dare(0.5, 1, 1, -1)
