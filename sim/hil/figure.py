"""The figure of an acceptance test: the evidence above, and the verdicts below."""

import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...analysis.figures import GREEN, GREY, ORANGE, canvas, finish
from ...analysis.response_figure import draw_response
from ...analysis.run_figure import draw_entanglement
from .report import Report, Result

_COLOURS = {Result.PASS: GREEN, Result.FAIL: ORANGE, Result.SKIPPED: GREY}


def report_figure(report: Report) -> Figure:
    """Panels that the test did not reach are left out."""
    wiring, run, verdict = report.wiring, report.run, "PASSED" if report.passed else "FAILED"
    probed = wiring is not None and wiring.measured is not None
    shown = {"response": probed, "state": run is not None, "amplitude": any(report.amplitudes.values())}
    top = [name for name, there in shown.items() if there]
    title = f"{report.tables.lab.name} on {report.backend}: acceptance test {verdict}"
    figure = canvas(title, 14, 7.2 if top else 3.2)
    above, below = figure.subfigures(2, 1, height_ratios=[3 if top else 1e-3, 2], squeeze=False)[:, 0]
    panels = {name: above.add_subplot(1, len(top), place) for place, name in enumerate(top, 1)}
    if wiring is not None and wiring.measured is not None and wiring.expected is not None:
        draw_response(panels["response"], wiring.measured, wiring.expected)
    if run is not None:
        draw_entanglement(panels["state"], report.tables, run.unconditional)
    if shown["amplitude"]:
        _amplitudes(panels["amplitude"], report)
    _checks(below.add_subplot(), report)
    return figure


def _amplitudes(axes: Axes, report: Report) -> None:
    for name, log in report.amplitudes.items():
        times, peaks = np.reshape(log, (-1, 2)).T
        axes.loglog(1e3 * times, np.maximum(peaks, 0.5), ".-", markersize=3, linewidth=1, label=str(name))
    axes.axhline(report.bound, color=GREY, linestyle=":", label="the ADC's range")
    labels = "True amplitude", "time since it began (ms)", "largest |X| (zero-point lengths)"
    finish(axes, *labels, loc="upper left", bbox_to_anchor=(1, 1))


def _checks(axes: Axes, report: Report) -> None:
    rows = [(check, textwrap.wrap(check.detail, 165)) for check in report.checks]
    height, line = 1 / max(11, sum(len(lines) for _, lines in rows)), 0
    for check, lines in rows:
        style = {"verticalalignment": "top", "parse_math": False, "fontsize": 9.5}
        axes.text(0, 1 - line * height, check.result, color=_COLOURS[check.result], weight="bold", **style)
        axes.text(0.055, 1 - line * height, check.name, **style)
        for text in lines:
            axes.text(0.155, 1 - line * height, text, in_layout=False, **style)
            line += 1
    axes.set_axis_off()
