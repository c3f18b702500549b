"""The simulator as a device and its bench. Time passes only while the host waits."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ..analysis.record import moment_bins
from ..controller.compiled import Array, kernel
from ..controller.errors import InputError
from ..controller.lab.schema import MOST_DELAY_SAMPLES, Lab
from ..controller.model import Model
from ..controller.simd import Values, add_outer, replaced, write, zeros
from ..controller.tables import GainTables
from ..hardware.guarded import Guard, guarded_step, modulating, phase_of
from ..hardware.guarded_device import GuardedDevice
from .bench import Bench, Fault, Rig, Setup
from .plant import PHASE, Plant, actuate, build_plant, noise_per_sample, sense

_CHUNK = 1 << 14
_ESCAPED = 1e6  # zero-point lengths
# Entries of the bench's switches; the first three have one for each channel.
_BLOCKED, _LOST, _OFFSET, _NO_REFERENCE, _SWAPPED_INPUTS, _SWAPPED_OUTPUTS, _UNGATED, _PEAK = 0, 2, 4, 6, 7, 8, 9, 10


class SimulatedBench(Bench):
    """The plant of `simulate`, with a drive that follows the sync and enable lines."""

    def __init__(self, seed: int = 0) -> None:
        self._random = np.random.Generator(np.random.SFC64(seed))
        self._plants: tuple[Plant, Plant] | None = None  # parked and modulated, with one state between them
        self._switches, self._sums = np.zeros(_PEAK + 1), np.zeros((128, 6, 6))

    def load(self, setup: Setup, tables: GainTables) -> None:
        delay = tables.delay + setup.extra_delay
        if not -1e-15 <= delay <= MOST_DELAY_SAMPLES * tables.sample_time:
            raise InputError(f"the plant's delay must lie between 0 and {MOST_DELAY_SAMPLES} samples; check the unit")
        lab = replace(setup.lab, loop=tables.lab.loop.model_copy(update={"delay": max(delay, 0.0)}))
        modulated, parked = deepcopy(_plant(lab, parked=False)), _plant(lab, parked=True)
        self._plants = modulated._replace(rows=parked.rows, lasers=parked.lasers), modulated
        self._setup, self._timing = setup, (tables.sample_time, tables.delay)
        self._sums, self._rail = np.zeros((moment_bins(tables), 6, 6)), lab.converters.input_range
        self._noise, self._used = np.empty((_CHUNK, noise_per_sample(modulated))), _CHUNK
        self._switches[_SWAPPED_INPUTS:_PEAK] = setup.swapped_inputs, setup.swapped_outputs, setup.ungated
        self.start(np.zeros(4))

    def start(self, state: Array) -> None:
        self._state()[:] = 0.0
        self.kick(state)
        self.clear()
        self._sums[:], self._switches[_PEAK] = 0.0, 0.0

    def kick(self, change: Array) -> None:
        self._state()[:4] += change

    def inject(self, fault: Fault, channel: int = 0) -> None:
        if fault is Fault.LOST_REFERENCE:
            self._switches[_NO_REFERENCE] = 1
        elif fault is Fault.CLIPPING:
            self._switches[_OFFSET + channel] = self._rail
        else:
            self._switches[(_BLOCKED if fault is Fault.BLOCKED_DETECTOR else _LOST) + channel] = 1

    def clear(self) -> None:
        self._switches[:_SWAPPED_INPUTS] = 0

    def moments(self) -> Array:
        sums, self._sums = self._sums, np.zeros_like(self._sums)
        return sums

    def peak(self) -> float:
        peak = float(self._switches[_PEAK])
        if peak < _ESCAPED:  # a pair that has escaped stays so
            self._switches[_PEAK] = 0.0
        return min(peak, _ESCAPED)

    def run(self, guard: Guard, tables: GainTables, samples: int) -> None:
        """Close `guard` round the plant. Until one is loaded, that is the plant for which `tables` were made."""
        if self._plants is None:
            self.load(Setup(tables.lab), tables)
        elif self._timing != (tables.sample_time, tables.delay):
            state = self._state()[:4]
            self.load(self._setup, tables)
            self.kick(state)
        while samples and self._plants:
            if self._used == _CHUNK:
                self._random.standard_normal(out=self._noise)
                self._used = 0
            noise = self._noise[self._used : self._used + samples]
            state, estimate = tuple(self._state().tolist()), tuple(guard.estimate.tolist())
            _advance(*self._plants, state, guard, estimate, self._switches, self._sums, noise)
            self._used, samples = self._used + len(noise), samples - len(noise)

    def _state(self) -> Array:
        if self._plants is None:
            raise InputError("the bench has no plant; load one first")
        return self._plants[0].state


class SimulatedDevice(GuardedDevice):
    """The floating-point loop on `bench`. By default it runs any sample time, and has no latency of its own."""

    name = "sim"
    outlives_host = True

    def __init__(self, bench: SimulatedBench, *, clock: float | None = None, latency: float = 0.0) -> None:
        """With `clock`, sample times are whole multiples of it. Both are in seconds."""
        self._bench, self._clock, self._latency, self._time = bench, clock, latency, 0.0

    def nearest_sample_time(self, wanted: float) -> float:
        return wanted if self._clock is None else max(1, round(wanted / self._clock)) * self._clock

    def latency(self, lab: Lab) -> float:
        return self._latency

    def now(self) -> float:
        return self._time

    def wait(self, seconds: float) -> None:
        if self._guard is None:
            self._time += seconds
            return
        samples = max(0, math.ceil(seconds / self._installed.sample_time - 1e-9))
        self._bench.run(self._guard, self._installed, samples)
        self._time += samples * self._installed.sample_time

    def close(self) -> None:
        """Like a board, it goes on as it was."""

    def _install(self, guard: Guard, tables: GainTables) -> None:
        self._installed = tables


@lru_cache(maxsize=4)
def _plant(lab: Lab, parked: bool) -> Plant:
    return build_plant(Model(lab, parked=parked))


@contextmanager
def simulated_rig(seed: int = 0) -> Iterator[Rig]:
    """The simulator, opened as any other back end is."""
    bench = SimulatedBench(seed)
    with SimulatedDevice(bench) as device:
        yield Rig(device, bench)


@kernel
def _advance(
    parked: Plant,
    modulated: Plant,
    state: Values,
    guard: Guard,
    estimate: Values,
    switches: Array,
    sums: Array,
    noise: Array,
) -> None:
    peak = switches[_PEAK]
    for k in range(len(noise)):
        parked.clock[PHASE] = phase = phase_of(guard)
        nearest = int(phase * len(sums) + 0.5)
        add_outer(sums[np.uint64(nearest & (len(sums) - 1))], (1.0, phase * len(sums) - nearest) + state[:4])
        peak = max(peak, abs(state[0]), abs(state[2]))

        on = modulating(guard) or switches[_UNGATED] != 0
        rows, lasers = (modulated.rows, modulated.lasers) if on else (parked.rows, parked.lasers)
        plant = Plant(rows, lasers, parked.levels, parked.clock, parked.counters, parked.history, parked.state)
        state, y1, y2 = sense(plant, state, noise[np.uint64(k)])
        for j in range(2):
            if switches[_LOST + j]:
                state = replaced(replaced(state, 2 * j, 0.0), 2 * j + 1, 0.0)
        if peak >= _ESCAPED:
            state = zeros(state)
        y1 = switches[_OFFSET] or (0.0 if switches[_BLOCKED] else y1)
        y2 = switches[_OFFSET + 1] or (0.0 if switches[_BLOCKED + 1] else y2)
        if switches[_SWAPPED_INPUTS]:
            y1, y2 = y2, y1
        estimate, outputs = guarded_step(guard, estimate, y1, y2, not switches[_NO_REFERENCE])
        actuate(plant, (outputs[1], outputs[0]) if switches[_SWAPPED_OUTPUTS] else outputs)
    switches[_PEAK] = peak
    write(parked.state, 0, state)
    write(guard.estimate, 0, estimate)
