"""The picture of a replay: the estimate, and what the innovation tests saw."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..controller.compiled import Array
from .figures import BLUE, GREY, ORANGE, canvas, finish
from .innovations import InnovationReport
from .replay import Replay

_PERIODS_SHOWN = 12


def replay_figure(title: str, replay: Replay) -> Figure:
    figure = canvas(title, 11, 6.5)
    phased = len(replay.report.phase) > 1
    axes = figure.subplot_mosaic([["estimate"] * 3, ["spectrum", "spectrum", "phase" if phased else "spectrum"]])
    length = max(64, round(_PERIODS_SHOWN * 2 * math.pi / (replay.lab.omega0 * replay.sample_time)))
    begin = max(0, min(replay.settled, len(replay.estimate) - length))
    rows = np.arange(begin, min(len(replay.estimate), begin + length))
    for k, colour in enumerate((BLUE, ORANGE)[: replay.readings.shape[1]]):
        axes["estimate"].plot(rows * replay.sample_time * 1e3, replay.estimate[rows, 2 * k], colour, label=f"X{k + 1}")
    heading = "Estimate" + ", still settling from rest" * (begin < replay.settled)
    finish(axes["estimate"], heading, "time (ms)", "position (zero-point lengths)", ncols=2)
    draw_innovations(axes["spectrum"], axes["phase"] if phased else None, replay.report)
    return figure


def draw_innovations(spectrum: Axes, phase: Axes | None, report: InnovationReport) -> None:
    """The innovations over what the model predicts, by frequency and by phase, on a band of two standard errors."""
    _against_one(spectrum, report.frequency / 1e3, report.spectrum, report.spectrum_error)
    finish(spectrum, "Innovations by frequency", "frequency (kHz)", "power / predicted", ncols=3)
    if phase is not None:
        _against_one(phase, report.phase, report.variance, report.variance_error)
        finish(phase, "Innovations by phase", "phase (periods)", "variance / predicted", ncols=3)


def _against_one(axes: Axes, place: Array, ratios: Array, error: Array) -> None:
    axes.fill_between(place, np.exp(-2 * error), np.exp(2 * error), color=GREY, alpha=0.2, linewidth=0, label="±2σ")  # noqa: RUF001
    axes.axhline(1, color=GREY, linewidth=0.8)
    for k, (ratio, colour) in enumerate(zip(ratios.T, (BLUE, ORANGE), strict=False)):
        axes.plot(place, ratio, ".-", color=colour, linewidth=0.7, markersize=4, label=f"input {k + 1}")
    if not 0.2 < ratios.min() <= ratios.max() < 5:
        axes.set_yscale("log")
