"""A measured response from the outputs to the inputs, beside the design's."""

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from .figures import BLUE, GREY, ORANGE, finish


def draw_response(axes: Axes, measured: NDArray[np.complex128], expected: NDArray[np.complex128]) -> None:
    """Both are (tone, input, output). Shows the first tone, in phase with the design's own response."""
    turn = np.exp(-1j * np.angle(np.sum(expected[0] ** 2)) / 2)
    turn *= np.sign((expected[0, 0, 0] * turn).real)
    places = np.arange(4)
    axes.axhline(0, color=GREY, linewidth=0.6)
    axes.bar(places - 0.27, 1e3 * (expected[0] * turn).real.ravel(), 0.25, color=BLUE, label="designed")
    axes.bar(places, 1e3 * (measured[0] * turn).real.ravel(), 0.25, color=ORANGE, label="measured")
    quadrature = 1e3 * (measured[0] * turn).imag.ravel()
    axes.bar(places + 0.27, quadrature, 0.25, color=ORANGE, alpha=0.4, label="quadrature")
    axes.set_xticks(places, [f"out {out}\nto in {into}" for into in (1, 2) for out in (1, 2)])
    axes.margins(y=0.3)
    finish(axes, "Open-loop response to the probe", "", "mV / V", loc="upper center", ncols=3, columnspacing=0.8)
