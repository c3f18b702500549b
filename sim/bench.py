"""An emulated pair of particles at the other end of a device's cables, as `hil` drives it.

The simulator, the FPGA's emulator and the plant on an NI card each implement `Bench`. A bench runs on its device's
clock, so time passes by `Device.wait`. Its drive follows the device's sync and enable lines.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from ..controller.compiled import Array
from ..controller.lab.schema import Lab
from ..controller.tables import GainTables
from ..hardware.device import Device


class Fault(StrEnum):
    """What can go wrong, and stay wrong, on one channel."""

    BLOCKED_DETECTOR = "blocked detector"  # no light: the signal and its shot noise both vanish
    LOST_PARTICLE = "lost particle"  # its motion vanishes from the detector and from its partner; shot noise stays
    CLIPPING = "clipping"  # an offset holds the input beyond the ADC's range
    LOST_REFERENCE = "lost reference"  # the generator's sync stops reaching the device; it has no channel


@dataclass(frozen=True)
class Setup:
    """The true plant and its cables.

    Attributes:
        lab: the plant, with any reversed sign in its gains. Its `loop` is the user's own, before `Device.fit`.
        extra_delay: seconds that the cables take beyond `lab.loop.external_delay`. May be negative.
        swapped_inputs: detector 1 reaches input 2, and detector 2 input 1.
        swapped_outputs: output 1 pushes particle 2, and output 2 particle 1.
        ungated: the generator ignores the enable line, and modulates all the time.
    """

    lab: Lab
    extra_delay: float = 0.0
    swapped_inputs: bool = False
    swapped_outputs: bool = False
    ungated: bool = False


class Bench(ABC):
    """Lengths are in zero-point lengths, states are (X1, P1, X2, P2), and channels count from 0.

    Attributes:
        faults: those that `inject` can make. A device that makes its own drive has no reference to lose.
    """

    faults: frozenset[Fault] = frozenset(Fault)

    @abstractmethod
    def load(self, setup: Setup, tables: GainTables) -> None:
        """Become `setup`, at rest and with no fault, for a device that runs `tables`; those give timing and levels.

        The device is idle, and already has `tables`. Raises `InputError` for a set-up that this bench cannot play.
        """

    @abstractmethod
    def start(self, state: Array) -> None:
        """Put a new pair in the trap, at `state`. Clears the faults, the moments and the peak."""

    @abstractmethod
    def kick(self, change: Array) -> None:
        """Add `change` to the state, once."""

    @abstractmethod
    def inject(self, fault: Fault, channel: int = 0) -> None: ...

    @abstractmethod
    def clear(self) -> None:
        """End every fault. A lost particle comes back at rest."""

    @abstractmethod
    def moments(self) -> Array:
        """The true state's sums since the last call: one block for `analysis.measurement.measure`, (bin, 6, 6).

        They are sums of z z' for z = (1, s, X1, P1, X2, P2), with bin b centred on phase b / bins. s is the phase off
        the bin's centre, in bins, or 0 where that is not known. A bench may leave out samples at regular steps.
        """

    @abstractmethod
    def peak(self) -> float:
        """The largest |X| of either particle since the last call. A runaway may stop at the bench's own limit."""


class Rig(NamedTuple):
    """What opening a back end gives: a device and, where the particles are emulated, their bench."""

    device: Device
    bench: Bench | None
