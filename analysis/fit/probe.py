"""The probe: square waves on the outputs, with the loop open, that show the actuators' gains, signs and delay."""

import math

import numpy as np

from ...controller.model import Model
from ...controller.tables import GainTables

_TONES = (1.7, 2.6, 4.3)  # of the faster mode; above it, so that no harmonic of a square wave can meet a resonance
_RESPONSE = 1 / 80  # of the ADC's range, so that a lab file whose gains are ten times off is still safe
_MOST_POWER = 0.02  # the share by which a laser's power may swing, since it is the trap's too


def probe_tones(tables: GainTables) -> list[tuple[tuple[float, float], int]]:
    """Each probe's volts on the two outputs, and its half period in samples."""
    model, h = Model(tables.lab, parked=True), tables.sample_time * tables.omega0
    fastest = math.sqrt(max(model.drive.mode_frequencies_squared(model.drive.interaction.parked)))
    signals, probes = tables.signals, []
    slopes = [abs(tables.lab.actuators.levels(k).power_slope) + 1e-12 for k in (0, 1)]
    room = np.minimum(signals.maximum - signals.safe, signals.safe - signals.minimum) / 2
    room = np.minimum(room, np.divide(_MOST_POWER, slopes))
    for tone in _TONES:
        half_period = min(max(1, round(math.pi / (tone * fastest * h))), 65535)
        stiffness = abs((math.pi / (half_period * h)) ** 2 - fastest**2) * math.pi / 4
        force = stiffness * _RESPONSE * signals.input_range / np.abs(model.volts_per_length)
        first, second = np.minimum(force / np.abs(model.force_per_volt), room).tolist()
        probes += [((first, second), half_period), ((first, -second), half_period)]
    return probes
