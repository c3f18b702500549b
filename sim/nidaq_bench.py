"""The stochastic plant on a second NI card, real or virtual, as a `Bench`."""

import math
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from ..analysis.record import moment_bins
from ..controller.compiled import Array
from ..controller.errors import InputError
from ..controller.lab.schema import MOST_DELAY_SAMPLES, Lab
from ..controller.model import Model
from ..controller.periodic import grid, power_of_two
from ..controller.tables import GainTables
from ..hardware.device import DeviceError
from ..hardware.nidaq.card import Timing, open_card
from ..hardware.nidaq.device import MISSED_LIMIT, NiDaq
from ..hardware.nidaq.drives import drives_of
from ..hardware.nidaq.native import address_of, new_record
from ..hardware.nidaq.station import Station
from ..hardware.nidaq.tasks import Layout, Tasks
from ..hardware.nidaq.worker import Worker
from .bench import Bench, Fault, Setup
from .nidaq_plant import EMULATOR, ESCAPED, INPUTS, KICK, START, SWAP_MOMENTS, compiled_turn, serve
from .plant import build_plant, noise_per_sample
from .virtual_card import PCIE, Profile, Rack, virtual_cards

_CONVERSION = 2e-6  # s for each of the plant's inputs
_PATIENCE = 2.0  # s for the plant to serve a request


class NiDaqBench(Bench):
    """The plant on the card of `station`, which takes its sample clock from `device`, on the station `controller`.

    It runs in a thread, unless `on_each_edge` is given to call its turn, as a virtual clock can.
    """

    faults = frozenset(Fault) - {Fault.LOST_REFERENCE}

    def __init__(
        self,
        station: Station,
        controller: Station,
        device: NiDaq,
        seed: int = 0,
        on_each_edge: Callable[[int, int], None] | None = None,
    ) -> None:
        self.card, self._core, self._on_each_edge = station.card, station.core, on_each_edge
        self._controller, self._device = controller, device
        if self.card.name == controller.card.name:
            raise InputError("--plant-card: is the controller's own card; the plant needs a second one")
        if self.card.inputs < INPUTS:
            raise InputError(f"--plant-card: {self.card} has {self.card.inputs} inputs, but the plant reads {INPUTS}")
        self._generator = np.random.SFC64(seed)
        self._emulator, self._tasks = new_record(EMULATOR), None
        self._worker: Worker | None = None

    @property
    def slip(self) -> float:
        """How far the drives have run ahead of the card's clock since the modulation started, in periods."""
        return float(self._emulator.slip)

    @property
    def notes(self) -> list[str]:
        """What may have spoilt the emulation."""
        missed = [f"the plant's loop missed {self._emulator.missed:,} clock edges"] * bool(self._emulator.missed)
        return (self._worker.notes if self._worker else []) + missed

    def load(self, setup: Setup, tables: GainTables) -> None:
        timing = self._controller.timing(tables.lab)
        lab = _true_lab(setup, tables, timing)
        model = Model(lab)
        if not math.isclose(model.drive.period / lab.omega0, tables.drive.period, rel_tol=1e-9):
            raise InputError(
                "on an NI card the controller plays the drives, so the plant cannot have other frequencies"
            )
        layout = Layout(
            Timing(timing.sample_time, _CONVERSION, timing.settling),
            INPUTS,
            self.card.input_ranges[-1],
            outputs=(0, 1),
            output_range=self.card.output_range(lab.converters.input_range, "converters.input_range"),
            resting=(0.0, 0.0),
            clock=f"/{self._controller.card.name}/ai/SampleClock",
        )
        self.close()
        tasks = Tasks(self.card, layout)
        self._emulator = emulator = self._build(model, tables, timing)
        emulator.port, self._rail, self._sample_time = address_of(tasks.port), lab.converters.input_range, timing[0]
        emulator.swapped_inputs, emulator.swapped_outputs = setup.swapped_inputs, setup.swapped_outputs
        emulator.ungated = setup.ungated
        self._run(tasks, compiled_turn(len(self._arrays["state"])).address, address_of(emulator))
        self._device.wait(2 * self._sample_time)
        self.start(np.zeros(4))

    def start(self, state: Array) -> None:
        self.clear()
        self._request(START, state)
        self.moments()

    def kick(self, change: Array) -> None:
        self._request(KICK, change)

    def inject(self, fault: Fault, channel: int = 0) -> None:
        emulator = self._emulator
        if fault not in self.faults:
            raise InputError("an NI card plays the drives itself, and so has no reference to lose")
        if fault is Fault.CLIPPING:
            emulator.offset[channel] = self._rail
        else:
            (emulator.blocked if fault is Fault.BLOCKED_DETECTOR else emulator.lost)[channel] = 1

    def clear(self) -> None:
        self._emulator.offset = self._emulator.blocked = self._emulator.lost = 0.0

    def moments(self) -> Array:
        side = self._emulator.side
        self._request(SWAP_MOMENTS)
        sums = self._arrays["sums"][side]
        taken, sums[:] = sums.copy(), 0.0
        return taken

    def peak(self) -> float:
        peak = min(float(self._emulator.peak), ESCAPED)
        self._emulator.peak = peak * (peak == ESCAPED)  # a pair that has escaped stays so
        return peak

    def close(self) -> None:
        """Stop the plant, and leave its outputs at zero. Safe to repeat."""
        tasks, self._tasks = self._tasks, None
        if self._worker is not None:
            self._worker.stop()
        elif tasks is not None and self._on_each_edge is not None:
            self._on_each_edge(0, 0)
            tasks.close()

    def _build(self, model: Model, tables: GainTables, timing: Timing) -> Any:
        plant, parked = build_plant(model), build_plant(Model(model.lab, parked=True))
        emulator, h = new_record(EMULATOR), timing.sample_time * model.lab.omega0
        drives, (coupling, power) = _expected_drives(tables.lab, timing, model.lab.drives.delay)
        self._arrays = plant._asdict() | {
            "parked_rows": parked.rows,
            "parked_lasers": parked.lasers,
            "drives": drives,
            "noise": np.zeros((noise_per_sample(plant) + 1) // 2 * 2),
            "sums": np.zeros((2, moment_bins(tables), 6, 6)),
        }
        for name, array in self._arrays.items():
            emulator[name] = (array.ctypes.data, *array.shape, 0, 0)[:4]
        first, second = model.particles
        emulator.length_ratio, emulator.coupling_kick = second.zero_point / first.zero_point, 2 * h * coupling
        emulator.power_kick = h * power * first.frequency, h * power * second.frequency
        interface = self._generator.ctypes
        emulator.uniform = np.frombuffer(interface.next_double, np.int64)[0]
        emulator.generator = interface.state_address
        return emulator

    def _run(self, tasks: Tasks, turn: int, emulator: int) -> None:
        self._tasks = tasks
        if self._on_each_edge is not None:
            tasks.open()
            self._on_each_edge(turn, emulator)
            return
        tasks.port.stop = 1  # compile before its clock runs
        serve(tasks.port, turn, emulator)
        tasks.port.stop = 0
        self._worker = Worker(
            tasks, lambda: tasks.check(serve(tasks.port, turn, emulator)), self._controller.clock, self._core
        )
        self._worker.start()

    def _request(self, request: int, argument: Array | None = None) -> None:
        if self._tasks is None:
            raise InputError("the bench has no plant; load one first")
        emulator, deadline = self._emulator, self._device.now() + _PATIENCE
        emulator.argument = 0.0 if argument is None else argument
        emulator.request = request
        while emulator.request:
            failure = self._worker and self._worker.failure
            if failure or emulator.code < 0 or self._device.now() > deadline:
                reason = failure or self._device.status().fault or "check that the controller's clock reaches it"
                raise DeviceError(f"the plant on {self.card} has stopped: {reason}")
            self._device.wait(self._sample_time)


def _true_lab(setup: Setup, tables: GainTables, timing: Timing) -> Lab:
    """The set-up's plant behind the controller's converters. Its delay leaves out what the controller pads."""
    lab, fitted = setup.lab, tables.lab
    cables = lab.loop.external_delay + setup.extra_delay
    if not -1e-15 <= cables <= MOST_DELAY_SAMPLES * timing.sample_time:
        raise InputError(f"on an NI card the cables' delay must lie between 0 and {MOST_DELAY_SAMPLES} samples")
    filters = tuple(
        own or assumed for own, assumed in zip(lab.detectors.bandwidth, fitted.detectors.bandwidth, strict=True)
    )
    noises = {key: getattr(lab.converters, key) for key in ("input_noise", "output_noise")}
    return replace(
        lab,
        loop=fitted.loop.model_copy(update={"delay": timing.latency + max(cables, 0.0)}),
        converters=fitted.converters.model_copy(update=noises),
        detectors=lab.detectors.model_copy(update={"bandwidth": filters}),
    )


def _expected_drives(lab: Lab, timing: Timing, delay: float) -> tuple[Array, Array]:
    """`Emulator.drives`, by the phase at a sample's start; and the change of g and of p for each volt."""
    drive = Model(lab).drive
    rows, lead = 4096 * power_of_two(drive.fastest_cycles), timing.latency - timing.sample_time / 2 + delay
    volts = drives_of(lab, rows, lead).table
    slopes = (np.roll(volts, -1, axis=0) - volts) * rows
    steepness = np.mean(np.sum(slopes**2, axis=1))
    phases = grid(rows) + lead * lab.omega0 / drive.period
    swings = np.stack([drive.coupling(phases), drive.amplitude(phases) ** 2], axis=1)
    centred = volts - volts.mean(axis=0)
    per_volt = (swings * centred).mean(axis=0) / (centred.var(axis=0) + 1e-12)
    return np.hstack([volts, slopes, slopes / (steepness + 1e-6)]), per_volt


@contextmanager
def virtual_rig(
    seed: int = 0, *, profile: Profile = PCIE, missed_limit: float = MISSED_LIMIT, threaded: bool = False
) -> Iterator[tuple[NiDaq, NiDaqBench, Rack]]:
    """A controller's card of this `profile`, cabled to a plant's. With `threaded`, that runs as on a real card."""
    with virtual_cards(profile, PCIE, seed=seed) as rack:
        for pin in range(INPUTS):
            rack.wire(0, pin, 1, pin)
        for pin in range(2):
            rack.wire(1, pin, 0, pin)
        controller, plant = (Station(open_card(card.name), emulated=True) for card in rack.cards)
        device = NiDaq(controller, missed_limit=missed_limit)
        bench = NiDaqBench(plant, controller, device, seed, None if threaded else rack.clock.call_on_each_edge)
        with device, closing(bench):
            yield device, bench, rack
