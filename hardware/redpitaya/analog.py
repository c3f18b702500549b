"""From the board's jumpers, load, generation and calibration to volts per code. None of them can be read back."""

import math
from typing import Any

from ...controller.errors import InputError
from ...controller.lab.redpitaya import RedPitaya as Section
from ...controller.lab.schema import Lab
from ...gateware.core.formats import CODE_BITS, LOWEST_CODE
from ...gateware.core.wiring import Wiring

_INPUT_RANGES = {"lv": 1.0, "hv": 20.0}
_NEEDED = {
    "generation": "add 1 for the original STEMlab 125-14, or 2 for Gen 2",
    "jumpers": 'look at the jumpers behind the inputs, and add "LV" (1 V) or "HV" (20 V)',
    "load": 'add "50 Ohm" or "high" for what the outputs drive; Gen 2 gives twice the voltage into "high"',
}


def nominal_ranges(section: Section) -> tuple[list[float], list[float]]:
    """The full scale of each input and of each output, in volts."""
    if section.generation is None or section.jumpers is None or section.load is None:
        key = next(key for key in _NEEDED if getattr(section, key) is None)
        raise InputError(f"redpitaya.{key}: is missing; {_NEEDED[key]}")
    outputs = [2.0 if section.generation == 2 and load == "high" else 1.0 for load in section.load]
    return [_INPUT_RANGES[jumper] for jumper in section.jumpers], outputs


def wiring_of(section: Section) -> Wiring:
    """An input reads gain * volts + offset, and an output that is asked for v gives gain * v + offset."""
    inputs, outputs = nominal_ranges(section)

    def both(value: Any) -> tuple[float, float]:
        return value(0), value(1)

    return Wiring(
        input_step=both(lambda k: inputs[k] / -LOWEST_CODE / section.input_gain[k]),
        output_step=both(lambda k: outputs[k] / -LOWEST_CODE * section.output_gain[k]),
        input_offset=both(lambda k: -section.input_offset[k] / section.input_gain[k]),
        output_offset=section.output_offset,
        converter_delay=section.converter_delay,
        drive_lag=section.drive_lag,
        follow=section.reference == "external",
    )


def emulator_wiring(section: Section) -> Wiring:
    """The second board of a cabled test."""
    (in_1, in_2), (out_1, out_2), codes = section.emulator_input_range, section.emulator_output_range, -LOWEST_CODE
    return Wiring((in_1 / codes, in_2 / codes), (out_1 / codes, out_2 / codes), converter_delay=section.converter_delay)


def converter_overrides(lab: Lab, section: Section) -> dict[str, str]:
    """The [converters] keys that follow from `section`, where `lab` has others by default."""
    inputs, outputs = nominal_ranges(section)
    for k, reach in enumerate(outputs):
        levels = lab.actuators.levels(k)
        if max(levels.maximum, -levels.minimum) > reach * (1 + 1e-9):
            raise InputError(f"actuators.limit: output {k + 1} reaches only {reach:g} V into its load; lower the limit")
    converters, changes = lab.converters, {}
    if (converters.input_bits, converters.output_bits, converters.sampling) != (CODE_BITS, CODE_BITS, "average"):
        raise InputError("converters: a Red Pitaya has 14 bits and averages; remove input_bits, output_bits, sampling")
    for key, cause, designed, real in (
        ("input_range", "jumpers", converters.input_range, max(inputs)),
        ("output_range", "generation and load", lab.output_step * -LOWEST_CODE, max(outputs)),
    ):
        if math.isclose(designed, real):
            continue
        if key in converters.model_fields_set:
            raise InputError(f"converters.{key}: is {designed:g} V, but redpitaya.{cause} give {real:g} V; remove it")
        changes[f"converters.{key}"] = f"{real:g} V"
    return changes
