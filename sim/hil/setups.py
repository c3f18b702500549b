"""The plant that a test runs against: a lab with some keys changed, and some cables wrong."""

import math
from collections.abc import Collection
from dataclasses import replace
from enum import StrEnum

from ...controller.errors import InputError
from ...controller.lab.document import Overrides, settings
from ...controller.lab.load import parse_lab
from ...controller.lab.schema import Lab
from ...controller.mismatch import plant_lab
from ..bench import Setup

_LONG_DELAY = 0.15  # radians of the trap's motion, rounded up to whole samples
_FOLLOWS_SYNC = ("coupling.frequency", "trap_modulation.frequency", "trap_modulation.ratio")


class Miswiring(StrEnum):
    """Signs are reversed on channel 1."""

    REVERSED_DETECTOR = "reversed-detector"
    REVERSED_ACTUATOR = "reversed-actuator"
    SWAPPED_INPUTS = "swapped-inputs"
    SWAPPED_OUTPUTS = "swapped-outputs"
    LONG_DELAY = "long-delay"
    UNGATED_GENERATOR = "ungated-generator"


def setup_for(lab: Lab, plant: Overrides = (), miswirings: Collection[str] = ()) -> Setup:
    """`lab` as the user wrote it, with the keys in `plant` changed. A changed delay goes into the cables."""
    changes = settings(plant)
    for key in changes.keys() & _FOLLOWS_SYNC:
        raise InputError(f"{key}: the emulated plant's drive follows the device's sync line; change it with --set")
    for name in set(miswirings) - set(Miswiring):
        raise InputError(f"{name}: no such miswiring; use one of {', '.join(Miswiring)}")
    external = changes.pop("loop.external_delay", None)
    true, h = plant_lab(lab, changes), lab.loop.sample_time
    extra_delay = true.loop.delay - lab.loop.delay
    if external is not None and "loop.delay" not in changes:
        cables = parse_lab(lab.text, lab.name, {"loop.delay": external, "loop.external_delay": external})
        extra_delay = cables.loop.external_delay - lab.loop.external_delay
    if Miswiring.LONG_DELAY in miswirings:
        extra_delay += h * math.ceil(_LONG_DELAY / (lab.omega0 * h))
    for name, miswiring in (("detectors", Miswiring.REVERSED_DETECTOR), ("actuators", Miswiring.REVERSED_ACTUATOR)):
        if miswiring in miswirings:
            section = getattr(true, name)
            true = replace(true, **{name: section.model_copy(update={"gain": (-section.gain[0], section.gain[1])})})
    return Setup(
        lab=replace(true, loop=lab.loop),
        extra_delay=extra_delay,
        swapped_inputs=Miswiring.SWAPPED_INPUTS in miswirings,
        swapped_outputs=Miswiring.SWAPPED_OUTPUTS in miswirings,
        ungated=Miswiring.UNGATED_GENERATOR in miswirings,
    )
