"""Logarithmic negativity and its gradient."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

from levitangle.controller import log_negativity
from levitangle.controller.entanglement import negativity_cost

FORM = np.kron(np.eye(2), [[0, 1], [-1, 0]])


def random_state(random):
    generator = random.normal(size=(4, 4)) / 3
    symplectic = expm(FORM @ (generator + generator.T))
    return symplectic @ np.diag(np.repeat(0.5 + random.random(2), 2)) @ symplectic.T


@pytest.mark.parametrize("r", [0.1, 1.0, 3.0])
def test_two_mode_squeezed_vacuum(r):
    state = np.cosh(2 * r) * np.eye(4) + np.sinh(2 * r) * np.kron([[0, 1], [1, 0]], np.diag([1, -1]))
    assert log_negativity(state / 2) == pytest.approx(2 * r, rel=1e-8)


def test_a_thermal_state_keeps_its_negative_sign():
    assert log_negativity(np.eye(4) * 1.5) == pytest.approx(-np.log(3))


@given(st.integers(0, 10**6))
def test_equals_the_eigenvalues_of_the_partial_transpose(seed):
    state, flip = random_state(np.random.default_rng(seed)), np.diag([1, 1, 1, -1])
    smallest = np.abs(np.linalg.eigvals(FORM @ flip @ state @ flip)).min()
    assert log_negativity(state) == pytest.approx(-np.log(2 * smallest), abs=1e-9)


@given(st.integers(0, 10**6))
def test_cost_is_minus_the_gradient(seed):
    random = np.random.default_rng(seed)
    state, change = random_state(random), 1e-6 * random_state(random)
    difference = (log_negativity(state + change) - log_negativity(state - change)) / 2
    assert -np.sum(negativity_cost(state[None])[0] * change) == pytest.approx(difference, rel=1e-5)
