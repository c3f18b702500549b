"""An estimate of a netlist's longest paths from one clock edge to the next. Times are in ns.

Nothing is placed or routed. Cells take slow-corner Zynq-7000 delays, and every net that leaves its slice takes a
flat allowance, which grows with a large fan-out. So this can show that a design is too slow, but only Vivado can
show that it is fast enough. Paths to and from pins are left out.
"""

import math
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

from ...controller.errors import LevitangleError
from .synthesis import NET, Netlist

_FREE_FANOUT, _PER_DOUBLING = 32, 0.15
_LUT, _FLIP_FLOP_OUT, _FLIP_FLOP_SETUP, _CONTROL_SETUP = 0.124, 0.52, 0.11, 0.53
_BLOCK_RAM_OUT, _BLOCK_RAM_SETUP = 2.45, 0.74
_LUT_RAM_OUT, _LUT_RAM_SETUP = 1.63, 0.73
_PRE_ADDER = 1.7
_PROCESSOR_OUT, _PROCESSOR_SETUP = 1.5, 1.1
_CLOCKING = ("BUFG", "IBUF", "IBUFDS", "OBUF", "PLLE2_BASE", "PLLE2_ADV")

Cell: TypeAlias = dict[str, Any]
Pin: TypeAlias = tuple[str, int]  # a port, and a bit of it
EDGE: Pin = ("clock", 0)
Arc: TypeAlias = tuple[Pin, Pin, float]  # from EDGE it is a clock-to-output delay, and to EDGE a set-up time


class TimingPath(NamedTuple):
    """A path, from the signal that a register drives to the signal that the next one drives."""

    delay: float
    start: str
    end: str
    cells: tuple[str, ...]

    def __str__(self) -> str:
        return f"{self.delay:.2f} ns  {self.start} -> {self.end}  ({' '.join(self.cells)})"


def longest_paths(netlist: Netlist, count: int = 10) -> list[TimingPath]:
    """The slowest path into each of the `count` slowest registers, slowest first."""
    graph = _Graph(netlist.module)
    worst: dict[str, TimingPath] = {}
    for cell, pin, setup in graph.ends:
        if arrival := graph.at_pin(cell, pin):
            path = TimingPath(arrival.delay + setup, arrival.start, graph.label(cell), (*arrival.cells, cell["type"]))
            worst[path.end] = max(path, worst.get(path.end, path))
    return sorted(worst.values(), reverse=True)[:count]


class _Graph:
    """Arrival times on the nets, found on demand."""

    def __init__(self, module: dict[str, Any]) -> None:
        self.ends: list[tuple[Cell, Pin, float]] = []
        self._sources: dict[int, list[tuple[Cell, Pin, float]]] = {}
        self._arrivals: dict[int, TimingPath | None] = {}
        self._fanout = Counter(_net(cell, pin) for cell in module["cells"].values() for pin in _pins(cell, "input"))
        names = sorted(
            module["netnames"].items(), key=lambda item: (item[1]["hide_name"], "$" in item[0], len(item[0]))
        )
        self._names = {net: name for name, wire in reversed(names) for net in wire["bits"] if not wire["hide_name"]}
        for cell in module["cells"].values():
            for source, sink, delay in _arcs(cell):
                if sink == EDGE:
                    self.ends.append((cell, source, delay))
                else:
                    self._sources.setdefault(_net(cell, sink), []).append((cell, source, delay))

    def label(self, cell: Cell) -> str:
        """The name of a signal that `cell` drives, or failing that one that it reads."""
        nets = (_net(cell, pin) for direction in ("output", "input") for pin in _pins(cell, direction))
        return next((self._names[net] for net in nets if isinstance(net, int) and net in self._names), cell["type"])

    def at_pin(self, cell: Cell, pin: Pin) -> TimingPath | None:
        """The latest arrival at an input of `cell`; None if no register drives it."""
        if pin == EDGE:
            return TimingPath(0.0, self.label(cell), "", ())
        net = _net(cell, pin)
        if net not in self._arrivals:
            self._arrivals[net] = None
            paths = [
                TimingPath(path.delay + delay, path.start, "", (*path.cells, driver["type"]))
                for driver, source, delay in self._sources.get(net, ())
                if (path := self.at_pin(driver, source))
            ]
            self._arrivals[net] = max(paths, default=None)
        path = self._arrivals[net]
        return path and path._replace(delay=path.delay + self._routing(path.cells[-1], net, cell["type"], pin[0]))

    def _routing(self, driver: str, net: int, sink: str, port: str) -> float:
        if port in ("PCIN", "ACIN", "BCIN"):
            return 0.055
        logic, alone = driver.startswith(("LUT", "INV", "MUXF", "CARRY")), self._fanout[net] == 1
        within_slice = (
            (sink == driver == "CARRY4" and port == "CI")
            or (sink == "CARRY4" and port == "S" and driver.startswith(("LUT", "INV")))
            or (sink.startswith("MUXF") and port != "S" and logic)
            or (sink.startswith("FD") and port == "D" and logic and alone)
        )
        return 0.0 if within_slice else NET + _PER_DOUBLING * math.log2(max(1, self._fanout[net] / _FREE_FANOUT))


def _net(cell: Cell, pin: Pin) -> int:
    return cell["connections"][pin[0]][pin[1]]


def _pins(cell: Cell, direction: str) -> list[Pin]:
    """The cell's pins of one direction, apart from its clocks."""
    return [
        (port, bit)
        for port, nets in cell["connections"].items()
        if cell["port_directions"][port] == direction
        and "CLK" not in port
        and (port != "C" or cell["type"] == "DSP48E1")
        for bit in range(len(nets))
    ]


def _arcs(cell: Cell) -> Iterator[Arc]:
    kind, inputs, outputs = cell["type"], _pins(cell, "input"), _pins(cell, "output")
    if kind.startswith(("LUT", "INV", "MUXF")):
        delay = {"MUXF7": 0.3, "MUXF8": 0.28}.get(kind, _LUT)
        yield from ((pin, outputs[0], delay) for pin in inputs)
    elif kind == "CARRY4":
        for source in inputs:
            to_carry, to_sum = {"CI": (0.117, 0.34), "CYINIT": (0.6, 0.64)}.get(source[0], (0.55, 0.64))
            yield from ((source, pin, to_sum if pin[0] == "O" else to_carry) for pin in outputs if pin[1] >= source[1])
    elif kind.startswith("FD"):
        yield EDGE, outputs[0], _FLIP_FLOP_OUT
        yield from ((pin, EDGE, _FLIP_FLOP_SETUP if pin[0] == "D" else _CONTROL_SETUP) for pin in inputs)
    elif kind == "DSP48E1":
        yield from _multiplier(cell, inputs, outputs)
    elif kind.startswith("RAMB"):
        yield from _registered(inputs, outputs, _BLOCK_RAM_SETUP, _BLOCK_RAM_OUT)
    elif kind.startswith(("RAM", "SRL")):
        yield from _registered(inputs, outputs, _LUT_RAM_SETUP, _LUT_RAM_OUT)
        for pin in outputs:
            address = {"DPO": "DPRA"}.get(pin[0], f"ADDR{pin[0][2]}" if pin[0].startswith("DO") else "A")
            deep = 0.3 * kind.startswith(("RAM128", "RAM256"))
            yield from ((source, pin, _LUT + deep) for source in inputs if source[0].startswith(address))
    elif kind == "PS7":
        yield from _registered(inputs, outputs, _PROCESSOR_SETUP, _PROCESSOR_OUT)
    elif kind == "ODDR":
        yield from _registered(inputs, [], 0.84, 0.0)
    elif kind not in _CLOCKING:
        raise LevitangleError(f"the path estimate has no delays for a {kind}; add them to gateware/tools/timing.py")


def _registered(inputs: list[Pin], outputs: list[Pin], setup: float, out: float) -> Iterator[Arc]:
    yield from ((pin, EDGE, setup) for pin in inputs)
    yield from ((EDGE, pin, out) for pin in outputs)


def _multiplier(cell: Cell, inputs: list[Pin], outputs: list[Pin]) -> Iterator[Arc]:
    """A DSP48E1: each input is timed to the first register that is in use, or else through to P."""
    parameters = cell["parameters"]

    def has(register: str) -> bool:
        return "1" in str(parameters.get(f"{register}REG", 1))

    pre_adder = str(parameters.get("USE_DPORT")).startswith("TRUE")
    sums = [pin for pin in outputs if pin[0] not in ("ACOUT", "BCOUT")]
    yield from ((EDGE, pin, 0.7) for pin in outputs if pin not in sums)
    from_operand = 2.5 if has("M") else 4.21 + _PRE_ADDER * (pre_adder and not has("AD"))
    yield from ((EDGE, pin, 0.48 if has("P") else from_operand) for pin in sums)
    for pin in inputs:
        port = pin[0].removesuffix("CIN") if pin[0] != "PCIN" else "PCIN"
        if isinstance(_net(cell, pin), str):  # a constant
            continue
        if port.startswith(("CE", "RST")):
            yield pin, EDGE, 0.6
        elif port in ("A", "B", "C", "D", "OPMODE", "ALUMODE", "INMODE") and has(port):
            yield pin, EDGE, 0.45
        elif port in ("A", "D") and pre_adder and has("AD"):
            yield pin, EDGE, _PRE_ADDER
        else:
            multiplied = port in ("A", "B", "D", "INMODE")
            extra = _PRE_ADDER * (pre_adder and multiplied and port != "B")
            setup, through = (
                (3.72, 4.04) if multiplied else {"PCIN": (1.4, 1.71), "C": (1.7, 2.02)}.get(port, (2.3, 2.6))
            )
            if multiplied and has("M"):
                yield pin, EDGE, 1.93 + extra
            elif has("P"):
                yield pin, EDGE, setup + extra
            else:
                yield from ((pin, out, through + extra) for out in sums)
