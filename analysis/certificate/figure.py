"""The figure of a certificate, for the two columns of a journal's page."""

import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..figures import BLUE, COMMON, DIFFERENTIAL, GREEN, GREY, ORANGE, canvas, ellipse, finish
from ..replay_figure import draw_innovations
from .checks import THRESHOLD
from .result import Certificate, Workings
from .state import State


def certificate_figure(certificate: Certificate, workings: Workings) -> Figure:
    heading = f"{workings.lab.name}: {certificate.verdict}"
    figure = canvas(heading[:90], 8.6, 6.6)
    (first, second), (spectrum, phase) = figure.subplots(2, 2, width_ratios=(3, 2), height_ratios=(3, 2))
    if workings.state is None:
        _tests(first, certificate)
        second.axis("off")
        second.text(0, 0.5, textwrap.fill("No E_N follows from a model that the record rejects.", 30), va="center")
    else:
        _curve(first, workings.state, certificate.confidence)
        _ellipses(second, workings.state)
    draw_innovations(spectrum, phase, workings.innovations)
    phase.get_legend().remove()
    spectrum.legend(
        loc="lower right",
        bbox_to_anchor=(1, 0.97),
        ncols=3,
        fontsize="x-small",
        frameon=False,
        columnspacing=1,
        handlelength=1,
    )
    for letter, axes in zip("abcd", (first, second, spectrum, phase), strict=True):
        if title := axes.get_title("left"):
            axes.set_title(f"({letter}) {title}", loc="left", fontsize="medium")
    reason = certificate.reason[0].upper() + certificate.reason[1:]
    caption = textwrap.fill(" ".join([f"{reason}.", *certificate.notes[:2]]), 135)
    figure.supxlabel(caption, fontsize="small", parse_math=False, x=0.01, ha="left")
    return figure


def _curve(axes: Axes, state: State, confidence: float) -> None:
    band = state.by_phase
    phase = np.append(band.phase, 1.0)
    curve, lower, upper = (np.append(values, values[0]) for values in (band.value, band.lower, band.upper))
    label = f"{100 * confidence:.10g}% one-sided, all phases at once"
    axes.fill_between(phase, lower, upper, color=BLUE, alpha=0.2, linewidth=0, label=label)
    axes.plot(phase, curve, color=BLUE, label=f"peak {state.peak.value:+.3f} ± {state.peak.error:.3f}")
    mean = state.mean
    axes.axhline(mean.value, color=ORANGE, linestyle="--", label=f"mean {mean.value:+.3f} ± {mean.error:.3f}")
    axes.axhline(0, color="black", linewidth=0.8)
    low, high = min(lower.min(), 0), max(upper.max(), 0)
    axes.set(xlim=(0, 1), ylim=(low - 0.05 * (high - low), high + 0.35 * (high - low)))
    finish(axes, "Entanglement of the true state", "phase (periods)", "$E_N$", loc="upper left")


def _ellipses(axes: Axes, state: State) -> None:
    covariance = state.covariance[np.argmax(state.by_phase.value)]
    for mode, colour, name in ((COMMON, GREEN, "common"), (DIFFERENTIAL, BLUE, "differential")):
        ellipse(axes, mode @ covariance @ mode.T, color=colour, label=name)
    ellipse(axes, np.eye(2) / 2, color=GREY, linestyle=":", label="vacuum")
    axes.margins(0.2)
    finish(axes, "The modes at the peak, 1σ", "$X$", "$P$")  # noqa: RUF001


def _tests(axes: Axes, certificate: Certificate) -> None:
    chances = np.clip([test.p_value for test in certificate.tests], 1e-12, 1)
    colours = [BLUE if test.passed else ORANGE for test in certificate.tests]
    axes.scatter(chances, [test.name for test in certificate.tests], c=colours)
    axes.axvline(THRESHOLD, color=GREY, linestyle="--", label="rejected below")
    axes.set(xscale="log", xlim=(3e-13, 3))
    axes.margins(y=0.3)
    axes.invert_yaxis()
    finish(axes, "Tests of the model", "p-value, from $10^{-12}$", "")
