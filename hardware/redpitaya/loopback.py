"""The board's own gain, offset and delay, measured through a cable from each output to its input.

The front end of Gen 1 is not flat at tens of kHz, so both gain and delay are taken at the trap's frequency.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...analysis.record import Burst
from ...controller.compiled import Array
from ...controller.errors import LevitangleError
from ...controller.tables import GainTables
from ...gateware.core.formats import CLOCK
from ..device import Probe
from .device import RedPitaya

_BURSTS, _LEAST_PERIODS = 4, 4
_MISTAKES = {
    20: 'its jumper is on LV; move it, or set redpitaya.jumpers = "LV"',
    1 / 20: 'its jumper is on HV; move it, or set redpitaya.jumpers = "HV"',
    2: "the output gives twice its voltage; check redpitaya.generation, and fit the 50 Ohm load that the lab has",
    1 / 2: "the output gives half its voltage; check redpitaya.generation and redpitaya.load against the terminator",
}


@dataclass(frozen=True)
class Loopback:
    """The [redpitaya] keys that make the loop through the cables ideal, for each channel, with standard errors.

    A cable shows only the product of an output's gain and an input's, and the sum of their offsets. The outputs'
    keys are taken as they stand, and the rest goes to the inputs.
    """

    frequency: float  # Hz
    input_gain: Array
    input_gain_error: Array
    input_offset: Array  # V
    delay: Array  # s, with the cables'
    delay_error: Array
    warnings: tuple[str, ...]

    @property
    def converter_delay(self) -> float:
        return max(0.0, float(self.delay.mean()))

    def lab_keys(self) -> list[str]:
        return [
            "input_gain = [{:.4f}, {:.4f}]".format(*self.input_gain),
            'input_offset = ["{:.2f} mV", "{:.2f} mV"]'.format(*self.input_offset * 1e3),
            f'converter_delay = "{self.converter_delay * 1e9:.1f} ns"',
        ]


def measure_loopback(device: RedPitaya, tables: GainTables) -> Loopback:
    """Load `tables` into the idle `device`, and drive each output in turn with a square wave of half its range."""
    device.require_idle()
    device.load(tables)
    section, signals, h = device.section(tables.lab), tables.signals, tables.sample_time
    half = max(2, min(round(math.pi / (tables.omega0 * h)), device.longest_burst // (2 * _LEAST_PERIODS + 2)))
    swing = np.maximum(signals.maximum - signals.safe, signals.safe - signals.minimum) / 2
    swing = np.minimum(swing, np.array(device.fixed.wiring.input_step) * 2**12)

    responses, offsets = np.zeros((_BURSTS, 2), complex), np.zeros((_BURSTS, 2))
    for k in (0, 1):
        probe = Probe((swing[0] * (k == 0), swing[1] * (k == 1)), half)
        for repeat in range(_BURSTS):
            both, offsets[repeat, k] = _response(device.burst(device.longest_burst, probe), k, 2 * half)
            _diagnose(k, both)
            responses[repeat, k] = both[k]

    # An output first shows in the sample after its own. Between samples, averaging interpolates linearly.
    turn, padding = math.pi / half, _core_clocks(device) / CLOCK
    lag = -np.angle(responses * np.exp(1j * turn * (1 + padding / h))) / turn + padding / h
    fraction = lag % 1
    gains = np.abs(responses) / np.abs(1 - fraction + fraction * np.exp(-1j * turn)) * section.input_gain
    delays = lag * h - padding
    unmodelled = math.degrees(tables.omega0 * np.abs(delays.mean(axis=0) - max(0.0, delays.mean())).max())
    uneven = f"one delay leaves a channel {unmodelled:.1f} degrees off; use equal cables, and the LV jumpers on Gen 1"
    return Loopback(
        frequency=1 / (2 * half * h),
        input_gain=gains.mean(axis=0),
        input_gain_error=gains.std(axis=0, ddof=1) / math.sqrt(_BURSTS),
        input_offset=offsets.mean(axis=0) * section.input_gain + section.input_offset,
        delay=delays.mean(axis=0),
        delay_error=delays.std(axis=0, ddof=1) / math.sqrt(_BURSTS),
        warnings=(uneven,) if unmodelled > 1 else (),
    )


def _core_clocks(device: RedPitaya) -> int:
    """From the end of a sample to its DAC word."""
    settings = device.fixed.settings
    pad = settings["padded"] * (1 + settings["pad_steps"] * settings["step_clocks"] + settings["pad_clocks"])
    return device.core.build.latency_clocks - 1 + pad


def _response(burst: Burst, k: int, period: int) -> tuple[Array, float]:
    """Both inputs over output k at the fundamental, and input k's offset, over whole periods after the first."""
    kept = slice(period, period * ((len(burst.phase) - 1) // period))
    readings, output = burst.photocurrent[kept].astype(float), burst.output[kept, k].astype(float)
    wave = np.exp(-2j * np.pi * np.arange(len(output)) / period)
    response = wave @ readings / (wave @ output)
    return response, readings[:, k].mean() - abs(response[k]) * output.mean()


def _diagnose(k: int, response: Array) -> None:
    own, other, name = abs(response[k]), abs(response[1 - k]), f"output {k + 1}"
    if other > max(own, 0.01):
        raise LevitangleError(f"{name} reaches input {2 - k}; swap the two cables")
    if own < 0.01:
        raise LevitangleError(f"{name} does not reach input {k + 1}; join the two with a short cable")
    if response[k].real < 0:
        raise LevitangleError(f"{name} comes back inverted; use a plain cable, with nothing in between")
    if not 0.6 < own < 1.6:
        nearest = min(_MISTAKES, key=lambda gain: abs(math.log(gain / own)))
        raise LevitangleError(f"input {k + 1} reads {own:.3g} of what {name} gives: {_MISTAKES[nearest]}")
