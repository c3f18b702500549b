"""The driver's library as `nidaqmx` sees it: an object with a C function for each name.

The calls of a loop are true C functions (calls.py). Those that set tasks up are Python, behind the same argument
checks. A function or a property that is not modelled fails, and is never silently accepted.
"""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np

from ...hardware.nidaq.native import address_of
from ...hardware.nidaq.private import STAND_IN_MARK
from .calls import FUNCTIONS, INVALID_TASK, INVALID_VALUE
from .clock import VirtualClock
from .memory import Kind
from .profiles import TIMEBASE
from .tasks import SINGLE_POINT, Refusal, VirtualCard, VirtualTask, coerced

_CHANNEL_TYPES = {Kind.INPUT: 10100, Kind.OUTPUT: 10102, Kind.COUNTER: 10131, Kind.LINE: 10153}
_LONGEST_WATCHDOG = 2**32 * 8e-9  # s
_FINITE, _CONTINUOUS, _RESERVE, _SECONDS, _VOLTAGE = 10178, 10123, 4, 10364, 10322


class _Compiled(ctypes._CFuncPtr):  # pyright: ignore[reportAttributeAccessIssue]
    """A function pointer without a prototype, as a library gives them."""

    _flags_, _restype_ = ctypes._FUNCFLAG_CDECL, ctypes.c_int32  # pyright: ignore[reportAttributeAccessIssue]


class _Interpreted:
    """Stands in for one. The body gets texts and numbers, and the objects behind any pointers."""

    def __init__(self, driver: "Driver", body: Callable[..., int | None]) -> None:
        self._driver, self._body = driver, body
        self.argtypes: list[Any] | None = None

    def __call__(self, *arguments: Any) -> int:
        for kind, argument in zip(self.argtypes or (), arguments, strict=False):
            kind.from_param(argument)
        try:
            if code := self._driver.refusals.pop(self._body.__name__, 0):
                raise Refusal(code, "Injected.")
            return self._body(*map(_plain, arguments)) or 0
        except Refusal as refusal:
            self._driver.last_error = str(refusal)
            return refusal.code


class Library:
    def __init__(self, driver: "Driver", clock: VirtualClock) -> None:
        self.clock = clock
        vars(self).update({name: _Compiled(function.address) for name, function in FUNCTIONS.items()})
        vars(self).update(
            {name: _Interpreted(driver, getattr(driver, name)) for name in dir(driver) if "DAQmx" in name}
        )
        setattr(self, STAND_IN_MARK, _Compiled())


class Driver:
    """The functions that set tasks up, under their C names. Properties go by their numbers in NI's header.

    Attributes:
        refusals: a code for each function that is to fail once.
        cleared: for each task cleared, its kind, its card and that card's pins at the time.
    """

    def __init__(self, cards: list[VirtualCard], clock: VirtualClock) -> None:
        self._cards, self._clock = cards, clock
        self._spare: list[Any] = []
        self.tasks: dict[int, VirtualTask] = {}
        self.refusals: dict[str, int] = {}
        self.cleared: list[tuple[Kind, str, list[float]]] = []
        self.last_error = "The virtual card refused the call."

    def DAQmxGetExtendedErrorInfo(self, text: Any, room: int) -> int:
        return _answer(self.last_error, text, room)

    def DAQmxGetErrorString(self, code: int, text: Any, room: int) -> int:
        return _answer(f"The virtual card gave code {code}.", text, room)

    def DAQmxGetSystemInfoAttribute(self, number: int, *out: Any) -> int:
        names = ", ".join(card.name for card in self._cards)
        return _answer(_known({0x1272: 25, 0x1923: 0, 0x2F22: 0, 0x193B: names}, number), *out)

    def DAQmxGetDeviceAttribute(self, name: str, number: int, *out: Any) -> int:
        card = self._card(name)
        profile = card.profile
        modes = np.array([_FINITE, _CONTINUOUS] + [SINGLE_POINT] * profile.single_point, dtype=np.int32)
        properties = {
            0x0631: profile.product,
            0x22CA: profile.simulated,
            0x231E: ", ".join(card.channels(Kind.INPUT)),
            0x231F: ", ".join(card.channels(Kind.OUTPUT)),
            0x298F: profile.simultaneous,
            0x2990: np.outer(profile.input_ranges, (-1, 1)).ravel(),
            0x299B: np.outer(profile.output_ranges, (-1, 1)).ravel(),
            0x2FDC: modes,
            0x2FDD: modes,
        }
        return _answer(_known(properties, number), *out)

    def DAQmxCreateTask(self, name: str, handle: Any) -> None:
        task = VirtualTask(name or "_unnamedTask", self._clock, self._spare.pop() if self._spare else None)
        handle.value = address_of(task.state)
        self.tasks[handle.value] = task

    def DAQmxCreateWatchdogTimerTaskEx(self, device: str, name: str, handle: Any, timeout: float) -> None:
        card = self._card(device)
        if not 0 < timeout < _LONGEST_WATCHDOG:
            raise Refusal(-200668, "The watchdog cannot count this time-out.")
        self.DAQmxCreateTask(name, handle)
        self.tasks[handle.value].attach(card, Kind.WATCHDOG)
        self.tasks[handle.value].timeout = timeout

    def DAQmxCfgWatchdogDOExpirStates(self, handle: int, lines: str, states: Any, count: int) -> None:
        card = self._stopped(handle).card
        if [lines] != card.channels(Kind.LINE) or count != 1:
            raise Refusal(-200170, "The watchdog covers the digital line, and no analog output.")
        card.state.expiry_state = states[0]

    def DAQmxGetWatchdogAttribute(self, handle: int, lines: str, number: int, *out: Any) -> int:
        if not (task := self._task(handle)).state.running:
            raise Refusal(-200983, "Only a watchdog that runs can tell whether it has expired.")
        return _answer(_known({0x21A8: bool(task.card.state.expired)}, number), *out)

    def DAQmxGetTaskAttribute(self, handle: int, number: int, *out: Any) -> int:
        task = self._task(handle)
        return _answer(_known({0x1276: task.name, 0x1273: ", ".join(task.channels)}, number), *out)

    def DAQmxCreateAIVoltageChan(
        self, handle: int, text: str, _: str, __: int, low: float, high: float, *___: Any
    ) -> None:
        self._stopped(handle).add_channels(self._card(text), Kind.INPUT, text, max(-low, high))

    def DAQmxCreateAOVoltageChan(self, handle: int, text: str, _: str, low: float, high: float, *__: Any) -> None:
        self._stopped(handle).add_channels(self._card(text), Kind.OUTPUT, text, max(-low, high))

    def DAQmxCreateDOChan(self, handle: int, text: str, *_: Any) -> None:
        self._stopped(handle).add_channels(self._card(text), Kind.LINE, text)

    def DAQmxCreateCICountEdgesChan(self, handle: int, text: str, *_: Any) -> None:
        self._stopped(handle).add_channels(self._card(text), Kind.COUNTER, text)

    def DAQmxGetChanAttribute(self, handle: int, channel: str, number: int, *out: Any) -> int:
        task = self._task(handle)
        bits = float(task.card.profile.bits)
        return _answer(
            _known({0x187F: _CHANNEL_TYPES[task.kind], 0x695: _VOLTAGE, 0x1765: bits, 0x182C: bits}, number), *out
        )

    def DAQmxSetChanAttribute(self, handle: int, channel: str, number: int, value: str) -> None:
        setattr(self._stopped(handle), _known({0x18C7: "source"}, number), value)

    def DAQmxCfgSampClkTiming(self, handle: int, source: str, rate: float, edge: int, mode: int, samples: int) -> None:
        self._stopped(handle).set_clock(source, rate, mode)

    def DAQmxGetTimingAttribute(self, handle: int, number: int, *out: Any) -> int:
        task = self._timed(handle)
        properties: dict[int, Any] = {0x1344: task.rate, 0x1317: task.state.settling}
        if task.reserved:
            properties[0x2F1B] = task.card.clock_terminal
        if task.skew:
            properties |= {0x1848: 1 / task.skew, 0x22C9: task.card.profile.fastest_conversion}
        return _answer(_known(properties, number), *out)

    def DAQmxSetTimingAttribute(self, handle: int, number: int, value: float) -> None:
        self._stopped(handle)
        task = self._timed(handle)
        if number == 0x1848 and task.skew and 0 < value <= task.card.profile.fastest_conversion:
            task.convert_rate = coerced(value)
        elif number == 0x1317 and value >= 0:
            task.state.settling = round(value * TIMEBASE) / TIMEBASE
        elif (number, value) != (0x1304, _SECONDS):
            raise Refusal(INVALID_VALUE, f"Property {number:#x} cannot be {value}.")

    def DAQmxGetReadAttribute(self, handle: int, number: int, *out: Any) -> int:
        channels = self._task(handle).channels
        return _answer(_known({0x217B: len(channels), 0x1823: ", ".join(channels)}, number), *out)

    def DAQmxGetWriteAttribute(self, handle: int, number: int, *out: Any) -> int:
        return _answer(_known({0x217E: len(self._task(handle).channels), 0x217F: 1}, number), *out)

    def DAQmxSetReadAttribute(self, handle: int, number: int, value: int) -> None:
        setattr(self._stopped(handle), _known({0x2232: "read_mode"}, number), value)

    def DAQmxSetRealTimeWaitForNextSampClkWaitMode(self, handle: int, mode: int) -> None:
        self._stopped(handle).wait_mode = mode

    def DAQmxSetRealTimeNumOfWarmupIters(self, handle: int, turns: int) -> None:
        self._stopped(handle).state.warm_up = turns

    def DAQmxSetRealTimeConvLateErrorsToWarnings(self, handle: int, convert: int) -> None:
        self._stopped(handle).state.lenient = convert

    def DAQmxTaskControl(self, handle: int, action: int) -> None:
        _known({_RESERVE: self._task(handle).reserve}, action)()

    def DAQmxStartTask(self, handle: int) -> None:
        self._stopped(handle).start(self._cards)

    def DAQmxStopTask(self, handle: int) -> None:
        self._task(handle).stop()

    def DAQmxClearTask(self, handle: int) -> None:
        task = self._task(handle)
        if task.kind != Kind.EMPTY:
            self.cleared.append((task.kind, task.card.name, task.card.state.pins.tolist()))
        task.clear()
        self._spare.append(self.tasks.pop(handle).state)

    def _card(self, text: str) -> VirtualCard:
        for card in self._cards:
            if card.name == text.partition("/")[0]:
                return card
        raise Refusal(-200220, f"There is no device for {text!r}.")

    def _task(self, handle: int) -> VirtualTask:
        if handle not in self.tasks:
            raise Refusal(INVALID_TASK, "The task is invalid, or does not exist.")
        return self.tasks[handle]

    def _stopped(self, handle: int) -> VirtualTask:
        if (task := self._task(handle)).state.running:
            raise Refusal(-200479, "This cannot be done while the task runs.")
        return task

    def _timed(self, handle: int) -> VirtualTask:
        if not (task := self._task(handle)).state.timed:
            raise Refusal(-200452, "The task has no sample clock.")
        return task


def _known(properties: dict[int, Any], number: int) -> Any:
    if number not in properties:
        raise Refusal(-200452, f"Property {number:#x} does not apply to this task now, or is not modelled.")
    return properties[number]


def _plain(argument: Any) -> Any:
    if isinstance(argument, bytes):
        return argument.decode()
    if isinstance(argument, ctypes._SimpleCData):
        return argument.value
    return getattr(argument, "_obj", argument)


def _answer(value: Any, out: Any, room: int | None = None) -> int:
    """Write a property. A text or an array that is asked for with no room returns the room that it needs."""
    if room is None:
        out.value = value
        return 0
    content = np.frombuffer(value.encode() + b"\0", np.uint8) if isinstance(value, str) else value
    if room < len(content):
        return -200228 if room else len(content)
    ctypes.memmove(out, content.ctypes.data, content.nbytes)
    return 0
