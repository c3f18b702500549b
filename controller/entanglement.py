"""Logarithmic negativity of two-mode Gaussian states, ordered (X1, P1, X2, P2) with vacuum variance 1/2."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .compiled import Array, inlined, kernel
from .periodic import grid, interpolate
from .storage import stored

_MOST_POINTS = 1 << 20
_ZOOM, _AROUND = 24, np.arange(-20.0, 21.0)  # the search for the peak: its gain a round, and its steps
_PARABOLIC = 2e-5  # a parabola is good to about 1e-8 where E_N falls by less than this in a step
_TRANSPOSED_FORM = np.kron(np.diag([1.0, -1.0]), [[0.0, 1.0], [-1.0, 0.0]])


@dataclass(frozen=True)
class Entanglement:
    """A periodic state of the pair, and its E_N."""

    covariance: Array = stored("1", "covariance of (X1, P1, X2, P2); row k of n is at phase k / n")
    mean: float = stored("1", "E_N averaged over the phase; positive means entangled")
    peak: float = stored("1", "the largest E_N at any phase")

    @classmethod
    def of(cls, covariance: Array, tolerance: float = 1e-8) -> Self:
        """From a table of covariances that is smooth enough to interpolate. The mean is within `tolerance`.

        So is the peak, down to 1e-8, unless two narrow tops lie within about 1e-4; it may then be the lower one.
        """
        covariance = np.ascontiguousarray(covariance[:, :4, :4])
        curve = _curve(covariance, grid(2 * len(covariance)))
        # Where the two symplectic eigenvalues come close, E_N has far sharper features than the covariance.
        while 2 * abs((curve[1::2] - curve[::2]).sum()) > tolerance * len(curve) and len(curve) < _MOST_POINTS:
            between = _curve(covariance, (np.arange(len(curve)) + 0.5) / len(curve))
            curve = np.stack([curve, between], axis=1).ravel()
        top, peak = _summit(curve, 0)
        centre, step = top / len(curve), 1 / len(curve)
        for _ in range(4):
            step /= _ZOOM
            near = _curve(covariance, centre + step * _AROUND)
            top, peak = _summit(near, 1)
            centre += step * _AROUND[top]
            if peak - near[top - 1] < _PARABOLIC:
                break
        return cls(covariance, float(curve.sum()) / len(curve), peak)

    def by_phase(self, points: int) -> Array:
        """E_N at the phases k / points."""
        return _curve(self.covariance, grid(points))


def log_negativity(covariance: Array) -> Array:
    """E_N = -ln(2 nu), with nu the smaller symplectic eigenvalue of the partially transposed covariance.

    It keeps its sign: the state is entangled where it is positive. `covariance` has the shape (..., 4, 4).

    >>> float(log_negativity(np.eye(4) / 2))
    -0.0
    """
    stack = np.array(covariance, dtype=float, order="C")
    if stack.shape[-2:] != (4, 4):
        raise ValueError(f"covariance must have the shape (..., 4, 4), not {stack.shape}")
    out = np.empty(stack.shape[:-2])
    _log_negativity(stack.reshape(-1, 4, 4), out.reshape(-1))
    return out


def negativity_cost(covariance: Array) -> Array:
    """-dE_N / dSigma for a stack of covariances: positive semidefinite, of rank two.

    nu is the least of v* Sigma v over complex v with v* (i J) v = 1, where J is the partially transposed
    symplectic form. So its gradient is Re(v v*) at the best v, also where the two eigenvalues meet.
    """
    whitening = np.linalg.inv(np.linalg.cholesky(covariance))
    _, vectors = np.linalg.eigh(whitening @ (1j * _TRANSPOSED_FORM) @ whitening.mT)
    best = whitening.mT @ vectors[:, :, -1:]  # scaled so that v* Sigma v = 1, which divides by nu
    return (best @ best.conj().mT).real


def _curve(covariance: Array, phases: Array) -> Array:
    out = np.empty(len(phases))
    _log_negativity(interpolate(covariance, phases), out)
    return out


@kernel
def _summit(curve: Array, margin: int) -> tuple[int, float]:
    """The row under the highest top of a curve, and that top's height by a parabola. Without a margin, it wraps."""
    best, height = margin, curve[margin]
    for k in range(margin, len(curve) - margin):
        before, top, after = curve[k - 1], curve[k], curve[(k + 1) % len(curve)]
        if top > before and top >= after:
            top += (after - before) ** 2 / (8 * ((top - before) + (top - after)))
        if top > height:
            best, height = k, top
    return best, height


@inlined
def _minor(s: Array, row: int, left: int, right: int) -> float:
    return s[row, left] * s[row + 1, right] - s[row, right] * s[row + 1, left]


@kernel
def _log_negativity(stack: Array, out: Array) -> None:
    for k in range(len(stack)):
        s = stack[k]
        # Transposing particle 2 reverses P2, and so the sign of the cross block's determinant.
        invariant = _minor(s, 0, 0, 1) + _minor(s, 2, 2, 3) - 2 * _minor(s, 0, 2, 3)
        # The determinant, as that of particle 1's block times that of its Schur complement.
        own = _minor(s, 0, 0, 1)
        x2, p2 = _minor(s, 0, 2, 1) / own, _minor(s, 0, 0, 2) / own
        x3, p3 = _minor(s, 0, 3, 1) / own, _minor(s, 0, 0, 3) / own
        cross = s[2, 3] - s[2, 0] * x3 - s[2, 1] * p3
        rest = (s[2, 2] - s[2, 0] * x2 - s[2, 1] * p2) * (s[3, 3] - s[3, 0] * x3 - s[3, 1] * p3) - cross * cross
        determinant = own * rest
        gap = np.sqrt(max(0.0, invariant * invariant - 4 * determinant))
        out[k] = -0.5 * np.log(8 * determinant / (invariant + gap))
