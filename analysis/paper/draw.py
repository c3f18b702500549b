"""The paper's four result figures, each under both readings of the measurement strength."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy.interpolate import PchipInterpolator

from ...controller.compiled import Array
from ..figures import BLUE, COMMON, DIFFERENTIAL, GREEN, GREY, ORANGE, PURPLE, canvas, ellipse, finish
from ..sweeps.figure import add_colour_bar, draw_map, scale
from .compute import SIGNS, Grids, Results
from .labs import ATTRACTIVE, READINGS, REPULSIVE, STAR

_G0, _DEPTH = r"$|g_0| / \Omega_0$", "$g_1 / |g_0|$"
_COLOURS = {"conditional": BLUE, "unconditional": ORANGE}
_CONTOURS = {0.25: PURPLE, 0.5: ORANGE, 0.75: GREEN, 1.0: BLUE}  # by efficiency
_SMOOTH = 89  # points along each axis of a boundary


def draw(results: Results) -> dict[str, Figure]:
    """By the stem of each one's file."""
    return {
        "figure-2-drive-map": _drive_map(results),
        "figure-3-boundaries": _boundaries(results),
        "figure-4-time": _curves(results),
        "figure-s1-trap-modulation": _pump_map(results),
    }


def _drive_map(results: Results) -> Figure:
    figure = canvas("Fig. 2: the conditional state at g0 = 0.2 Ω0 and η = 0.5; black is E_N = 0", 12, 7.5)
    layout = figure.add_gridspec(2, 1, height_ratios=(5, 4))
    maps, states = map(figure.add_subfigure, (layout[0], layout[1]))
    panels, colours, mesh = maps.subplots(1, 2, sharey=True), scale(*results.drive_map.values()), None
    for panel, (reading, values) in zip(panels, results.drive_map.items(), strict=True):
        mesh = draw_map(panel, results.grids.depth, results.grids.frequency, values, colours)
        panel.plot(STAR[1] / STAR[0], STAR[2], "*", color="white", markeredgecolor="black", markersize=14)
        finish(panel, f"{reading} reading", "$g_1 / g_0$", r"$\Omega / \Omega_0$")
        panel.label_outer()
    add_colour_bar(maps, mesh, panels)

    views = (
        ("(i) common mode", COMMON, r"$(X_1 + X_2) / \sqrt{2}$", r"$(P_1 + P_2) / \sqrt{2}$"),
        ("(ii) differential mode", DIFFERENTIAL, r"$(X_1 - X_2) / \sqrt{2}$", r"$(P_1 - P_2) / \sqrt{2}$"),
        ("(iii) positions", np.eye(4)[::2], "$X_1$", "$X_2$"),
    )
    panels = states.subplots(1, 3)
    for panel, (title, view, *labels) in zip(panels, views, strict=True):
        ellipse(panel, np.eye(2) / 2, color=GREY, linestyle=":")
        for covariance, colour in zip(results.star.values(), (BLUE, ORANGE), strict=True):
            ellipse(panel, view @ covariance @ view.T, color=colour)
        finish(panel, f"{title}, at the star and phase 0", *labels)
    states.legend(panels[0].lines, ["vacuum", *READINGS], loc="outside right center", frameon=False)
    return figure


def _boundaries(results: Results) -> Figure:
    figure = canvas("Fig. 3: where the mean E_N is zero, at the best drive frequency", 13.5, 8.6)
    g0, depth = (np.linspace(axis[0], axis[-1], _SMOOTH) for axis in results.grids[2:4])
    layout = figure.add_gridspec(2, 3, width_ratios=(5, 4, 4))
    for row, sign in enumerate(SIGNS):
        volumes = {
            state: _smoothed(results.grids, values, g0, depth) for state, values in results.boundaries[sign].items()
        }
        _surfaces(figure.add_subplot(layout[row, 0], projection="3d"), sign, g0, depth, results.grids, volumes)
        for column, (reading, factor) in enumerate(READINGS.items(), 1):
            panel = figure.add_subplot(layout[row, column])
            for eta, colour in _CONTOURS.items():
                level = results.grids.boundary_eta.tolist().index(eta * factor)
                for volume, style in zip(volumes.values(), ("dashed", "solid"), strict=True):
                    if volume[..., level].min() < 0 < volume[..., level].max():
                        panel.contour(g0, depth, volume[..., level].T, [0], colors=colour, linestyles=style)
            panel.set(xlim=g0[[0, -1]], ylim=depth[[0, -1]])
            finish(panel, f"{sign}, {reading} reading", _G0, _DEPTH)
    handles = [
        *(Patch(color=colour, alpha=0.6, label=f"{state} surface") for state, colour in _COLOURS.items()),
        Line2D([], [], color="black", linestyle="dashed", label="conditional"),
        Line2D([], [], color="black", label="unconditional"),
        *(Line2D([], [], color=colour, label=f"η = {eta:g}") for eta, colour in _CONTOURS.items()),
    ]
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False)
    return figure


def _smoothed(grids: Grids, values: Array, g0: Array, depth: Array) -> Array:
    along_g0 = PchipInterpolator(grids.boundary_g0, values, axis=0)(g0)
    return PchipInterpolator(grids.boundary_depth, along_g0, axis=1)(depth)


def least_efficiency(efficiencies: Array, values: Array) -> Array:
    """Where E_N, given along the last axis, first crosses zero; NaN if not within `efficiencies`."""
    fine = np.log(np.geomspace(efficiencies[0], efficiencies[-1], 400))
    first = (PchipInterpolator(np.log(efficiencies), values, axis=-1)(fine) > 0).argmax(axis=-1)
    return np.where(first > 0, np.exp(fine[first]), np.nan)


def _surfaces(panel: Any, sign: str, g0: Array, depth: Array, grids: Grids, volumes: dict[str, Array]) -> None:
    for state, volume in volumes.items():
        height = least_efficiency(grids.boundary_eta, volume)
        if np.isfinite(height).any():
            x, y = np.meshgrid(g0, depth, indexing="ij")
            panel.plot_surface(x, y, height, color=_COLOURS[state], alpha=0.6, linewidth=0, rstride=2, cstride=2)
    panel.set(xlabel=_G0, ylabel=_DEPTH, zlabel="η", xlim=g0[[0, -1]], ylim=depth[[0, -1]], zlim=(0, 1))
    panel.set_title(f"{sign}, physical reading: entangled above", loc="left", fontsize="medium")
    panel.locator_params(nbins=5)
    panel.view_init(22, 35)


def _curves(results: Results) -> Figure:
    figure = canvas("Fig. 4: E_N in time, at g1 = 0.15 |g0| and η = 0.5", 11, 7)
    panels = figure.subplots(2, 2, sharex=True, sharey="row")
    for row, sign, (g0, _, frequency) in zip(panels, SIGNS, (ATTRACTIVE, REPULSIVE), strict=True):
        for panel, (reading, curves) in zip(row, results.curves[sign].items(), strict=True):
            _draw_curves(panel, curves)
            finish(panel, f"g0 = {g0} Ω0, Ω = {frequency} Ω0, {reading} reading", "time / drive period", "$E_N$")
            panel.label_outer()
    names = list(results.curves["attractive"]["physical"])
    figure.legend(panels[0, 0].lines[: len(names)], names, loc="outside lower center", ncols=4, frameon=False)
    return figure


def _draw_curves(panel: Axes, curves: dict[str, Array]) -> None:
    for name, curve in curves.items():
        style = ":" if name.startswith("static") else "-"
        time = np.arange(2 * len(curve)) / len(curve)
        panel.plot(time, np.tile(curve, 2), color=_COLOURS[name.split()[-1]], linestyle=style)
    panel.axhline(0, color="black", linewidth=1)


def _pump_map(results: Results) -> Figure:
    figure = canvas(
        "Fig. S1: the conditional state with modulated traps, averaged over time; black is E_N = 0", 11, 4.6
    )
    panels, colours, mesh = figure.subplots(1, 2, sharey=True), scale(*results.pump_map.values()), None
    for panel, (reading, values) in zip(panels, results.pump_map.items(), strict=True):
        mesh = draw_map(panel, results.grids.pump_amplitude, results.grids.pump_frequency, values, colours)
        finish(panel, f"{reading} reading", r"$\Omega_1 / \Omega_0$", r"$\Omega_p / \Omega_0$")
        panel.label_outer()
    add_colour_bar(figure, mesh, panels)
    return figure
