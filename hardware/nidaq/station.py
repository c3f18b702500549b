"""A card in its PC, and the channels and clock that a lab takes on it."""

import math
from dataclasses import dataclass, field

import numpy as np

from ...controller.lab.schema import Lab
from .card import Card, Timing
from .drives import CHANNELS, drives_of
from .fit import Fit, fit, wanted_timing
from .private import virtual_clock
from .tasks import Layout
from .worker import Clock, WallClock

_WATCHDOG = 0.02, 30.0  # s: the shortest that a PC can keep up with, and about the longest that a card counts


@dataclass(frozen=True)
class Station:
    """`core` is as in `open_nidaq`. With `emulated`, another card plays the particles, and gets time to settle."""

    card: Card
    core: int | None = None
    emulated: bool = False
    clock: Clock = field(default_factory=lambda: virtual_clock() or WallClock())

    def fit(self, lab: Lab) -> Fit:
        return fit(self.card, lab, self.emulated)

    def timing(self, lab: Lab) -> Timing:
        return self.card.coerce(wanted_timing(lab, self.emulated))[0]

    def layout(self, lab: Lab) -> Layout:
        """The forces on ao0 and ao1, then the drives that a fitted `lab` uses."""
        fitted, played, h = self.fit(lab), drives_of(lab, 1 << 13), lab.loop.sample_time
        used, safe = np.flatnonzero(played.used), (lab.actuators.levels(k).safe for k in (0, 1))
        channels, resting = (0, 1, *(CHANNELS[k] for k in used)), (*safe, *played.parked[used].tolist())
        watchdog = float(np.clip(4 * patience(lab, h) * h, *_WATCHDOG))
        return Layout(fitted.timing, 2, fitted.input_range, channels, fitted.output_range, resting, watchdog=watchdog)


def patience(lab: Lab, sample_time: float) -> float:
    """The edges that may be missed at a time: a trap period's worth, in which no mode can grow far."""
    return max(16.0, 2 * math.pi / (lab.omega0 * sample_time))
