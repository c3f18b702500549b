"""E_N against each error of the plant."""

import math

from matplotlib.figure import Figure

from .figures import BLUE, GREY, ORANGE, canvas, finish
from .tolerances import Tolerance, shown_unit


def tolerance_figure(name: str, found: dict[str, Tolerance]) -> Figure:
    rows = math.ceil(len(found) / 4)
    figure = canvas(
        f"{name}: the true plant differs, and the controller does not know (grey: unstable)", 13, 3.3 * rows
    )
    panels = figure.subplots(rows, 4, sharey=True, squeeze=False).ravel()
    highest = max(tolerance.curve[:, 2].max() for tolerance in found.values())
    for k, (axes, tolerance) in enumerate(zip(panels, found.values(), strict=False)):
        scale, unit = shown_unit(tolerance)
        offset, mean, peak = tolerance.curve.T
        axes.axhline(0, color=GREY, linewidth=0.6)
        axes.plot(scale * offset, mean, ".-", color=ORANGE, markersize=3, label=None if k else "mean")
        axes.plot(scale * offset, peak, ".-", color=BLUE, markersize=3, label=None if k else "peak")
        ends = [
            end if bound is None else 1.15 * bound
            for bound, end in zip(tolerance.stable, tolerance.searched, strict=True)
        ]
        for bound, end in zip(tolerance.stable, ends, strict=True):
            if bound is not None:
                axes.axvspan(scale * bound, scale * end, color=GREY, alpha=0.25, linewidth=0)
        if tolerance.peak and tolerance.peak[0] and tolerance.peak[1]:
            ends = [max(ends[0], 4 * tolerance.peak[0]), min(ends[1], 4 * tolerance.peak[1])]
        if ends[0] < ends[1]:
            axes.set_xlim(scale * ends[0], scale * ends[1])
        axes.set_ylim(min(-0.6, highest - 1), max(0.1, highest + 0.1))
        finish(axes, tolerance.key, f"offset ({unit})", "" if k % 4 else "$E_N$")
    for axes in panels[len(found) :]:
        axes.remove()
    return figure
