"""One turn of the plant on a card: read the forces, the drives and the enable line; write the photocurrents.

Both cards share a clock, and each latches its outputs an edge late. So when the force from sample k arrives, the
readings of sample k + 2 are due, though the force from k + 1 acts in its last few microseconds. Each sample is
therefore run twice with the same noise: first with the old force held, for the readings, which feel the difference
only in third order; then with the true force, for the state.

The plant's tables are by phase. It locks that phase to the drives that it reads, and whatever they then differ from
the design, as when the controller misses an edge, acts on the particles as well.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from numba import intp

from ..controller.compiled import Array, inlined, kernel
from ..controller.simd import Values, add_outer, read, replaced, write, zeros
from ..hardware.nidaq import port as driver
from ..hardware.nidaq.native import array_at, c_function, call, call_for_double, record_at
from ..hardware.nidaq.port import PORT, Port
from .plant import NEWEST, PHASE, PHASE_STEP, Plant, actuate, sense

INPUTS = 5  # the two forces, the two drives, the enable line
START, KICK, SWAP_MOMENTS = 1, 2, 3
ESCAPED = 1e6  # zero-point lengths
_LOGIC_THRESHOLD = 1.5  # V
_LOCK_GAIN = 0.03  # of the phase error, in each sample

# Each array is given as its address, then its shape.
ARRAYS = (*Plant._fields, "parked_rows", "parked_lasers", "drives", "noise", "sums")
EMULATOR = np.dtype(
    [(name, "i8", 4) for name in ARRAYS]
    + [(name, "i8") for name in ("port", "uniform", "generator", "code", "edge", "missed", "request", "side")]
    + [(name, "i8") for name in ("swapped_inputs", "swapped_outputs", "ungated", "enabled", "modulated")]
    + [(name, "f8") for name in ("phase", "slip", "peak", "length_ratio", "coupling_kick")]
    + [(name, "f8", 2) for name in ("blocked", "lost", "offset", "power_kick")]
    + [("argument", "f8", 4)]
)


@cache
def compiled_turn(size: int) -> Any:
    """The C function `turn(emulator)`, for a `Plant.state` of this size. It returns the driver's code."""
    like = (0.0,) * size

    def turn(address: int) -> int:
        emulator = record_at(address, EMULATOR)
        if emulator.code >= 0:
            emulator.code = _turn(emulator, record_at(emulator.port, PORT), like)
        return emulator.code

    turn.__qualname__ += f"_{size}"  # numba's cache names its symbols by this
    return c_function(intp)(turn)


@kernel
def serve(port: Port, turn: int, emulator: int) -> int:
    """Take a turn after each edge, until `port.stop` or a negative code, which is returned."""
    while not port.stop:
        code = driver.wait(port)
        code = code if code < 0 else call(turn, (emulator,))
        if code < 0:
            return code
    return 0


@inlined
def _turn(emulator: Any, port: Port, like: Values) -> int:
    code = driver.take_sample(port)
    if code < 0:
        return code
    plant, noise = _plant(emulator), array_at(emulator.noise[0], (emulator.noise[1],), np.float64)
    state, first = read(plant.state, 0, like), emulator.swapped_outputs
    forces = port.inputs[first], port.inputs[1 - first]
    emulator.missed += max(0, port.edge - emulator.edge - 1)
    while emulator.edge < port.edge:
        emulator.edge += 1
        _note(emulator, state)
        actuate(plant, forces)
        plant.clock[PHASE] = emulator.phase
        state = sense(plant, state, noise)[0]
        emulator.phase = plant.clock[PHASE]
        _draw(emulator, noise)
    state = _with_faults(emulator, _driven(emulator, port, state, plant.clock[PHASE_STEP]))
    write(plant.state, 0, state)

    plant, newest = _plant(emulator), plant.counters[NEWEST]
    actuate(plant, forces)
    plant.clock[PHASE] = emulator.phase
    readings = sense(plant, state, noise)[1:]
    plant.counters[NEWEST] = newest
    for k in range(2):
        volts = emulator.offset[k] or (0.0 if emulator.blocked[k] else readings[k])
        port.outputs[k ^ emulator.swapped_inputs] = volts
    return min(driver.write(port), 0)


@inlined
def _driven(emulator: Any, port: Port, state: Values, step: float) -> Values:
    """Follow the enable line and the drives. A row of `drives` is their volts, their slopes, and the phase per volt."""
    enabled = port.inputs[4] > _LOGIC_THRESHOLD
    if enabled and not emulator.enabled:  # the modulation starts in the sample after the phase wraps
        emulator.phase, emulator.slip = 1.5 * step % 1, 0.0
    emulator.enabled, emulator.modulated = enabled, enabled or emulator.ungated != 0
    if not enabled:
        return state
    table = array_at(emulator.drives[0], (emulator.drives[1], emulator.drives[2]), np.float64)
    position = emulator.phase * len(table)
    row, beyond = table[min(int(position), len(table) - 1)], position % 1 / len(table)
    coupling, power = port.inputs[2] - row[0] - row[2] * beyond, port.inputs[3] - row[1] - row[3] * beyond
    correction = _LOCK_GAIN * (coupling * row[4] + power * row[5])
    emulator.phase, emulator.slip = (emulator.phase + correction) % 1, emulator.slip + correction
    s = emulator.length_ratio
    pull = emulator.coupling_kick * coupling * (state[0] - s * state[2])
    state = replaced(state, 1, state[1] - pull - emulator.power_kick[0] * power * state[0])
    return replaced(state, 3, state[3] + s * pull - emulator.power_kick[1] * power * state[2])


@inlined
def _with_faults(emulator: Any, state: Values) -> Values:
    """Serve the host's request, and hold a lost particle at the origin."""
    request = emulator.request
    if request:
        if request == START:
            state, emulator.peak = zeros(state), 0.0
        if request == SWAP_MOMENTS:
            emulator.side ^= 1
        else:
            for j in range(4):
                state = replaced(state, j, state[j] + emulator.argument[j])
        emulator.request = 0
    for k in range(2):
        if emulator.lost[k]:
            state = replaced(replaced(state, 2 * k, 0.0), 2 * k + 1, 0.0)
    emulator.peak = max(emulator.peak, abs(state[0]), abs(state[2]))
    return state if emulator.peak < ESCAPED else zeros(state)


@inlined
def _note(emulator: Any, state: Values) -> None:
    bins = emulator.sums[2]
    sums = array_at(emulator.sums[0], (2, bins, 6, 6), np.float64)
    nearest = int(emulator.phase * bins + 0.5)
    add_outer(sums[emulator.side, nearest & (bins - 1)], (1.0, emulator.phase * bins - nearest) + state[:4])


@inlined
def _draw(emulator: Any, noise: Array) -> None:
    """Standard normal numbers, two at a time by Marsaglia's polar method, from one of numpy's generators."""
    for j in range(0, len(noise), 2):
        a, b, radius = 0.0, 0.0, 0.0
        while not 0 < radius < 1:
            a = 2 * call_for_double(emulator.uniform, (emulator.generator,)) - 1
            b = 2 * call_for_double(emulator.uniform, (emulator.generator,)) - 1
            radius = a * a + b * b
        scale = math.sqrt(-2 * math.log(radius) / radius)
        noise[j], noise[j + 1] = a * scale, b * scale


@inlined
def _plant(emulator: Any) -> Plant:
    rows = emulator.rows if emulator.modulated else emulator.parked_rows
    lasers = emulator.lasers if emulator.modulated else emulator.parked_lasers
    counters, history, state = emulator.counters, emulator.history, emulator.state
    return Plant(
        array_at(rows[0], (rows[1], rows[2]), np.float64),
        array_at(lasers[0], (lasers[1], lasers[2], lasers[3]), np.float64),
        array_at(emulator.levels[0], (emulator.levels[1],), np.float64),
        array_at(emulator.clock[0], (emulator.clock[1],), np.float64),
        array_at(counters[0], (counters[1],), np.int64),
        array_at(history[0], (history[1],), np.float64),
        array_at(state[0], (state[1],), np.float64),
    )
