"""The voltages that play the modulation: the coupling on ao2, and the trap's power on ao3."""

from typing import NamedTuple

import numpy as np

from ...controller.compiled import Array
from ...controller.errors import InputError
from ...controller.lab.schema import Lab
from ...controller.model import Model
from ...controller.periodic import grid

CHANNELS = (2, 3)
_UNPLAYABLE = 0.02  # of a drive's rms, in harmonics beyond half the sample rate


class Drives(NamedTuple):
    """Columns are the coupling, then the trap's power. One that is not `used` is zero."""

    used: tuple[bool, bool]
    parked: Array  # (2)
    table: Array  # (phase, 2): the level to hold for one sample, by the phase in the middle of its effect


def needed(lab: Lab) -> tuple[bool, bool]:
    """Whether the coupling, and whether the trap's power, ever leave their parked levels."""
    interaction, trap = Model(lab).drive.interaction, lab.trap_modulation
    return interaction.modulated or interaction.parked != interaction.mean, bool(trap and trap.amplitude)


def uncalibrated(lab: Lab) -> list[str]:
    """The keys that `lab` lacks for its drives."""
    drives, (coupling, power) = lab.drives, needed(lab)
    lacking = coupling and not (drives.coupling_gain or drives.distance_gain), power and not drives.power_gain
    return [key for key, lacks in zip(("drives.coupling_gain", "drives.power_gain"), lacking, strict=True) if lacks]


def drives_of(lab: Lab, points: int, lead: float = 0.0) -> Drives:
    """The drives of `lab`. With `lead`, in seconds, each row has the level for that much later."""
    if keys := uncalibrated(lab):
        raise InputError(
            f"{keys[0]}: is missing; the card plays the modulation itself, so give its volts per unit of "
            f'{"g / Omega0" if "coupling" in keys[0] else "relative power"}, such as "5 V"'
        )
    model, used = Model(lab), needed(lab)
    period = model.drive.period / lab.omega0
    spectrum = np.fft.rfft(_volts(model, grid(points) + lead / period) * used, axis=0)
    cycles = np.arange(len(spectrum)) * lab.loop.sample_time / period  # of each harmonic, in a sample
    power = np.abs(spectrum) ** 2
    if (power[cycles >= 0.5].sum(axis=0) > _UNPLAYABLE**2 * power[1:].sum(axis=0) + 1e-12).any():
        raise InputError(
            "loop.sample_time: is too long to play the modulation, which has harmonics above half the sample rate; "
            "shorten it, or use --backend redpitaya"
        )
    spectrum *= ((cycles < 0.5) / np.sinc(np.minimum(cycles, 0.5)))[:, None]  # undo what holding does to each
    parked = _volts(Model(lab, parked=True), grid(1))[0] * used
    return Drives(used, parked, np.fft.irfft(spectrum, points, axis=0))


def _volts(model: Model, phases: Array) -> Array:
    drives, drive = model.lab.drives, model.drive
    distance = drive.distance(phases)
    if drives.distance_gain and distance is not None:
        coupling = drives.distance_gain * distance
    else:
        coupling = (drives.coupling_gain or 0.0) * drive.coupling(phases)
    power = (drives.power_gain or 0.0) * drive.amplitude(phases) ** 2
    return np.stack([coupling + drives.coupling_offset, power + drives.power_offset], axis=1)
