"""The picture of a fit: each channel's spectrum, and each group of modes from close by."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from ..figures import BLUE, GREEN, GREY, ORANGE, PURPLE, canvas, finish
from ..traces import Trace
from .group import Group
from .periodogram import FIRST_LINE, edges_around
from .result import ModeFit

_MOST_CLOSE_UPS = 4


def modes_figure(trace: Trace, fit: ModeFit) -> Figure:
    found = f"{len(fit.modes)} mode{'s' * (len(fit.modes) > 1)}" if fit.modes else "no resonance"
    shown = sorted(sorted(range(len(fit.modes)), key=lambda k: -np.abs(fit.modes[k].rms).max())[:_MOST_CLOSE_UPS])
    channels = len(trace.channels)
    figure = canvas(f"{trace.name}: {found}", 11, 0.6 + 3.2 * (channels + bool(shown)))
    grid = figure.add_gridspec(channels + bool(shown), max(1, len(shown)))
    for channel in range(channels):
        _overview(figure.add_subplot(grid[channel, :]), trace, fit, channel)
    for column, k in enumerate(shown):
        _close_up(figure.add_subplot(grid[channels, column]), trace, fit, k)
    return figure


def _density_label(trace: Trace, channel: int) -> str:
    return f"density ({'V' if trace.units[channel] == 'V' else 'unit'}² / Hz)"


def _draw_fit(axes: Axes, group: Group, channel: int, hertz: float, low: float, high: float, label: str) -> None:
    lines = np.unique(edges_around(low, high, [(peak.centre, peak.width) for peak in group.peaks]))
    axes.plot(lines * hertz, group.density(lines)[channel], color=ORANGE, linewidth=1.2, label=label)


def _overview(axes: Axes, trace: Trace, fit: ModeFit, channel: int) -> None:
    spectrum, hertz = fit.spectrum, fit.spectrum.spacing
    tones = [spur.frequency / hertz + side for spur in fit.spurs for side in (-1, 2)]
    narrowest = min(10, 1 + spectrum.lines // 2000)  # lines in a bin, so that the low end is not all scatter
    edges = FIRST_LINE + narrowest * np.rint(np.geomspace(0.1, spectrum.lines / narrowest, 3000))
    bins = spectrum.binned(np.append(edges, tones), spurs=True)
    axes.loglog(bins.centre * hertz, bins.power[channel], color=BLUE, linewidth=0.5, label="recording")
    limits = axes.get_ylim()
    for k, group in enumerate(fit.groups):
        _draw_fit(axes, group, channel, hertz, group.shape.low, group.shape.high, "" if k else "fit")
    floor = fit.floors[channel].density(bins.centre * hertz)
    axes.plot(bins.centre * hertz, floor, "--", color=GREEN, linewidth=1.2, label="floor")
    if fit.spurs:
        at = np.array([spur.frequency for spur in fit.spurs])
        axes.plot(at, 1.6 * np.interp(at, bins.centre * hertz, bins.power[channel]), "v", color=PURPLE, label="spur")
    axes.set(xlim=(bins.centre[0] * hertz, spectrum.lines * hertz), ylim=(limits[0], 2 * limits[1]))
    finish(axes, "", "frequency (Hz)", _density_label(trace, channel), loc="lower left", ncols=4)
    axes.set_title(f"channel {trace.channels[channel]}", loc="left", fontsize="medium", parse_math=False)


def _close_up(axes: Axes, trace: Trace, fit: ModeFit, k: int) -> None:
    mode, hertz = fit.modes[k], fit.spectrum.spacing
    centre, width, channel = mode.frequency / hertz, mode.linewidth / hertz, int(np.argmax(np.abs(mode.rms)))
    group = next(group for group in fit.groups if group.shape.low <= centre <= group.shape.high)
    reach = max(6 * width, 30)
    low, high = max(group.shape.low, centre - reach), min(group.shape.high, centre + reach)
    bins = fit.spectrum.binned(np.linspace(low, high, 100), spurs=True)
    axes.semilogy(bins.centre * hertz, bins.power[channel], ".", color=GREY, markersize=4)
    _draw_fit(axes, group, channel, hertz, low, high, "")
    show = EngFormatter("Hz")
    axes.xaxis.set_major_formatter(EngFormatter())
    axes.locator_params("x", nbins=4)
    title = f"{k + 1}: {show(float(f'{mode.frequency:.5g}'))}, {show(float(f'{mode.linewidth:.3g}'))} wide"
    finish(axes, title, "frequency (Hz)", _density_label(trace, channel))
