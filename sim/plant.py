"""The stochastic plant, one sample at a time: particles, detectors, converters and the delay.

A classical simulation of these equations has exactly the quantum state's unconditional covariance.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..controller.compiled import Array, inlined
from ..controller.model import MOMENTA, POSITIONS, Model
from ..controller.periodic import grid, power_of_two
from ..controller.simd import Values, add_product, read, replaced, write
from .discretise import SampledPlant, tabulate

_TWO, _FOUR = (0.0, 0.0), (0.0, 0.0, 0.0, 0.0)

# Entries of `Plant.clock`, in periods of the drive.
PHASE, PHASE_STEP = range(2)
# Entries of `Plant.counters`.
NEWEST, OVER_RANGE = range(2)
# Entries of `Plant.levels`.
_ADC_CODES, _ADC_STEP, _ADC_RANGE, _DAC_CODES, _DAC_STEP, _DAC_RANGE, _BIAS = range(7)


class Plant(NamedTuple):
    """One plant, as kernels take it. They carry its state as a tuple of n + 2 numbers: x, then the last voltages."""

    rows: Array  # (bin, entries): by columns, the drive, its slope, noise factor, actuation and transition
    lasers: Array  # (bin, 2 or 0, entries): see `_laser_rows`
    levels: Array
    clock: Array
    counters: NDArray[np.int64]
    history: Array  # past outputs, newest first from counters[NEWEST]; stored twice, so that no read wraps
    state: Array  # between calls


def build_plant(model: Model) -> Plant:
    """`model`, at rest and at phase 0."""
    lab, drive = model.lab, model.drive
    order = drive.cycles * drive.interaction.highest_order
    bins = 1 if drive.static else min(16384, power_of_two(max(1024 * drive.fastest_cycles, 128 * order)))
    first, second = levels = [lab.actuators.levels(k) for k in (0, 1)]
    lasers = bool(first.power_slope or second.power_slope)
    plant = tabulate(model, bins, recoil=(not lasers, not lasers))
    slope = (np.roll(plant.drive, -1, axis=0) - np.roll(plant.drive, 1, axis=0)) / 2
    columns = [plant.drive[..., None], slope[..., None], plant.noise_factor(), plant.actuation, plant.transition]
    converters = [1 / lab.input_step, lab.input_step, lab.converters.input_range]
    converters += [1 / lab.output_step, lab.output_step, lab.output_step * 2 ** (lab.converters.output_bits - 1)]
    return Plant(
        rows=np.ascontiguousarray(np.concatenate(columns, axis=2).mT.reshape(bins, -1)),
        lasers=_laser_rows(model, plant) if lasers else np.zeros((bins, 0, 0)),
        levels=np.array([*converters, *(channel.bias for channel in levels)]),
        clock=np.array([0.0, lab.loop.sample_time * lab.omega0 / drive.period % 1]),
        counters=np.zeros(2, dtype=np.int64),
        history=np.zeros(4 * (plant.whole_delay + 2)),
        state=np.zeros(len(model.states) + 2),
    )


def noise_per_sample(plant: Plant) -> int:
    """How many standard normal numbers `sense` takes."""
    return len(plant.state) + plant.lasers.shape[1]


def _laser_rows(model: Model, plant: SampledPlant) -> Array:
    """Feedback through the laser changes its power by a fraction e, and with it the spring and the recoil.

    Both act as one kick in mid-sample. A row holds the spring's kick per e X; the recoil's variance at e = 0;
    e per volt of the two acting outputs; the index of a lagging force and e per unit of it; and the kick's effect.
    """
    lab, (bins, rows, _) = model.lab, plant.transition.shape
    h = lab.loop.sample_time * lab.omega0
    power = model.drive.amplitude(grid(bins) + h / 2 / model.drive.period) ** 2
    table = np.zeros((bins, 2, 6 + rows))
    for k, body in enumerate(model.particles):
        slope, lag = lab.actuators.levels(k).power_slope, f"force{k + 1}"
        table[:, k, 0], table[:, k, 1] = -h * body.frequency * power, h * body.backaction * power
        if lag in model.states:
            table[:, k, 4:6] = model.states.index(lag), slope / model.force_per_volt[k]
        else:
            table[:, k, 2:4] = slope * (1 - plant.fractional_delay), slope * plant.fractional_delay
        table[:, k, 6 + MOMENTA[k]] = np.cos(h * body.frequency / 2)
        table[:, k, 6 + POSITIONS[k]] = np.sin(h * body.frequency / 2)
    return table


@inlined
def sense(plant: Plant, state: Values, noise: Array) -> tuple[Values, float, float]:
    """Run the plant across one sample. Returns its new state and the ADC's two readings in volts."""
    rows, lasers, levels, clock, counters, history, _ = plant
    size, position = len(state), clock[PHASE] * len(rows)
    nearest = int(position + 0.5)
    index = np.uint64(nearest & (len(rows) - 1))
    row = rows[index]
    later = clock[PHASE] + clock[PHASE_STEP]
    clock[PHASE] = later - 1.0 if later >= 1.0 else later

    acting = read(history, counters[NEWEST] + (len(history) >> 1) - 4, _FOUR)
    inputs = (position - nearest,) + read(noise, 0, state) + acting + state[:-2]
    after = add_product(read(row, 0, state), row, size, inputs)
    for k in range(lasers.shape[1]):
        laser = lasers[index, k]
        lag = int(laser[4])
        change = laser[2] * acting[k] + laser[3] * acting[k + 2] + laser[5] * (state[lag] + after[lag]) / 2
        spring = laser[0] * change * (state[2 * k] + after[2 * k]) / 2
        after = add_product(after, laser, 6, (spring + np.sqrt(laser[1] * max(0.0, 1 + change)) * noise[size + k],))

    y1, y2, reach = after[-2], after[-1], levels[_ADC_RANGE]
    if not (abs(y1) < reach and abs(y2) < reach):
        counters[OVER_RANGE] += 1
        y1, y2 = min(max(y1, -reach), reach), min(max(y2, -reach), reach)
    codes, volts = levels[_ADC_CODES], levels[_ADC_STEP]
    return after, np.rint(y1 * codes) * volts, np.rint(y2 * codes) * volts


@inlined
def actuate(plant: Plant, outputs: Values) -> None:
    """Hand the DAC the two outputs, in volts, that the controller computed from the last sample."""
    levels, counters, history = plant.levels, plant.counters, plant.history
    applied, reach, depth = _TWO, levels[_DAC_RANGE], len(history) >> 1
    for k in range(2):
        volts = np.rint(min(max(outputs[k], -reach), reach) * levels[_DAC_CODES]) * levels[_DAC_STEP]
        applied = replaced(applied, k, volts - levels[_BIAS + k])
    counters[NEWEST] = newest = (counters[NEWEST] if counters[NEWEST] else depth) - 2
    write(history, newest, applied)
    write(history, newest + depth, applied)
