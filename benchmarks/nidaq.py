"""Our cost for each sample on an NI card, against the best loop through nidaqmx's stream readers and writers.

Both call the same functions, which return at once, in place of the driver's: its own time is left aside. Those
that we call still give recorded photocurrents and count the edges, so that the loop really entangles. The streams'
loop only reads, writes and waits, and computes nothing; ours includes the filter, the regulator, the interlock, the
moments, the drive and the watchdog. Each turn is stamped in the wait, by the processor's cycle counter.

    python benchmarks/nidaq.py
"""

import ctypes
import time
from typing import Any

import numpy as np
from llvmlite import ir
from numba import float64, int32, intp, types, uint32
from numba.extending import intrinsic

from levitangle.controller import design, load_lab
from levitangle.controller.compiled import Array
from levitangle.hardware import Supervisor
from levitangle.hardware.nidaq import loop, private
from levitangle.hardware.nidaq.native import address_of, array_at, c_function, new_record, record_at
from levitangle.hardware.nidaq.port import PORT, new_port
from levitangle.sim.bench import Setup
from levitangle.sim.nidaq_bench import virtual_rig
from levitangle.sim.virtual_card import virtual_cards

TURNS, ROUNDS = 32_000, 7
TAPE = np.dtype([(name, "i8") for name in ("turn", "first_edge", "readings", "stamps", "port")])


@intrinsic
def cycles(typing_context: Any) -> Any:
    def generate(context: Any, builder: Any, *_: Any) -> Any:
        prototype = ir.FunctionType(ir.IntType(64), [])
        return builder.call(builder.module.declare_intrinsic("llvm.readcyclecounter", fnty=prototype), [])

    return types.int64(), generate


@c_function(intp, float64, intp)
def wait(handle: int, timeout: float, late: int) -> int:
    tape = record_at(handle, TAPE)
    array_at(tape.stamps, (TURNS,), np.int64)[tape.turn] = cycles()
    tape.turn += 1
    record_at(tape.port, PORT).stop = tape.turn == TURNS
    return 0


@c_function(intp, int32, float64, uint32, intp, uint32, intp, intp)
def read(handle: int, samples: int, timeout: float, layout: int, data: int, room: int, done: int, _: int) -> int:
    tape = record_at(handle, TAPE)
    for k in range(2):
        array_at(data, (2,), np.float64)[k] = array_at(tape.readings, (TURNS, 2), np.float64)[tape.turn - 1, k]
    return 0


@c_function(intp, float64, intp, intp)
def count(handle: int, timeout: float, value: int, _: int) -> int:
    tape = record_at(handle, TAPE)
    array_at(value, (1,), np.uint32)[0] = tape.first_edge + tape.turn
    return 0


@c_function()
def nothing() -> int:
    return 0


class Tape:
    """Stands in for every task, and gathers the time of each turn."""

    def __init__(self, readings: Array, first_edge: int) -> None:
        self.port, self.state, self._stamps = new_port(1.0), new_record(TAPE), np.ones(TURNS, np.int64)
        self.state.readings, self.state.stamps = readings.ctypes.data, self._stamps.ctypes.data
        self.state.port, self.state.first_edge, self.port.edge = address_of(self.port), first_edge, first_edge
        self.handle = self.port.input_task = self.port.edge_task = address_of(self.state)
        self.port.wait, self.port.read, self.port.read_counter = wait.address, read.address, count.address
        self.port.write = self.port.write_line = self.port.control_watchdog = nothing.address

    def turns(self) -> Array:
        """In cycles."""
        return np.diff(self._stamps).astype(float)


def ours() -> tuple[Any, Array]:
    """A function that replays recorded photocurrents through the kernel, from where they began; and those."""
    with virtual_rig() as (device, bench, _):
        lab = load_lab("slow-trap")
        device.load(tables := design(device.fit(lab)))
        bench.load(Setup(lab), tables)
        Supervisor(device).entangle()
        device.wait(0.1)
        guard, drives, state = device._guard, device._drives, device._loop
        assert guard is not None
        began = [np.copy(part) for part in (*guard, state.base)]
        readings = np.empty((TURNS, 2))
        for row in readings:
            device.wait(tables.sample_time)
            row[:] = device._worker._tasks.port.inputs[:2]

    def replay() -> Array:
        for part, saved in zip((*guard, state.base), began, strict=True):
            part[...] = saved
        tape = Tape(readings, int(state.edge))
        assert loop.run(tape.port, state, guard, drives, tuple(guard.estimate.tolist())) == 0
        assert state.enabled and not state.missed, "the replay must go on entangling"
        return tape.turns()

    return replay, readings


def streams(readings: Array) -> Array:
    """Preallocated arrays, no shape checks, no auto-start, and the wait through ctypes."""
    nidaqmx = private.package()
    from nidaqmx.stream_readers import AnalogMultiChannelReader
    from nidaqmx.stream_writers import AnalogMultiChannelWriter

    with virtual_cards() as rack, nidaqmx.Task() as inputs, nidaqmx.Task() as outputs:
        library, tape = rack.library, Tape(readings, 0)
        library.DAQmxReadAnalogF64, library.DAQmxWriteAnalogF64 = (
            type(library.DAQmxReadAnalogF64)(nothing.address) for _ in range(2)
        )
        reader = AnalogMultiChannelReader(inputs.in_stream)
        writer = AnalogMultiChannelWriter(outputs.out_stream, auto_start=False)
        reader.verify_array_shape = writer.verify_array_shape = False
        next_edge = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, ctypes.c_double, ctypes.c_void_p)(wait.address)
        take, give, volts, levels = reader.read_one_sample, writer.write_one_sample, np.zeros(2), np.zeros(3)
        for _ in range(TURNS):
            next_edge(tape.handle, 1.0, None)
            take(volts)
            give(levels)
    return tape.turns()


def main() -> None:
    replay, readings = ours()
    rounds: dict[str, list[Array]] = {"levitangle's kernel": [], "nidaqmx's streams": []}
    for _ in range(ROUNDS):
        rounds["levitangle's kernel"].append(replay())
        began = time.perf_counter()
        rounds["nidaqmx's streams"].append(streams(readings))
        microseconds = (time.perf_counter() - began) * 1e6 / rounds["nidaqmx's streams"][-1].sum()

    print(f"{'us for each sample':22}{'median':>10}{'99.9%':>10}   (the best of {ROUNDS} rounds of {TURNS:,})")
    best = {name: np.percentile(turns, (50, 99.9), axis=1).min(axis=1) * microseconds for name, turns in rounds.items()}
    for name, (median, tail) in best.items():
        print(f"{name:22}{median:10.3f}{tail:10.3f}")
    median, tail = best["nidaqmx's streams"] / best["levitangle's kernel"]
    print(f"{'ratio (target: 100)':22}{median:10.0f}{tail:10.0f}")


if __name__ == "__main__":
    main()
