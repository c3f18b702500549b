"""The driver's calls as kernels make them: no Python, no GIL, no property queries. Each returns the driver's code."""

from typing import Any, TypeAlias

import numpy as np

from ...controller.compiled import inlined
from .native import address_of, call, new_record
from .private import address

Port: TypeAlias = Any  # a record of the fields below
WARM_UP = 100  # turns in which the driver reports no lateness

_FUNCTIONS = {
    "read": "DAQmxReadAnalogF64",
    "write": "DAQmxWriteAnalogF64",
    "wait": "DAQmxWaitForNextSampleClock",
    "read_counter": "DAQmxReadCounterScalarU32",
    "write_line": "DAQmxWriteDigitalLines",
    "control_watchdog": "DAQmxControlWatchdogTask",
}
_HANDLES = ("input_task", "output_task", "edge_task", "stopwatch_task", "enable_task", "watchdog_task")
_BUFFERS = {"inputs": ("f8", 8), "outputs": ("f8", 4), "count": "u4", "done": "i4", "level": "u1"}
PORT = np.dtype(
    [(name, "i8") for name in (*_FUNCTIONS, *_HANDLES, *(f"{buffer}_at" for buffer in _BUFFERS))]
    + [("edge", "i8"), ("stop", "i8"), ("timeout", "f8"), *_BUFFERS.items()],
    align=True,
)
_BY_CHANNEL, _RESET_TIMER = 0, 0
_LONG_GAP, _MOST_LONG_GAPS = -209803, 8


def new_port(timeout: float) -> Port:
    """A port without tasks. A call gives up after `timeout` seconds."""
    port = new_record(PORT)
    port.timeout = timeout
    for field, name in _FUNCTIONS.items():
        port[field] = address(name)
    for buffer in _BUFFERS:
        port[f"{buffer}_at"] = address_of(port, buffer)
    return port


@inlined
def wait(port: Port) -> int:
    """For the next edge of the sample clock.

    Three or more missed edges are an error that the driver never turns into a warning. The loop counts those itself,
    so the error stands only if it keeps coming.
    """
    code = 0
    for _ in range(_MOST_LONG_GAPS):
        code = call(port.wait, (port.input_task, port.timeout, port.done_at))
        if code != _LONG_GAP:
            break
    return code


@inlined
def read(port: Port) -> int:
    """The latest conversions, into `port.inputs`."""
    one, layout, room = np.int32(1), np.uint32(_BY_CHANNEL), np.uint32(len(port.inputs))
    return call(port.read, (port.input_task, one, port.timeout, layout, port.inputs_at, room, port.done_at, 0))


@inlined
def write(port: Port) -> int:
    """`port.outputs`, which the next edge latches."""
    one, no_start, layout = np.int32(1), np.uint32(0), np.uint32(_BY_CHANNEL)
    return call(port.write, (port.output_task, one, no_start, port.timeout, layout, port.outputs_at, port.done_at, 0))


@inlined
def count_edges(port: Port) -> int:
    """Bring `port.edge` up to date. The driver says only that edges were missed; a counter says how many."""
    code = call(port.read_counter, (port.edge_task, port.timeout, port.count_at, 0))
    if code >= 0:
        port.edge += (np.int64(port.count) - port.edge) & 0xFFFFFFFF
    return code


@inlined
def take_sample(port: Port) -> int:
    """Read the inputs, and learn at which edge they were converted."""
    code = read(port)
    return code if code < 0 else count_edges(port)


@inlined
def read_stopwatch(port: Port) -> int:
    """Ticks of the card's timebase, into `port.count`."""
    return call(port.read_counter, (port.stopwatch_task, port.timeout, port.count_at, 0))


@inlined
def set_enable(port: Port, high: bool) -> int:
    """The enable line follows at once, and not at an edge."""
    port.level = high
    one, no_start, layout = np.int32(1), np.uint32(0), np.uint32(_BY_CHANNEL)
    arguments = (port.enable_task, one, no_start, port.timeout, layout, port.level_at, port.done_at, 0)
    return call(port.write_line, arguments)


@inlined
def reset_watchdog(port: Port) -> int:
    return call(port.control_watchdog, (port.watchdog_task, np.int32(_RESET_TIMER)))
