"""The FPGA's plant emulator as a bench: on the controller's own chip, or on a second board over cables."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..controller.compiled import Array
from ..controller.errors import InputError
from ..controller.lab.redpitaya import RedPitaya as Section
from ..controller.lab.schema import Lab
from ..controller.tables import GainTables
from ..gateware.board.registers import BOARD, Route
from ..gateware.core.formats import CLOCK
from ..gateware.core.registers import CORE
from ..gateware.emulator import formats
from ..gateware.emulator.driver import EmulatorDriver
from ..gateware.registers import Port, View
from ..hardware.device import DeviceError
from ..hardware.redpitaya.analog import emulator_wiring, wiring_of
from ..hardware.redpitaya.board import Address, Board
from ..hardware.redpitaya.device import RedPitaya
from ..hardware.redpitaya.opening import address_of, image_of
from .bench import Bench, Fault, Rig, Setup
from .emulator_tables import emulator_tables

if TYPE_CHECKING:
    from .virtual_board import VirtualBoards

NOMINAL = {"generation": 1, "jumpers": ("lv", "lv"), "load": ("50 ohm", "50 ohm")}  # where no real pin is driven
_SWITCHES = {
    Fault.BLOCKED_DETECTOR: "blocked",
    Fault.LOST_PARTICLE: "lost",
    Fault.CLIPPING: "clipped",
    Fault.LOST_REFERENCE: "reference_off",
}

_IDLE_LEVELS = [f"{name}_{k}" for name in ("minimum", "maximum", "safe") for k in (1, 2)]


class EmulatorBench(Bench):
    """The emulator behind `port`, which is `cabled` to the controller or on its chip.

    Either way it plays the converters' delay and the drive's lag as the lab file states them, so the controller runs
    with the very timing that it will have on real particles. `section` gives a lab's [redpitaya] keys.
    """

    def __init__(
        self,
        port: Port,
        section: Callable[[Lab], Section],
        wait: Callable[[float], None],
        *,
        cabled: bool,
        seed: int = 0,
    ) -> None:
        self.emulator, self._section, self._wait, self._cabled = EmulatorDriver(port), section, wait, cabled
        self._seeds, self._tick = np.random.default_rng(seed), 0.0

    def load(self, setup: Setup, tables: GainTables) -> None:
        self.play(setup, self._section(tables.lab))

    def play(self, setup: Setup, section: Section) -> None:
        """`load`, for a controller on the board that `section` describes."""
        wiring = wiring_of(section)
        plant = emulator_tables(
            setup.lab,
            wiring,
            second_board=emulator_wiring(section) if self._cabled else None,
            extra_delay=setup.extra_delay,
            swapped_inputs=setup.swapped_inputs,
            swapped_outputs=setup.swapped_outputs,
        )
        self.emulator.load(plant, follow_sync=not wiring.follow, ungated=setup.ungated)
        self.faults = frozenset(Fault) - (set() if wiring.follow else {Fault.LOST_REFERENCE})
        self._tick = plant.registers["tick_clocks"] / CLOCK
        self.start(np.zeros(4))

    def start(self, state: Array) -> None:
        if not self._tick:
            raise InputError("the bench has no plant; load one first")
        self.emulator.start(state, int(self._seeds.integers(2**32)))
        self._wait((formats.WARM_UP_TICKS + 4 * formats.STEP_TICKS) * self._tick)

    def kick(self, change: Array) -> None:
        self.emulator.kick(change)
        self._wait(3 * formats.STEP_TICKS * self._tick)

    def inject(self, fault: Fault, channel: int = 0) -> None:
        self.emulator.inject(_SWITCHES[fault], channel)

    def clear(self) -> None:
        self.emulator.clear()

    def moments(self) -> Array:
        return self.emulator.moments()

    def peak(self) -> float:
        return float(self.emulator.peak().max())


@contextmanager
def emulated_rig(lab: Lab, *, seed: int = 0, warn: Callable[[str], None] = lambda _: None) -> Iterator[Rig]:
    """The board that `lab` names, against the emulator on redpitaya.emulator_host, or else on its own chip."""
    section, image = lab.redpitaya, image_of(lab.redpitaya)
    addresses = [address_of(section)]
    if section.emulator_host:
        addresses.append(Address(section.emulator_host, section.emulator_ssh_port, section.emulator_port, section.user))
        if addresses[0][:2] == addresses[1][:2]:
            raise InputError("redpitaya.emulator_host: is the controller's own; remove it for a test on one chip")
    assumed = {} if section.emulator_host else NOMINAL
    boards = [partial(Board, address, image, warn=warn, timeout=section.timeout) for address in addresses]
    with _rig(boards, seed, assumed=assumed) as rig:
        yield rig


@contextmanager
def virtual_rig(lab: Lab, rack: "VirtualBoards", *, seed: int = 0, assumed: dict[str, Any] = NOMINAL) -> Iterator[Rig]:
    """The same, on the boards of `rack`. They are given their image over SSH, as real ones are."""
    boards = [partial(rack.connect, k) for k in range(len(rack.boards))]
    with _rig(boards, seed, sleep=rack.sleep, assumed=assumed) as rig:
        assert isinstance(rig.device, RedPitaya)
        if len(boards) > 1:
            rack.cable_together(rig.device.section(lab))
        yield rig


def add_particles(rack: "VirtualBoards", lab: Lab, *, seed: int = 0) -> EmulatorBench:
    """Make the second of two virtual boards into the particles of `lab`, with no link: they are the world itself.

    A host then finds the first board as it would in a laboratory. Call this before the rack runs freely.
    """
    section, plant = lab.redpitaya.with_defaults(NOMINAL), rack.boards[1].fpga
    plant.load(rack.image.content)
    View(plant, BOARD)["route"] = Route.PLANT
    rack.cable_together(section)
    bench = EmulatorBench(plant, lambda _: section, rack.sleep, cabled=True, seed=seed)
    bench.play(Setup(lab), section)
    return bench


@contextmanager
def _rig(boards: Sequence[Callable[[], Board]], seed: int, **options: Any) -> Iterator[Rig]:
    cabled = len(boards) > 1
    with ExitStack() as stack:
        route = Route.CONTROLLER if cabled else Route.SELF_TEST
        device = plant = stack.enter_context(RedPitaya(boards[0](), route=route, **options))
        if cabled:
            device.require_idle()
            plant = stack.enter_context(RedPitaya(boards[1](), route=Route.PLANT, **options))
        else:
            device.release()
        levels = {} if cabled else View(device.board, CORE).read(*_IDLE_LEVELS)
        stack.callback(_leave, device, plant, levels)
        yield Rig(device, EmulatorBench(plant.board, device.section, device.wait, cabled=cabled, seed=seed))


def _leave(device: RedPitaya, plant: RedPitaya, levels: dict[str, int]) -> None:
    """A test leaves nothing running. If the link is dead, whoever connects next takes the emulator's board back."""
    with suppress(DeviceError):
        device.release()
        # After a self-test the pins follow the core again, so it needs the lab's levels back. That unseals its tables.
        for name, value in levels.items():
            View(device.board, CORE)[name] = value
        plant.set_route(Route.CONTROLLER)
