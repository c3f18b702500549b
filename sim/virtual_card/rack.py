"""Virtual cards in one PC: their cables, their faults, and putting them under `nidaqmx`."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ...controller.compiled import Array
from ...controller.errors import InputError
from ...hardware.nidaq.native import address_of, new_record
from ...hardware.nidaq.private import replace_library
from .clock import VirtualClock
from .library import Driver, Library
from .memory import MOST_CARDS, RACK, TRACE, Call
from .profiles import PCIE, Profile
from .tasks import VirtualCard

_NO_CHANGE = 10160


class Rack:
    """Cards named Virtual1, Virtual2 and so on. Their pins are ao0 to ao3, then the line port0/line0.

    Attributes:
        state: its `call_time` and `wake_time` are the PC's seconds in each call, and on average after each edge.
            With `impatient`, a wait that is late returns at once, and not at the next edge. With
            `quiet_writes`, a late write is not reported. NI's documentation leaves both open.
    """

    def __init__(self, profiles: tuple[Profile, ...], seed: int) -> None:
        if len(profiles) > MOST_CARDS:
            raise InputError(f"a virtual rack holds at most {MOST_CARDS} cards")
        self.state = state = new_record(RACK)
        state.random, state.call_time, state.wake_time = np.random.default_rng(seed).integers(1 << 62), 1e-6, 1e-6
        self.cards = [VirtualCard(f"Virtual{k + 1}", profile) for k, profile in enumerate(profiles)]
        for k, card in enumerate(self.cards):
            state.cards[k], card.state.rack = address_of(card.state), address_of(state)
            card.state.expiry_state = _NO_CHANGE
        self.clock = VirtualClock(state)
        self.driver = Driver(self.cards, self.clock)
        self.library = Library(self.driver, self.clock)

    def wire(self, source: int, pin: int, target: int, channel: int) -> None:
        """A cable from a pin of one card to an analog input of another, or of the same. Cards count from 0."""
        inputs = self.cards[target].state
        inputs.source_card[channel], inputs.source_pin[channel] = address_of(self.cards[source].state), pin

    def miss_at_random(self, share: float) -> None:
        """Make the PC lose about this share of the edges, half before its write and half after."""
        self.state.miss_chance = share

    def stall(self, edges: int, before: Call = Call.WAIT) -> None:
        """Make it lose this many, once."""
        self.state.stall_in, self.state.stall = before, edges

    def fail(self, call: Call, code: int, times: int = 1 << 62) -> None:
        """Make a call on the card that has the clock return `code`."""
        self.state.fail_in, self.state.fail_code, self.state.fail_times = call, code, times

    def pins(self, card: int = 0) -> Array:
        """In volts, now."""
        return np.array(self.cards[card].state.pins)

    def trace(self, card: int = 0) -> Array:
        """The latest 1,024 updates of a card's pins, oldest first: the edge, then the five voltages."""
        state = self.cards[card].state
        return np.reshape(state.updates, (TRACE, -1))[np.arange(max(0, state.traced - TRACE), state.traced) % TRACE]


_used: list[Rack] = []  # a stale handle must find a cleared task, and never freed memory


@contextmanager
def virtual_cards(*profiles: Profile, seed: int = 0) -> Iterator[Rack]:
    """Make `nidaqmx` see these cards, by default one PCIe card, and no other.

    Afterwards it sees none: a process that has used the virtual card never loads NI's driver.
    """
    rack, empty = Rack(profiles or (PCIE,), seed), Rack((), 0)
    replace_library(rack.library)
    _used.append(rack)
    try:
        yield rack
    finally:
        replace_library(empty.library)
