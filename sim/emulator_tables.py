"""The FPGA emulator's tables for a lab, from the plant's own discretisation."""

import copy
import dataclasses
import math

import numpy as np

from ..controller.compiled import Array
from ..controller.errors import InputError
from ..controller.lab.schema import Lab
from ..controller.model import MOMENTA, Model
from ..gateware.board.rack import LINE_CLOCKS
from ..gateware.core.formats import CLOCK
from ..gateware.core.wiring import Wiring
from ..gateware.emulator import formats
from ..gateware.emulator.tables import Coding, EmulatorTables, Plant, Timing, quantise, require_states
from .discretise import SampledPlant, discretise

_MOST_CYCLES = 4  # of a drive or its harmonics, in the 127 rows of a period
_TICK_TURN = 0.003, 0.0005  # radians of the trap's motion in a tick: the most, and the least that is wanted


def emulator_tables(
    lab: Lab,
    wiring: Wiring,
    *,
    second_board: Wiring | None = None,
    extra_delay: float = 0.0,
    swapped_inputs: bool = False,
    swapped_outputs: bool = False,
) -> EmulatorTables:
    """`lab`, for a controller that was quantised for `wiring`. Raises `InputError` if the emulator cannot play it.

    On the controller's chip, the emulator also stands for the converters that `wiring` describes. On a
    `second_board`, it hides that board's own converters. Either way it adds `lab.loop.external_delay`, and
    `extra_delay` seconds more or less. `swapped_inputs` and `swapped_outputs` cross the controller's cables.
    """
    model = Model(lab)
    _require_playable(model)
    timing = _timing(model, wiring, second_board, extra_delay)
    running, parked = _rows(model, timing.phases, timing), _rows(Model(lab, parked=True), np.zeros(1), timing)
    transition, actuation, drive, noise = (np.concatenate(pair) for pair in zip(running, parked, strict=True))
    shot = model.W / (timing.tick_clocks / CLOCK * lab.omega0)
    bias = np.array([lab.actuators.levels(k).bias for k in (0, 1)])
    plant = Plant(tuple(model.states), transition, actuation, drive, noise, shot, bias)

    own = second_board or wiring
    inputs, outputs = Coding(own.input_step, own.input_offset), Coding(own.output_step, own.output_offset)
    detectors, actuators = (outputs, inputs) if second_board else (inputs, outputs)
    return quantise(plant.swapped(swapped_inputs, swapped_outputs), timing, detectors, actuators)


def _timing(model: Model, wiring: Wiring, second_board: Wiring | None, extra_delay: float) -> Timing:
    """The core's sync leads phase 0 in its ADC words by `drive_lag`, and it expects a reference to do the same."""
    words = (wiring.converter_delay + second_board.converter_delay) / 2 * CLOCK if second_board else 0.0
    lines, lead = LINE_CLOCKS if second_board else 0, wiring.drive_lag * CLOCK - words
    return Timing(
        tick_clocks=_tick_clocks(model.lab),
        period=model.drive.period / model.lab.omega0 * CLOCK,
        delay=(wiring.converter_delay + model.lab.loop.external_delay + extra_delay) * CLOCK - 2 * words,
        sync_lag=0.5 + lines - lead,  # an edge waits half a clock, on average, for the next one to begin
        reference_lag=-lines - lead,
    )


def _require_playable(model: Model) -> None:
    lab = model.lab
    if any(lab.detectors.bandwidth):
        raise InputError("detectors.bandwidth: the emulator's detectors have no roll-off; test without this key")
    require_states(tuple(model.states))
    model.drive.require_common_period()
    harmonic = max([1, *(term.harmonic for term in (*lab.stray.forces, *lab.stray.pickup))])
    cycles = max(model.drive.cycles * harmonic, model.drive.trap_cycles)
    if cycles > _MOST_CYCLES:
        raise InputError(
            f"the emulator's table follows {_MOST_CYCLES} cycles in a period, and this lab has {cycles}; "
            "test with a simpler trap_modulation.ratio, or without the high stray harmonics"
        )


def _tick_clocks(lab: Lab) -> int:
    """Shot noise is held for a tick, so a sample should span 64 of them; a slow trap's precision may cut that to 16."""
    sample, turn = round(lab.loop.sample_time * CLOCK, 6), lab.omega0 / CLOCK
    wanted = max(sample / 64, min(sample / 16, _TICK_TURN[1] / turn))
    return max(1, math.floor(min(wanted, _TICK_TURN[0] / turn, 2**16 - 1)))


def _span(model: Model, phases: Array, clocks: float) -> SampledPlant:
    """The plant over some clocks from each of `phases`, under one held force."""
    spanned, loop = copy.copy(model), model.lab.loop.model_copy(update={"sample_time": clocks / CLOCK, "delay": 0.0})
    spanned.lab = dataclasses.replace(model.lab, loop=loop)
    return discretise(spanned, phases)


def _rows(model: Model, phases: Array, timing: Timing) -> tuple[Array, Array, Array, Array]:
    """The transition, actuation, drive and noise of `Plant`."""
    n = len(model.states)
    step, ahead = _span(model, phases, timing.step), _span(model, phases, timing.lead)
    seen = _span(model, phases + timing.lead / timing.period, timing.step)
    detect = seen.transition[:, n:]
    transition = np.concatenate([step.transition[:, :n], detect @ ahead.transition[:, :n]], axis=1)
    pushed = detect @ ahead.actuation[:, :n, :2] + seen.actuation[:, n:, :2]
    offset = np.einsum("kij,kj->ki", detect, ahead.drive[:, :n]) + seen.drive[:, n:]

    # The emulator cannot correlate a lagging force's noise with its momentum's, so the momentum takes that share.
    noise = step.noise[:, :n, :n].copy()
    for k, p in enumerate(MOMENTA):
        if f"force{k + 1}" in model.states:
            lag = model.states.index(f"force{k + 1}")
            impulse = transition[:, p, lag] / (1 - transition[:, lag, lag])
            noise[:, p, p] += 2 * impulse * noise[:, p, lag]
            noise[:, lag, : formats.MECHANICAL] = noise[:, : formats.MECHANICAL, lag] = 0
    actuation = np.concatenate([step.actuation[:, :n, :2], pushed], axis=1)
    return transition, actuation, np.concatenate([step.drive[:, :n], offset], axis=1), noise
