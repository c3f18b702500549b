"""The virtual driver's tasks: their channels, their timing, and the rules for starting them."""

import re
from dataclasses import dataclass, field
from typing import Any

from ...hardware.nidaq.native import address_of, new_record
from .calls import INVALID_VALUE
from .clock import VirtualClock
from .memory import CARD, INPUTS, TASK, Kind
from .profiles import TIMEBASE, Profile

SINGLE_POINT, POLL, INTERRUPT = 12522, 12524, 12523
_FASTEST_LOOP = 250e3  # Hz
_PREFIXES = {Kind.INPUT: "ai", Kind.OUTPUT: "ao", Kind.COUNTER: "ctr", Kind.LINE: "port0/line"}


class Refusal(Exception):
    """An error code of the driver, with its text."""

    def __init__(self, code: int, text: str) -> None:
        super().__init__(text)
        self.code = code


@dataclass(eq=False)
class VirtualCard:
    name: str
    profile: Profile
    state: Any = field(default_factory=lambda: new_record(CARD))
    holders: dict[str, "VirtualTask"] = field(default_factory=dict)  # by resource

    @property
    def clock_terminal(self) -> str:
        return f"/{self.name}/ai/SampleClock"

    def channels(self, kind: Kind) -> list[str]:
        count = {Kind.INPUT: INPUTS, Kind.OUTPUT: self.profile.outputs, Kind.COUNTER: 4, Kind.LINE: 1}[kind]
        return [f"{self.name}/{_PREFIXES[kind]}{number}" for number in range(count)]


class VirtualTask:
    """A new task in `state`, which may be that of one cleared before: the driver reuses handles."""

    card: VirtualCard

    def __init__(self, name: str, clock: VirtualClock, state: Any = None) -> None:
        self.name, self._clock, self.state = name, clock, new_record(TASK) if state is None else state
        self.state.base[...] = 0
        self.state.kind, self.state.warm_up = Kind.EMPTY, 100
        self.channels: list[str] = []
        self.rate, self.source, self.convert_rate, self.timeout = 0.0, "", 0.0, 0.0
        self.read_mode = self.wait_mode = INTERRUPT

    @property
    def kind(self) -> Kind:
        return Kind(self.state.kind)

    @property
    def skew(self) -> float:
        """Left alone, the conversions spread over half the sample."""
        if self.card.profile.simultaneous:
            return 0.0
        return 1 / (self.convert_rate or 2 * self.rate * len(self.channels))

    @property
    def reserved(self) -> bool:
        return self.kind != Kind.EMPTY and self in self.card.holders.values()

    def attach(self, card: VirtualCard, kind: Kind) -> None:
        if self.kind != Kind.EMPTY and (self.kind, self.card) != (kind, card):
            raise Refusal(-200559, "A task holds channels of one type, on one device.")
        self.card, self.state.card, self.state.kind = card, address_of(card.state), kind

    def add_channels(self, card: VirtualCard, kind: Kind, text: str, reach: float = 0.0) -> None:
        match = re.fullmatch(r"(.*?)(\d+)(?::(\d+))?", text)
        numbers = range(int(match[2]), int(match[3] or match[2]) + 1) if match else ()
        names = [f"{match[1]}{number}" for number in numbers[: INPUTS + 1]] if match else []
        if not names or not set(names) <= set(card.channels(kind)) - set(self.channels):
            raise Refusal(-200170, f"{text} is no free physical channel of this type.")
        ranges = {Kind.INPUT: card.profile.input_ranges, Kind.OUTPUT: card.profile.output_ranges}.get(kind, (0.0,))
        if reach > max(ranges):
            raise Refusal(INVALID_VALUE, f"The widest range is {max(ranges):g} V.")
        self.attach(card, kind)
        state = self.state
        state.channels[state.count : state.count + len(names)] = numbers
        self.channels += names
        state.count, state.reach = len(self.channels), max(state.reach, min(r for r in ranges if r >= reach))
        state.step = 2 * state.reach / 2**card.profile.bits

    def set_clock(self, source: str, rate: float, mode: int) -> None:
        if self.kind not in (Kind.INPUT, Kind.OUTPUT):
            raise Refusal(-200478, "The task has no analog channels.")
        if mode != SINGLE_POINT or not self.card.profile.single_point:
            raise Refusal(INVALID_VALUE, "This sample mode is not supported.")
        if not 0.1 <= rate <= _FASTEST_LOOP:
            raise Refusal(-201410 if rate > 1 else INVALID_VALUE, "The rate is out of range for this mode.")
        self.rate, self.source, self.state.timed = rate if source else coerced(rate), source, 1

    def reserve(self) -> None:
        if self.kind == Kind.EMPTY:
            raise Refusal(-200478, "The task has no channels.")
        whole = self.kind in (Kind.INPUT, Kind.WATCHDOG)
        resources = [self.kind.name] if whole else self.channels
        if any(self.card.holders.get(resource, self) is not self for resource in resources):
            raise Refusal(-50103, "The specified resource is reserved.")
        self.card.holders |= dict.fromkeys(resources, self)

    def start(self, cards: list[VirtualCard]) -> None:
        self.reserve()
        state, card = self.state, self.card
        if self.kind == Kind.INPUT and state.timed:
            self._start_inputs(cards)
        elif self.kind == Kind.OUTPUT and state.timed:
            inputs = card.holders.get(Kind.INPUT.name)
            if self.source != card.clock_terminal or inputs is None:
                raise Refusal(-89120, "Timed outputs take the sample clock of their card's reserved inputs.")
            if inputs.state.running:
                raise Refusal(-200479, "Start the outputs before the task that makes their clock.")
            state.origin = address_of(inputs.state)
        elif self.kind == Kind.COUNTER:
            if self.source not in (card.clock_terminal, f"/{card.name}/20MHzTimebase"):
                raise Refusal(-89120, f"There is no terminal {self.source!r}.")
            state.count_rate = 0.0 if self.source == card.clock_terminal else 20e6
            state.origin = int(self._clock.now() * state.count_rate) if state.count_rate else card.state.edges
        elif self.kind == Kind.WATCHDOG:
            card.state.armed, card.state.expired, card.state.patience = 1, 0, self.timeout
            card.state.deadline = self._clock.now() + self.timeout
        elif self.kind == Kind.LINE and card.state.expired:
            raise Refusal(-201434, "The line cannot be configured, since the watchdog has expired.")
        state.running = 1

    def _start_inputs(self, cards: list[VirtualCard]) -> None:
        state, card = self.state, self.card
        if self.read_mode != self.wait_mode:
            raise Refusal(-200988, "The read and the wait must both poll, or both wait for an interrupt.")
        if state.settling + self.skew * state.count > 1 / self.rate:
            raise Refusal(-200081, "The conversions do not fit in a sample.")
        if self.source and self.source not in (other.clock_terminal for other in cards if other is not card):
            raise Refusal(-89120, f"There is no terminal {self.source!r}.")
        if not self.source and self._clock.ticks:
            raise Refusal(INVALID_VALUE, "Virtual cards share one sample clock.")
        state.skew, state.waited_at, state.read_at, state.turns = self.skew, card.state.edges, card.state.edges, 0
        card.state.clocked = 1
        self._clock.started(state.card, None if self.source else 1 / self.rate)

    def stop(self) -> None:
        """Outputs stay where they are, and a value that was never latched is lost."""
        if self.state.running and self.kind == Kind.WATCHDOG:
            self.card.state.armed = 0
        elif self.state.running and self.state.timed and self.kind == Kind.OUTPUT:
            self.card.state.unlatched = 0
        elif self.state.running and self.state.timed:
            self.card.state.clocked = 0
            self._clock.stopped(self.state.card)
        self.state.running = 0

    def clear(self) -> None:
        self.stop()
        if self.kind != Kind.EMPTY:
            self.card.holders = {resource: task for resource, task in self.card.holders.items() if task is not self}
        self.state.kind = Kind.CLEARED


def coerced(rate: float) -> float:
    """The nearest rate that divides the timebase."""
    return TIMEBASE / max(1, round(TIMEBASE / rate))
