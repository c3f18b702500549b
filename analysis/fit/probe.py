"""The probe: square waves on the outputs, with the loop open, that show the actuators' gains, signs and delay."""

import math

import numpy as np

from ...controller.model import Model
from ...controller.tables import GainTables

PROBE_PERIODS = 64  # of the trap, in one burst at most
_CLEARANCE = 0.1  # between each harmonic of a tone and the modes, relative
_RESPONSE = 1 / 60  # of the ADC's range
_MOST_POWER = 0.02  # the share by which a laser's power may swing, since it is the trap's too


def probe_tones(tables: GainTables, samples: int) -> list[tuple[tuple[float, float], int]]:
    """For bursts of `samples`: each probe's volts on the two outputs, and its half period in samples.

    The tones lie just below and above the modes, where little force shows, and far above, where the delay does. If
    the lab file is so wrong that one meets a resonance, a burst still adds no more motion than the ADC's range.
    """
    model, h, signals = Model(tables.lab, parked=True), tables.sample_time * tables.omega0, tables.signals
    modes = np.sqrt(model.drive.mode_frequencies_squared(model.drive.interaction.parked))
    halves, orders = np.arange(1, 1 << 16), np.array([1, 3, 5])[:, None, None]
    tones = math.pi / (halves * h)
    clear = np.abs(orders * tones / modes[:, None] - 1).min(axis=(0, 1)) > _CLEARANCE
    stiffness = (np.abs((orders * tones) ** 2 - modes[:, None] ** 2) * orders).min(axis=(0, 1)) * math.pi / 4

    slopes = [abs(tables.lab.actuators.levels(k).power_slope) + 1e-12 for k in (0, 1)]
    room = 0.8 * np.minimum(signals.maximum - signals.safe, signals.safe - signals.minimum)
    room = np.minimum(room, np.divide(_MOST_POWER, slopes))
    reach, probes = signals.input_range / np.abs(model.volts_per_length), []
    for wanted in (1.15 * modes.max(), 0.85 * modes.min(), 1.6 * modes.max()):
        k = int(np.argmin(np.abs(np.log(tones / wanted)) + 100 * ~clear))
        force = reach * min(_RESPONSE * stiffness[k], math.pi / 2 * modes.min() / (samples * h))
        first, second = np.minimum(force / np.abs(model.force_per_volt), room).tolist()
        probes += [((first, second), int(halves[k])), ((first, -second), int(halves[k]))]
    return probes
