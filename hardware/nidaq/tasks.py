"""A card's tasks: set up in the order that the driver needs, and taken down in the order that the particles need.

One thread makes, uses and clears them. The driver reuses handles, so each is cleared exactly once.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ...controller.compiled import kernel
from ..device import DeviceError
from . import private
from .card import Card, Timing, set_clock
from .codes import translated
from .port import WARM_UP, Port, new_port, set_enable, wait, write

ENABLE_LINE = "port0/line0"
_AMPLE_TIME = 10.0  # s, for a watchdog that is not meant to expire
STOPWATCH_RATE = 20e6  # a timebase that every X Series card has


class Layout(NamedTuple):
    """The channels and clock of one loop."""

    timing: Timing
    inputs: int  # ai0 and up
    input_range: float
    outputs: tuple[int, ...]  # the numbers of the ao channels
    output_range: float
    resting: tuple[float, ...]  # each output's level before the loop starts, and after it ends
    clock: str = ""  # the terminal of another card's sample clock, to follow
    watchdog: float = 0.0  # its time-out in seconds; with 0, there is no enable line either
    stopwatch: bool = False


class Tasks:
    """Call `open` and `close` on the thread that runs the loop."""

    def __init__(self, card: Card, layout: Layout) -> None:
        self._card, self._layout, self._nidaqmx = card, layout, private.package()
        self._open: dict[str, Any] = {}
        self._clocked = False
        with translated():
            self.port: Port = new_port(timeout=max(0.5, 20 * layout.timing.sample_time))
        self._outputs = self.port.outputs[: len(layout.outputs)]
        self._outputs[:] = layout.resting

    def open(self) -> None:
        """Start the clock, with the outputs at rest and the enable line low. Clears its tasks if it fails."""
        try:
            with translated():
                _latch(self.port, 0)  # these two do nothing, but compile before any clock runs
                _lower_enable(self.port, False)
                self._start()
        except BaseException:
            self._clear(*reversed(self._open))
            raise

    def rest(self) -> None:
        """Untimed, whatever was left on the outputs: lower the enable line, park the drives, rest the two forces."""
        layout = self._layout
        try:
            self._unlock_and_lower()
        finally:
            if layout.outputs[2:]:
                self._hold([np.array(layout.resting[2:])], first=2)
            self._hold([np.array(layout.resting)])

    def check(self, code: int) -> None:
        """Raise `DeviceError` for a negative code that a kernel got on this thread."""
        with translated():
            private.raise_for(self._open["input_task"], code)

    def rearm_watchdog(self) -> None:
        """After it expired, and took the enable line low. Starting it again unlocks the line."""
        with translated():
            watchdog = self._open["watchdog_task"]
            watchdog.stop()
            watchdog.start()
            _lower_enable(self.port, "enable_task" in self._open)

    def close(self, forces: int = 0) -> None:
        """Park the drives while the first `forces` outputs hold, then rest those too, then clear every task.

        Outputs keep their last value for ever. If the clock or a task has failed, an untimed task sets them.
        """
        if not self._open:
            return
        resting = np.array(self._layout.resting)
        steps = [np.concatenate([self._outputs[:forces], resting[forces:]]), resting]
        try:
            _lower_enable(self.port, "enable_task" in self._open)
            if not (forces and self._clocked and all(map(self._latched, steps))):
                self._clear("output_task")
                self._hold(steps)
            self._clear(*reversed(self._open))
            self._unlock_and_lower()  # in case its own task had failed, or the watchdog expired meanwhile
        except DeviceError as error:
            raise DeviceError(
                f"{self._card} may still hold its last outputs; switch its amplifiers off. {error}"
            ) from None
        finally:
            self._clear(*reversed(self._open))

    def _start(self) -> None:
        layout, name, constants = self._layout, self._card.name, self._nidaqmx.constants
        inputs = self._new("input_task")
        self._card.add_inputs(inputs, layout.inputs, layout.input_range, layout.timing, layout.clock)
        inputs.in_stream.wait_mode = constants.WaitMode.POLL
        private.set_real_time(inputs, "WaitForNextSampClkWaitMode", constants.WaitMode.POLL.value)
        private.set_real_time(inputs, "NumOfWarmupIters", WARM_UP)
        private.set_real_time(inputs, "ConvLateErrorsToWarnings", True)
        inputs.control(constants.TaskMode.TASK_RESERVE)  # only then is the clock's terminal known
        clock = inputs.timing.samp_clk_term

        self.rest()
        if layout.watchdog:
            watchdog, enable = self._new("watchdog_task", layout.watchdog), self._new("enable_task")
            self._add_enable_line(enable, watchdog)
            enable.start()
        outputs = self._new("output_task")
        self._add_outputs(outputs)
        set_clock(outputs, layout.timing.sample_time, clock)
        private.set_real_time(outputs, "ConvLateErrorsToWarnings", True)
        counted = {"edge_task": clock} | ({"stopwatch_task": f"/{name}/20MHzTimebase"} if layout.stopwatch else {})
        for number, (role, terminal) in enumerate(counted.items()):
            counter = self._new(role)
            counter.ci_channels.add_ci_count_edges_chan(f"{name}/ctr{number}").ci_count_edges_term = terminal
            counter.start()
        outputs.start()
        self.check(_latch(self.port, 1))
        inputs.start()  # last, since it starts the clock
        self._clocked = True
        if layout.watchdog:
            self._open["watchdog_task"].start()

    def _unlock_and_lower(self) -> None:
        """A card whose watchdog expired ignores digital writes until one is started again, and cannot be asked."""
        if self._layout.watchdog:
            with translated(), self._watchdog(_AMPLE_TIME) as watchdog, self._nidaqmx.Task() as enable:
                self._add_enable_line(enable, watchdog)
                watchdog.start()
                enable.write(False, auto_start=True)

    def _watchdog(self, timeout: float) -> Any:
        return self._nidaqmx.system.watchdog.WatchdogTask(self._card.name, timeout=timeout)

    def _add_enable_line(self, task: Any, watchdog: Any) -> None:
        nidaqmx, line = self._nidaqmx, f"{self._card.name}/{ENABLE_LINE}"
        watchdog.cfg_watchdog_do_expir_states([nidaqmx.types.DOExpirationState(line, nidaqmx.constants.Level.LOW)])
        task.do_channels.add_do_chan(line)

    def _add_outputs(self, task: Any, first: int = 0) -> None:
        reach = self._layout.output_range
        for number in self._layout.outputs[first:]:
            task.ao_channels.add_ao_voltage_chan(f"{self._card.name}/ao{number}", min_val=-reach, max_val=reach)

    def _latched(self, levels: np.ndarray) -> bool:
        self._outputs[:] = levels
        return _latch(self.port, 3) >= 0

    def _hold(self, steps: Sequence[np.ndarray], first: int = 0) -> None:
        with translated(), self._nidaqmx.Task() as task:
            self._add_outputs(task, first)
            for levels in steps:
                task.write(levels.tolist(), auto_start=True)

    def _new(self, role: str, timeout: float = 0.0) -> Any:
        """A task, or with a time-out a watchdog's."""
        self._open[role] = task = self._watchdog(timeout) if timeout else self._nidaqmx.Task()
        self.port[role] = private.handle(task)
        return task

    def _clear(self, *roles: str) -> None:
        for role in roles:
            self.port[role] = 0
            with suppress(self._nidaqmx.errors.Error, KeyError):  # one failure must not leave the rest reserved
                self._open.pop(role).close()


@kernel
def _latch(port: Port, calls: int) -> int:
    """Make this many of: a write, and two waits, since a wait that is late may return before the next edge."""
    code = write(port) if calls else 0
    for _ in range(calls - 1):
        code = wait(port) if code >= 0 else code
    return code


@kernel
def _lower_enable(port: Port, present: bool) -> int:
    return set_enable(port, False) if present else 0
