"""What lies between the core and the particles, and the settings that follow from it."""

import math
from dataclasses import dataclass

import numpy as np

from ...controller.compiled import Array
from ...controller.errors import InputError
from ...controller.sampling import split_delay
from ...controller.tables import GainTables
from . import formats as f
from .registers import CORE

_MOST_STEP_CLOCKS = 2 ** CORE.registers["step_clocks"].width - 1
_MOST_SILENCE = 2 ** CORE.registers["lock_timeout"].width - 1
_PULL, _TOLERANCE = 0.005, 1 / 64  # of the reference's frequency, and of its period


@dataclass(frozen=True)
class Wiring:
    """Each channel has volts = step * code + offset, where the lab file's gains are defined.

    Attributes:
        converter_delay: seconds that the loop spends on the board but outside the core.
        drive_lag: seconds from the sync, drive or reference line until the modulation shows in the ADC's words.
        follow: lock to the reference input, instead of setting the pace.
    """

    input_step: tuple[float, float]
    output_step: tuple[float, float]
    input_offset: tuple[float, float] = (0.0, 0.0)
    output_offset: tuple[float, float] = (0.0, 0.0)
    converter_delay: float = 0.0
    drive_lag: float = 0.0
    follow: bool = False

    def __post_init__(self) -> None:
        steps, rest = [*self.input_step, *self.output_step], [*self.input_offset, *self.output_offset, self.drive_lag]
        if not (np.isfinite([*steps, *rest, self.converter_delay]).all() and min(steps) > 0 <= self.converter_delay):
            raise InputError("the converters' steps must be positive, and their offsets and delays finite; check them")

    @classmethod
    def ideal(cls, tables: GainTables) -> "Wiring":
        """14-bit converters over the lab file's ranges, without offset or delay."""
        adc = tables.signals.input_range / -f.LOWEST_CODE
        dac = tables.signals.output_step * 2.0 ** (tables.lab.converters.output_bits - f.CODE_BITS)
        return cls((adc, adc), (dac, dac))


def nearest_step_clocks(sample_time: float, build: f.Build) -> int:
    return min(max(round(sample_time * f.CLOCK), build.step_clocks), _MOST_STEP_CLOCKS)


def shortest_delay(build: f.Build, wiring: Wiring) -> float:
    """In seconds, from the end of a sample to its force, without the lab's external delay."""
    return max(_through(build, wiring), f.SHORTEST_DELAY) / f.CLOCK


def _through(build: f.Build, wiring: Wiring) -> float:
    """In clocks. A sample ends with the clock of its last word, which the latency counts."""
    return build.latency_clocks - 1 + wiring.converter_delay * f.CLOCK


def timing_settings(tables: GainTables, build: f.Build, wiring: Wiring) -> dict[str, int]:
    """The sample time and the delay; the output is padded to the nearest clock."""
    clocks = nearest_step_clocks(tables.sample_time, build)
    if abs(clocks / (tables.sample_time * f.CLOCK) - 1) > 1e-9:
        raise InputError(
            f"loop.sample_time: the gateware needs {build.step_clocks} to {_MOST_STEP_CLOCKS} whole clocks of "
            f'{f.CLOCK_NS:g} ns, not {tables.sample_time * f.CLOCK:.6g}; the nearest is "{f.CLOCK_NS * clocks:g} ns"'
        )
    external = tables.lab.loop.external_delay
    pad = round((tables.delay - external) * f.CLOCK - _through(build, wiring))
    if pad < 0 or tables.delay * f.CLOCK < f.SHORTEST_DELAY - 1e-6:
        least = 1e9 * max(_through(build, wiring) / f.CLOCK + external, f.SHORTEST_DELAY / f.CLOCK)
        raise InputError(
            f"loop.delay: {1e9 * tables.delay:.4g} ns is shorter than the loop can be; "
            f'give "{math.ceil(least - 1e-6)} ns" or more'
        )
    whole, fraction = split_delay(tables.delay, tables.sample_time)
    if whole > f.HISTORY - 2:
        raise InputError(f"loop.delay: is {whole} samples, over the gateware's {f.HISTORY - 2}; raise loop.sample_time")
    pad_steps, pad_clocks = divmod(max(pad - 1, 0), clocks)
    return {
        "step_clocks": clocks,
        "input_gain": (1 << f.GAIN_POINT + f.READING_POINT) // clocks,
        "delay_steps": whole,
        "delay_fraction": min(round(fraction * 2**f.FRACTION_POINT), 2**f.FRACTION_POINT - 1),
        "padded": int(pad > 0),
        "pad_steps": pad_steps,
        "pad_clocks": pad_clocks,
    }


def reading_unit(wiring: Wiring, timing: dict[str, int]) -> Array:
    """Volts for each unit of a reading: a sixteenth of a code, but for the rounding of `input_gain`."""
    return np.array(wiring.input_step) * 2**f.GAIN_POINT / (timing["input_gain"] * timing["step_clocks"])


def level_settings(tables: GainTables, wiring: Wiring, unit: Array) -> dict[str, int]:
    """The trims, and the outputs' levels. Limits are rounded inward."""
    settings, signals = {}, tables.signals
    for k in (0, 1):
        volts = np.array([signals.minimum[k], signals.maximum[k], signals.bias[k], signals.safe[k]])
        low, high, bias, safe = (volts - wiring.output_offset[k]) / wiring.output_step[k]
        if max(-low, high) > -1.1 * f.LOWEST_CODE or abs(bias) > f.HIGHEST_CODE:
            reach = f.HIGHEST_CODE * wiring.output_step[k]
            raise InputError(
                f"actuators.limit: output {k + 1} reaches only {reach:.3g} V; lower the limit and the bias"
            )
        low, high = max(math.ceil(low - 1e-6), f.LOWEST_CODE), min(math.floor(high + 1e-6), f.HIGHEST_CODE)
        trim = round(wiring.input_offset[k] / unit[k])
        if low >= high or abs(trim) >> f.READING_BITS - 2:
            raise InputError(f"channel {k + 1}: its limits or its input offset do not suit the converters; check them")
        levels = {"minimum": low, "maximum": high, "input_trim": trim}
        levels |= {name: min(max(round(code), low), high) for name, code in (("bias", bias), ("safe", safe))}
        settings |= {f"{name}_{k + 1}": level for name, level in levels.items()}
    return settings


def phase_rate(tables: GainTables) -> int:
    """The phase's growth in a clock."""
    if tables.drive.period < 4 * tables.sample_time:
        raise InputError("loop.sample_time: the gateware needs 4 samples or more in a modulation period; lower it")
    return round(2**f.PHASE_BITS / (tables.drive.period * f.CLOCK))


def phase_settings(tables: GainTables, wiring: Wiring) -> dict[str, int]:
    """The lock takes up a quarter to a half of its error in each period."""
    period = tables.drive.period * f.CLOCK
    lead = (wiring.drive_lag * f.CLOCK + (0 if wiring.follow else f.SYNC_CLOCKS)) / period - 0.5 / f.BINS
    return {
        "phase_trim": round(lead * 2**f.ANGLE_BITS) % 2**f.ANGLE_BITS,
        "follow": int(wiring.follow),
        "lock_shift": min(31, math.ceil(math.log2(period)) + 1),
        "lock_pull": round(_PULL * phase_rate(tables)),
        "lock_tolerance": round(max(_TOLERANCE, 2 / period) * 2**f.ANGLE_BITS),
        "lock_timeout": min(math.ceil(1.5 * tables.drive.period / tables.sample_time), _MOST_SILENCE),
    }
