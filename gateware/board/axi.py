"""From the processor's AXI3 port to the system bus."""

# Amaranth has no type annotations, and what pyright infers of it is wrong.
# pyright: reportAttributeAccessIssue=false, reportGeneralTypeIssues=false, reportOperatorIssue=false
# pyright: reportInvalidTypeForm=false, reportIndexIssue=false, reportArgumentType=false, reportCallIssue=false

from typing import Any

from amaranth import Cat, Const, Module, Mux, Signal
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from ..bus import SystemBus

OKAY, SLAVE_ERROR = 0, 2
FIXED, INCREMENTING, WRAPPING = range(3)
_ID_BITS = 12


def _channel(**fields: int) -> wiring.Signature:
    return wiring.Signature({"valid": Out(1), "ready": In(1)} | {name: Out(bits) for name, bits in fields.items()})


_ADDRESS = _channel(id=_ID_BITS, addr=32, len=4, size=2, burst=2)
# As the processor sees it. Channel and field, joined in capitals, are the name of the PS7's port.
Axi = wiring.Signature(
    {
        "aw": Out(_ADDRESS),
        "w": Out(_channel(data=32, strb=4)),
        "b": In(_channel(id=_ID_BITS, resp=2)),
        "ar": Out(_ADDRESS),
        "r": In(_channel(id=_ID_BITS, data=32, resp=2, last=1)),
    }
)


class AxiBridge(wiring.Component):
    """Serves one burst of any kind at a time, with reads and writes taking turns. No output follows an input at once.

    A narrow read gets the whole word. A write of part of a word is dropped, and answered with an error.
    """

    axi: In(Axi)
    bus: Out(SystemBus)

    def elaborate(self, platform: Any) -> Module:
        m, axi, bus = Module(), self.axi, self.bus
        identity, left, size, moving, partial = Signal(_ID_BITS), Signal(4), Signal(2), Signal(12), Signal()
        m.d.comb += [axi.b.id.eq(identity), axi.b.resp.eq(Mux(partial, SLAVE_ERROR, OKAY))]
        m.d.comb += [axi.r.id.eq(identity), axi.r.resp.eq(OKAY), axi.r.last.eq(left == 0)]
        m.d.sync += [bus.wen.eq(0), bus.ren.eq(0)]

        def offer(channel: Any) -> None:
            """`moving` marks the address bits that change within the burst, which never leaves its 4 KiB."""
            wrapping = Cat(Const(0b11, 2), channel.len) >> (2 - channel.size)[:2]
            m.d.comb += channel.ready.eq(1)
            m.d.sync += [identity.eq(channel.id), left.eq(channel.len), size.eq(channel.size), partial.eq(0)]
            m.d.sync += bus.addr.eq(channel.addr)
            m.d.sync += moving.eq(Mux(channel.burst == WRAPPING, wrapping, Mux(channel.burst == FIXED, 0, -1)))

        def next_beat() -> None:
            offset = bus.addr[: len(moving)]
            m.d.sync += [left.eq(left - 1), offset.eq((offset + (1 << size)) & moving | offset & ~moving)]

        with m.FSM():
            with m.State("start"):  # also while in reset, so that nothing is accepted then
                m.next = "offer a write"
            with m.State("offer a write"):
                offer(axi.aw)
                m.next = "offer a read"
                with m.If(axi.aw.valid):
                    m.next = "take data"
            with m.State("take data"):
                m.d.comb += axi.w.ready.eq(1)
                with m.If(axi.w.valid & axi.w.strb.all()):
                    m.d.sync += [bus.wdata.eq(axi.w.data), bus.wen.eq(1)]
                    m.next = "write"
                with m.Elif(axi.w.valid):
                    m.d.sync += partial.eq(partial | axi.w.strb.any())
                    m.next = "written"
            with m.State("write"), m.If(bus.ack):
                m.next = "written"
            with m.State("written"):
                next_beat()
                m.next = "take data"
                with m.If(left == 0):
                    m.next = "respond"
            with m.State("respond"):
                m.d.comb += axi.b.valid.eq(1)
                with m.If(axi.b.ready):
                    m.next = "offer a read"

            with m.State("offer a read"):
                offer(axi.ar)
                m.next = "offer a write"
                with m.If(axi.ar.valid):
                    m.d.sync += bus.ren.eq(1)
                    m.next = "read"
            with m.State("read"), m.If(bus.ack):
                m.d.sync += axi.r.data.eq(bus.rdata)
                m.next = "give data"
            with m.State("give data"):
                m.d.comb += axi.r.valid.eq(1)
                with m.If(axi.r.ready & axi.r.last):
                    m.next = "offer a write"
                with m.Elif(axi.r.ready):
                    next_beat()
                    m.d.sync += bus.ren.eq(1)
                    m.next = "read"
        return m
