"""What all figures share: colours, a canvas that needs no screen, ellipses, and saving."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..controller.compiled import Array
from ..controller.storage import PathLike, replacing

BLUE, ORANGE, GREEN, PURPLE, GREY = "#0072b2", "#d55e00", "#009e73", "#a0569b", "#6b6b6b"
COMMON = np.array([[1, 0, 1, 0], [0, 1, 0, 1]]) / np.sqrt(2)
DIFFERENTIAL = np.array([[1, 0, -1, 0], [0, 1, 0, -1]]) / np.sqrt(2)


def canvas(title: str, width: float, height: float, **margins: float) -> Figure:
    """A figure, in inches. The title may hold a user's text, so it is never read as mathematics.

    Fixed `margins`, as for `subplots_adjust`, halve the time that it takes to draw.
    """
    figure = Figure(figsize=(width, height), layout=None if margins else "constrained")
    if margins:
        figure.subplots_adjust(**margins)
    figure.suptitle(title, parse_math=False)
    return figure


def finish(axes: Axes, title: str, x_label: str, y_label: str, **legend: Any) -> None:
    axes.set_title(title, loc="left", fontsize="medium")
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.spines[["top", "right"]].set_visible(False)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(**{"fontsize": "small", "frameon": False} | legend)


def ellipse(axes: Axes, covariance: Array, **style: Any) -> None:
    """The contour at one standard deviation of a 2 x 2 covariance."""
    angle = np.linspace(0, 2 * np.pi, 121)
    axes.plot(*np.linalg.cholesky(covariance) @ [np.cos(angle), np.sin(angle)], **style)
    axes.set_aspect("equal", adjustable="datalim")


def save(figure: Figure, path: PathLike) -> None:
    """Write atomically, in the format of the file's suffix."""
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=110)
