"""Whittle's likelihood: each bin of a periodogram is its expected value times a gamma variate."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

from ...controller.compiled import Array
from .periodogram import Bins

Spectrum = Callable[[Array], tuple[Array, Array]]
"""From parameters to the density (channel, bin), and the derivatives of its logarithm (parameter, channel, bin)."""


class Solution(NamedTuple):
    values: Array
    cost: float  # -ln(likelihood), from that of a perfect fit
    density: Array
    slopes: Array
    stiffness: Array  # 1 / variance of the weak priors that keep an unseen parameter finite


def resonance(frequency: Array, centre: float, width: float) -> tuple[Array, Array, Array]:
    """A damped oscillator's spectrum, of unit area, with the derivatives of its logarithm by centre and by ln width.

    `width` is the damping rate, which is the full width at half maximum of a narrow line.
    """
    detuning, loss = (centre - frequency) * (centre + frequency), (width * frequency) ** 2
    response = 1 / (detuning**2 + loss)
    return (
        2 / np.pi * width * centre**2 * response,
        2 / centre - 4 * centre * detuning * response,
        1 - 2 * loss * response,
    )


def surprise(ratio: Array) -> Array:
    """-ln(likelihood) for each independent line, where a bin is `ratio` times its expected value."""
    return np.maximum(ratio - 1 - np.log(ratio), 0)


def maximise(spectrum: Spectrum, bins: Bins, start: Array, bounds: tuple[Array, Array], stiffness: Array) -> Solution:
    """The priors are centred on `start`."""
    start, root, kept = np.clip(start, *bounds), np.sqrt(stiffness), {}

    def residuals(values: Array) -> Array:
        density, kept["slopes"] = spectrum(values)
        kept["ratio"] = ratio = np.clip(bins.power / density, 1e-40, 1e40)
        kept["deviance"] = deviance = np.sign(ratio - 1) * np.sqrt(2 * bins.count * surprise(ratio))
        return np.concatenate([deviance.ravel(), root * (values - start)])

    def jacobian(values: Array) -> Array:
        """SciPy asks for it where it last took the residuals."""
        off, near = kept["ratio"] - 1, np.abs(kept["ratio"] - 1) < 1e-5
        scale = np.where(near, np.sqrt(bins.count), bins.count * off / np.where(near, 1, kept["deviance"]))
        return np.vstack([-(scale * kept["slopes"]).reshape(len(values), -1).T, np.diag(root)])

    with np.errstate(all="ignore"):
        found = least_squares(residuals, start, jacobian, bounds, x_scale="jac", ftol=2e-6, xtol=None, max_nfev=80)  # pyright: ignore[reportArgumentType]
    density, slopes = spectrum(found.x)
    return Solution(found.x, float(np.sum(bins.count * surprise(bins.power / density))), density, slopes, stiffness)


def misfit(bins: Bins, density: Array, chosen: NDArray[np.bool_] | slice = slice(None)) -> float:
    """The chosen bins' chi-squared per bin, less three standard deviations, and at least 1."""
    count, terms = bins.count[chosen], surprise(bins.power / density)[:, chosen]
    if not terms.size:
        return 1.0
    return max(1.0, float(np.mean(2 * count * terms / (1 + 1 / (6 * count))) - 3 * np.sqrt(2 / terms.size)))


def covariance(solution: Solution, bins: Bins, coherence: Array | float = 0.0) -> Array:
    """Of the parameters. Two channels with a squared `coherence` repeat each other, and count for less."""
    slopes = solution.slopes
    information = np.einsum("pcb,qcb,b->pq", slopes, slopes, bins.count) + np.diag(solution.stiffness)
    scale = np.maximum(np.sqrt(np.diag(information)), 1e-100)
    inverse = np.linalg.inv(information / np.outer(scale, scale) + 1e-12 * np.eye(len(scale))) / np.outer(scale, scale)
    if slopes.shape[1] == 1:
        return inverse
    shared = (slopes[:, 0] * bins.count * coherence) @ slopes[:, 1].T
    return inverse + inverse @ (shared + shared.T) @ inverse
