"""The jitter of a card's loop, as the share of turns that were later than each time."""

from collections.abc import Sequence
from itertools import cycle

import numpy as np
from matplotlib.figure import Figure

from ...analysis import figures
from .timing import Trial


def timing_figure(card: str, trials: Sequence[Trial]) -> Figure:
    figure = figures.canvas(f"Timing of {card}", 10, 4)
    woke, wrote = figure.subplots(1, 2, sharey=True)
    for trial, colour in zip(trials, cycle((figures.BLUE, figures.GREEN, figures.ORANGE, figures.PURPLE))):
        turns = len(trial.woke)
        if not turns:
            continue
        later = np.unique(np.geomspace(1, turns, 400).astype(int))
        label = f"{1e-3 / trial.sample_time:.4g} kHz, {trial.missed_share:.3%} missed"
        woke.semilogy(np.sort(trial.woke)[-later] * 1e6, later / turns, color=colour, label=label)
        wrote.loglog(np.sort(trial.wrote)[-later] * 1e6, later / turns, color=colour)
        wrote.axvline(trial.sample_time * 1e6, color=colour, linestyle=":")
    figures.finish(woke, "Waking after the edge", "jitter (us)", "share of turns that were later")
    figures.finish(wrote, "Outputs written; dotted, the next edge", "time (us)", "")
    return figure
