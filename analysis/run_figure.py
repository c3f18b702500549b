"""The figure of a run: what was measured, beside what the design predicted."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..controller.compiled import Array
from ..controller.periodic import grid, interpolate
from ..controller.tables import GainTables
from .figures import BLUE, COMMON, DIFFERENTIAL, GREEN, GREY, ORANGE, PURPLE, canvas, ellipse, finish
from .measurement import Measurement
from .spectra import Spectra

_PHASE = "modulation phase (periods)"
_MARGINS = {"left": 0.065, "right": 0.985, "bottom": 0.07, "top": 0.915, "wspace": 0.26, "hspace": 0.3}
_STATE_COLOURS = (BLUE, ORANGE, GREEN, PURPLE)


def run_figure(tables: GainTables, measured: Measurement, spectra: Spectra, source: str = "measured") -> Figure:
    """`spectra` are of the two readings, the two innovations if known, and the two outputs.

    `source` says how the state was found.
    """
    figure = canvas(
        f"{tables.lab.name}: mean E_N {measured.mean:+.3f} ± {measured.mean_error:.3f} {source}, "
        f"{tables.predicted.unconditional.mean:+.3f} predicted",
        13,
        7.6,
        **_MARGINS,
    )
    (curve, common, differential), (noise, kalman, feedback) = figure.subplots(2, 3)
    draw_entanglement(curve, tables, measured, source)
    _ellipses(common, tables, measured, COMMON, "Common", "+")
    _ellipses(differential, tables, measured, DIFFERENTIAL, "Differential", "-")
    _spectra(noise, tables, spectra)
    _gains(kalman, tables.periodic.kalman[:, :4], "Kalman gain", "state per volt of innovation", "input")
    _gains(feedback, tables.periodic.feedback[:, :, :4].mT, "Feedback gain", "volts per unit of state", "output")
    return figure


def draw_entanglement(axes: Axes, tables: GainTables, measured: Measurement, source: str = "measured") -> None:
    points = 2 * len(tables.predicted.conditional.covariance)
    axes.axhline(0, color=GREY, linewidth=0.6)
    axes.plot(grid(points), tables.predicted.conditional.by_phase(points), ":", color=GREY, label="conditional")
    axes.plot(grid(points), tables.predicted.unconditional.by_phase(points), "--", color=BLUE, label="predicted")
    low, high = (measured.curve + sign * 2 * measured.curve_error for sign in (-1, 1))
    axes.fill_between(measured.phases, low, high, color=ORANGE, alpha=0.22, linewidth=0)
    axes.plot(measured.phases, measured.curve, color=ORANGE, label=f"{source}, ± 2 errors")
    axes.set_xlim(0, 1)
    finish(axes, "Entanglement (above zero)", _PHASE, "$E_N$")


def _ellipses(axes: Axes, tables: GainTables, measured: Measurement, mode: Array, name: str, sign: str) -> None:
    ellipse(axes, np.eye(2) / 2, color=GREY, linewidth=0.8, linestyle=":", label="vacuum")
    best = int(np.argmax(measured.curve))
    for third, colour in enumerate((ORANGE, GREEN, PURPLE)):
        index = (best + third * len(measured.phases) // (3 * tables.drive.cycles)) % len(measured.phases)
        phase = measured.phases[index]
        predicted = interpolate(tables.predicted.unconditional.covariance, np.array([phase]))[0]
        label = f"phase {phase:.2f}" + ("" if third else " (peak)")
        ellipse(axes, mode @ measured.covariance[index] @ mode.T, color=colour, label=label)
        ellipse(axes, mode @ predicted @ mode.T, color="black", linewidth=0.6, linestyle="--")
    axes.plot([], [], "k--", linewidth=0.6, label="predicted")
    reach = max(axes.dataLim.x1, axes.dataLim.y1)
    axes.update_datalim([(-reach, -1.4 * reach), (reach, reach)])  # with room for the legend
    labels = (rf"$({q}_1 {sign} {q}_2) / \sqrt{{2}}$" for q in "XP")
    finish(
        axes,
        f"{name} mode, one standard deviation",
        *labels,
        loc="lower center",
        ncols=3,
        columnspacing=0.8,
        handlelength=1.2,
    )


def _spectra(axes: Axes, tables: GainTables, spectra: Spectra) -> None:
    trap = tables.omega0 / (2 * math.pi)
    shown = spectra.frequency <= 6 * trap
    scale, unit = (1e3, "kHz") if trap >= 1e3 else (1, "Hz")
    signals = [("photocurrent", BLUE), ("innovation", GREEN), ("output", ORANGE)]
    for column, (name, colour) in enumerate(signals if spectra.density.shape[1] == 6 else signals[::2]):
        for k, alpha in enumerate((1, 0.45)):
            amplitude = np.sqrt(spectra.density[shown, 2 * column + k])
            label = None if k else name
            axes.plot(spectra.frequency[shown] / scale, amplitude, color=colour, alpha=alpha, lw=0.9, label=label)
    if (spectra.density[shown] > 0).any():
        axes.set_yscale("log")
    finish(axes, "Spectra (channel 2 paler)", f"frequency ({unit})", r"V / $\sqrt{\mathrm{Hz}}$")


def _gains(axes: Axes, gains: Array, title: str, unit: str, port: str) -> None:
    """`gains` has the shape (bin, state, channel)."""
    for state, (name, colour) in enumerate(zip(("X_1", "P_1", "X_2", "P_2"), _STATE_COLOURS, strict=True)):
        axes.plot(grid(len(gains)), gains[:, state, 0], color=colour, label=f"${name}$")
        axes.plot(grid(len(gains)), gains[:, state, 1], color=colour, linestyle=(0, (2, 3)), linewidth=2.2)
    axes.set_xlim(0, 1)
    axes.margins(y=0.18)
    finish(axes, f"{title} ({port} 2 dashed)", _PHASE, unit, loc="upper center", ncols=4, columnspacing=1)
