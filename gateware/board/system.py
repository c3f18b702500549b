"""The whole design but for the vendor's primitives: address decoding, controller, emulator and routing."""

# Amaranth has no type annotations, and what pyright infers of it is wrong.
# pyright: reportAttributeAccessIssue=false, reportGeneralTypeIssues=false, reportOperatorIssue=false
# pyright: reportInvalidTypeForm=false, reportIndexIssue=false, reportArgumentType=false, reportCallIssue=false

import zlib
from pathlib import Path
from typing import Any

from amaranth import Cat, Module, Mux, Signal, signed
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from ..bus import ACK_CLOCKS, RegisterFile, SystemBus
from ..core.formats import CODE_BITS, Build
from ..core.rtl import Core
from ..emulator.rtl import Emulator
from ..fingerprint import fingerprint
from ..primitives import any_of, delayed
from ..registers import BASE, REGION_BYTES
from .registers import BOARD, HOUSEKEEPING, Route


def build_hash(states: int, emulator: bool) -> int:
    """What the register `build` reads. It tells images apart; whether the host can drive one is up to `layout`."""
    design = fingerprint(Path(__file__).with_name("top.py"))
    return zlib.crc32(f"{design} {Build(states).states} {emulator}".encode())


class System(wiring.Component):
    """Words are two's complement, and inputs synchronous. The routing adds no clock to any path.

    `sync_in` is the reference of a controller, or the sync of a plant; `sync_out` is the other way round.
    """

    bus: In(SystemBus)
    adc: In(signed(CODE_BITS)).array(2)
    sync_in: In(1)
    enable_in: In(1)
    dac: Out(signed(CODE_BITS)).array(2)
    sync_out: Out(1)
    enable_out: Out(1)
    drive_out: Out(1)

    def __init__(self, states: int = 4, emulator: bool = True) -> None:
        self.build, self._states, self._emulator = build_hash(states, emulator), states, emulator
        super().__init__()

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        m.submodules.core = core = Core(self._states, self.build)
        m.submodules.registers = file = RegisterFile(BOARD)
        m.d.comb += file["has_emulator"].eq(self._emulator)
        m.d.comb += file.guarded["busy"].eq((core.mode != 0) | (not self._emulator))
        m.d.comb += [Cat(core.adc).eq(Cat(self.adc)), core.reference.eq(self.sync_in), Cat(self.dac).eq(Cat(core.dac))]
        m.d.comb += [self.sync_out.eq(core.sync), self.enable_out.eq(core.enable), self.drive_out.eq(core.drive)]
        buses = [core.bus, file.bus]
        if self._emulator:
            m.submodules.emulator = emulator = Emulator()
            buses.append(emulator.bus)
            self._route(m, file["route"], core, emulator)
        self._decode(m, buses)
        return m

    def _route(self, m: Module, route: Signal, core: Any, emulator: Emulator) -> None:
        held, half_duty = Signal(2 * CODE_BITS), Signal()
        m.d.sync += [held.eq(Cat(self.dac)), half_duty.eq(~half_duty)]
        m.d.comb += [Cat(emulator.force).eq(Cat(self.adc)), emulator.sync.eq(self.sync_in)]
        m.d.comb += emulator.enable.eq(self.enable_in)
        with m.If(route != Route.CONTROLLER):  # half duty is the parked drive
            m.d.comb += [
                Cat(self.dac).eq(held),
                self.sync_out.eq(0),
                self.enable_out.eq(0),
                self.drive_out.eq(half_duty),
            ]
        with m.If(route & Route.SELF_TEST):
            m.d.comb += [Cat(core.adc).eq(Cat(emulator.detector)), core.reference.eq(emulator.reference)]
            m.d.comb += [Cat(emulator.force).eq(Cat(core.dac)), emulator.sync.eq(core.sync)]
            m.d.comb += emulator.enable.eq(core.enable)
        with m.If(route & Route.PLANT):
            m.d.comb += [Cat(self.dac).eq(Cat(emulator.detector)), self.sync_out.eq(emulator.reference)]

    def _decode(self, m: Module, buses: list[Any]) -> None:
        """Every address is acknowledged. Outside our region writes do nothing, and only one word reads other than 0."""
        bus = self.bus
        inside = bus.addr[REGION_BYTES.bit_length() - 1 :] == BASE // REGION_BYTES
        for block in buses:
            m.d.comb += [block.addr.eq(bus.addr), block.wdata.eq(bus.wdata)]
            m.d.comb += [block.wen.eq(bus.wen & inside), block.ren.eq(bus.ren & inside)]
        outside = delayed(m, bus.addr[2:] == HOUSEKEEPING // 4)
        m.d.comb += bus.rdata.eq(Mux(delayed(m, inside), any_of([block.rdata for block in buses]), outside))
        m.d.comb += bus.ack.eq(delayed(m, bus.wen | bus.ren, ACK_CLOCKS))
