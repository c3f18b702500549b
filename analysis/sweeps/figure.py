"""A sweep's figure: curves, a map, or slices of a volume."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Normalize, TwoSlopeNorm
from matplotlib.figure import Figure, FigureBase
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ...controller.compiled import Array
from ..figures import BLUE, GREY, ORANGE, canvas, finish
from .grid import Axis
from .result import Sweep

MEAN_LABEL = "mean $E_N$ (entangled above 0)"
_MOST_SLICES = 4
_COLOURS = colormaps["RdBu_r"].with_extremes(bad=GREY)


def sweep_figure(sweep: Sweep) -> Figure:
    """Axes of one value go into the title. Of three axes, the one with the fewest values is sliced."""
    varied = [k for k, axis in enumerate(sweep.axes) if axis.values[0] != axis.values[-1]] or [0]
    fixed = [f"{axis.key} = {_value(axis, 0)}" for k, axis in enumerate(sweep.axes) if k not in varied]
    title = ", ".join([f"{sweep.name}: the ideal loop", *fixed])
    part = tuple(slice(None) if k in varied else 0 for k in range(len(sweep.axes)))
    axes = [sweep.axes[k] for k in varied]
    if len(axes) == 1:
        return _curves(sweep, title, _evenly(axes[0]), part)
    return _maps(title, axes, {name: found.mean[part] for name, found in sweep.maps.items()})


def scale(*maps: Array) -> Normalize:
    """Colours that turn from blue to red at E_N = 0."""
    values = np.concatenate([values[np.isfinite(values)] for values in maps])
    return TwoSlopeNorm(0, values.min(initial=-0.01), values.max(initial=0.01))


def draw_map(panel: Axes, x: Array, y: Array, values: Array, colours: Normalize) -> Any:
    """E_N with its zero contour; `values[i, j]` is at `x[i]`, `y[j]`. Unsolved points are grey."""
    known = np.ma.masked_invalid(values.T)
    mesh = panel.pcolormesh(x, y, known, norm=colours, cmap=_COLOURS, shading="nearest", rasterized=True)
    if (values > 0).any() and (values < 0).any():
        panel.contour(x, y, known, [0], colors="black", linewidths=1.2)
    return mesh


def _curves(sweep: Sweep, title: str, axis: Axis, part: tuple[Any, ...]) -> Figure:
    figure = canvas(title, 7, 4.4)
    panel = figure.subplots()
    panel.axhline(0, color="black", linewidth=1, label="$E_N = 0$")
    unsolved = np.zeros(len(axis.values), bool)
    for (name, found), colour in zip(sweep.maps.items(), (BLUE, ORANGE), strict=False):
        marker = "." if len(axis.values) <= 40 else ""
        panel.plot(axis.values, found.mean[part], color=colour, marker=marker, label=f"{name}, mean")
        panel.plot(axis.values, found.peak[part], color=colour, linestyle=":", label=f"{name}, peak")
        unsolved |= np.isnan(found.mean[part])
    if unsolved.any():
        panel.plot(axis.values[unsolved], np.zeros(unsolved.sum()), "x", color=GREY, label="no solution")
    finish(panel, "", axis.label, "$E_N$ (entangled above 0)")
    return figure


def _maps(title: str, axes: list[Axis], maps: dict[str, Array]) -> Figure:
    slices: dict[str, Any] = {"": ...}
    if len(axes) == 3:
        cut = min((2, 1, 0), key=lambda k: len(axes[k].values))
        across = axes.pop(cut)
        chosen = np.unique(np.linspace(0, len(across.values) - 1, _MOST_SLICES).round().astype(int))
        slices = {f"\n{across.key} = {_value(across, k)}": (*[slice(None)] * cut, k) for k in chosen}
    axes = list(map(_evenly, axes))
    rows, columns = (len(maps), len(slices)) if len(slices) > 1 else (1, len(maps))
    figure = canvas(title, 1.8 + (4.6 if columns < 3 else 3.2) * columns, 1.2 + 3.6 * rows)
    panels = figure.subplots(rows, columns, squeeze=False, sharex=True, sharey=True)
    shown = [(name + where, values[part]) for name, values in maps.items() for where, part in slices.items()]
    colours, mesh = scale(*(values for _, values in shown)), None
    for panel, (name, values) in zip(panels.flat, shown, strict=True):
        mesh = draw_map(panel, axes[0].values, axes[1].values, values, colours)
        finish(panel, name, axes[0].label, axes[1].label)
        panel.label_outer()
    add_colour_bar(figure, mesh, panels)
    handles: list[Any] = [Line2D([], [], color="black", label="$E_N = 0$")]
    if any(np.isnan(values).any() for _, values in shown):
        handles.append(Patch(color=GREY, label="no solution"))
    figure.legend(handles=handles, loc="outside lower center", ncols=2, frameon=False)
    return figure


def add_colour_bar(figure: FigureBase, mesh: Any, panels: Any) -> None:
    bar = figure.colorbar(mesh, ax=panels, label=MEAN_LABEL)
    bar.ax.set_yscale("linear")
    bar.ax.axhline(0, color="black", linewidth=1.2)


def _evenly(axis: Axis) -> Axis:
    """An axis of equal ratios is drawn by its logarithm."""
    steps = np.diff(axis.values)
    if axis.values.min() <= 0 or np.allclose(steps, steps[:1], rtol=1e-3, atol=0):
        return axis
    return Axis(f"log10 of {axis.key}", np.log10(axis.values), axis.unit)


def _value(axis: Axis, index: int) -> str:
    return f"{axis.values[index]:.6g} {axis.unit}".rstrip()
