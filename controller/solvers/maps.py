"""Riccati maps: the bounded way to carry a Riccati equation across any stretch of time.

A map is a stack of three n x n matrices, (transition F, information G, noise Q), and acts as

    X -> Q + F (I + X G)^-1 X F'.

Two maps compose into another. The Hamiltonian's transition matrix holds the same content, but mixes
modes that grow and decay exponentially, and so loses the decaying ones; F, G and Q all stay bounded.
"""

import numpy as np
from numpy.typing import NDArray

from ..compiled import Array, kernel, subroutine
from .small import add_symmetrised, combine, copy, largest, multiply, set_identity, solve, transpose

TRANSITION, INFORMATION, NOISE = 0, 1, 2
_DOUBLINGS = 64


def scratch(n: int) -> Array:
    """Work space for the kernels of this module."""
    return np.empty((4, n, n))


@subroutine
def append(total: Array, step: Array, work: Array) -> None:
    """Replace the map `total` by `total`, then `step`. They may be the same array."""
    inverse, a, b, c = work[0], work[1], work[2], work[3]
    multiply(total[NOISE], step[INFORMATION], a)
    for i in range(len(a)):
        a[i, i] += 1.0
    set_identity(inverse, 1.0)
    solve(a, inverse)

    multiply(inverse, total[NOISE], a)
    multiply(step[TRANSITION], a, b)
    transpose(step[TRANSITION], a)
    multiply(b, a, c)
    add_symmetrised(step[NOISE], c, total[NOISE])

    multiply(inverse, total[TRANSITION], c)
    multiply(step[INFORMATION], c, a)
    transpose(total[TRANSITION], b)
    multiply(b, a, inverse)
    add_symmetrised(total[INFORMATION], inverse, total[INFORMATION])

    multiply(step[TRANSITION], c, a)
    copy(a, total[TRANSITION])


@subroutine
def start_from(x: Array, total: Array) -> None:
    """Make `total` the map that adds `x`."""
    set_identity(total[TRANSITION], 1.0)
    set_identity(total[INFORMATION], 0.0)
    copy(x, total[NOISE])


@kernel
def sweep(maps: Array, path: Array, total: Array, work: Array) -> None:
    """Carry path[0] through `maps`, into path[1:].

    `total` becomes the map from a change of path[0] to path[-1]; its transition is the closed loop's.
    """
    start_from(path[0], total)
    for k in range(len(maps)):
        append(total, maps[k], work)
        copy(total[NOISE], path[k + 1])


@kernel
def close_path(path: Array, total: Array, work: Array) -> bool:
    """Move path[0] to the fixed point of a swept period, by composing `total` with itself until it contracts.

    Round k covers 2^k periods, so a multiplier of 0.999 takes 16 rounds. False if it never contracts.
    """
    combine(1.0, total[NOISE], -1.0, path[0], total[NOISE])
    for _ in range(_DOUBLINGS):
        size = largest(total[TRANSITION])
        if size < 1e-15:
            combine(1.0, path[0], 1.0, total[NOISE], path[0])
            return True
        if not size < 1e150:
            break
        append(total, total, work)
    return False


@kernel
def contracts(monodromy: Array, margin: float, work: Array) -> bool:
    """Whether every multiplier lies inside the unit circle by about `margin`: some power up to 1 / margin is small."""
    copy(monodromy, work[0])
    while margin <= 1:
        if largest(work[0]) * len(monodromy) < 0.5:
            return True
        multiply(work[0], work[0], work[1])
        copy(work[1], work[0])
        margin *= 2
    return False


@kernel
def may_escape(path: Array, maps: Array, suspect: NDArray[np.bool_], work: Array) -> bool:
    """Mark the steps at which X G is large enough for I + X G to have passed through a singularity."""
    found = False
    for k in range(len(maps)):
        multiply(path[k], maps[k, INFORMATION], work[0])
        suspect[k] = largest(work[0]) * len(work[0]) >= 1
        found = found or suspect[k]
    return found


@kernel
def distance(xs: Array, ys: Array, scale: Array) -> float:
    """The largest difference between two stacks of matrices, each entry relative to `scale` of its row and
    column. NaN if there is one."""
    result = 0.0
    for k in range(len(xs)):
        for i in range(len(scale)):
            for j in range(i + 1):
                size = abs(xs[k, i, j] - ys[k, i, j]) / (scale[i] * scale[j])
                if size > result or size != size:
                    result = size
    return result


@kernel
def measure(path: Array, scale: Array) -> None:
    """Fill `scale` with the root of each diagonal entry's peak, floored so that a zero entry has a scale."""
    floor = 1e-4 * largest(path) + 1e-290
    for i in range(len(scale)):
        peak = 0.0
        for k in range(len(path)):
            peak = max(peak, abs(path[k, i, i]))
        scale[i] = np.sqrt(peak + floor)
