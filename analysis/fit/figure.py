"""A calibration's figure: what the old and the new lab file leave unexplained in each record."""

from matplotlib.figure import Figure

from ..figures import canvas
from ..replay_figure import draw_innovations
from .calibration import Calibration

_MOST_RECORDS = 6


def calibration_figure(calibration: Calibration) -> Figure:
    records = list(zip(calibration.modes, calibration.before, calibration.after, strict=True))[:_MOST_RECORDS]
    title = f"{calibration.lab.name}: the innovations' spectrum, which is flat at 1 under the right model"
    figure = canvas(title, 11, 0.6 + 2.8 * len(records))
    rows = figure.subplots(len(records), 2, squeeze=False)
    for k, (row, (mode, *reports)) in enumerate(zip(rows, records, strict=True), 1):
        for axes, report, name in zip(row, reports, ("before", "calibrated"), strict=True):
            draw_innovations(axes, None, report)
            axes.set_title(f"Record {k} ({mode}), {name}: p = {report.p_value:.2g}", loc="left", fontsize="medium")
    return figure
