"""The top level for a STEMlab 125-14: processor, clocks and converters around `System`.

Everything, the processor's bus included, runs on one 125 MHz clock that is locked to the ADC's.
"""

# Amaranth has no type annotations, and what pyright infers of it is wrong.
# pyright: reportAttributeAccessIssue=false, reportGeneralTypeIssues=false, reportOperatorIssue=false
# pyright: reportInvalidTypeForm=false, reportIndexIssue=false, reportArgumentType=false, reportCallIssue=false

from typing import Any

from amaranth import ClockSignal, Const, Instance, Module, Signal
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from ..core.formats import CODE_BITS
from ..primitives import delayed
from .axi import AxiBridge
from .clocking import make_clocks, synchronised
from .pins import PORTS
from .system import System

NAME = "levitangle"
ZERO_VOLTS = 0x1FFF  # both converters' word for it; XOR with it turns their words to two's complement, and back


class Top(wiring.Component):
    """Its ports are `pins.PORTS`."""

    def __init__(self, states: int = 4, emulator: bool = True) -> None:
        self.system = System(states, emulator)
        super().__init__({name: (In if p.is_input else Out)(len(p.pins.split())) for name, p in PORTS.items()})

    def _pin(self, name: str) -> Signal:
        return getattr(self, name)

    def elaborate(self, platform: Any) -> Module:
        m, pin = Module(), self._pin
        m.submodules.system = system = self.system
        self._processor(m)
        clocks = make_clocks(m, pin("adc_clock_p"), pin("adc_clock_n"))

        adc_words = [Signal(CODE_BITS, init=ZERO_VOLTS, reset_less=True, name=f"adc_word_{k}") for k in "ab"]
        dac_words = [Signal(CODE_BITS, init=ZERO_VOLTS, name=f"dac_word_{k}") for k in "ab"]
        for k, name in enumerate(("adc_a", "adc_b")):
            m.d.sync += [adc_words[k].eq(pin(name)), dac_words[k].eq(system.dac[k] ^ ZERO_VOLTS)]
            m.d.comb += system.adc[k].eq(adc_words[k] ^ ZERO_VOLTS)
        m.d.comb += [pin("adc_stabiliser").eq(1), pin("adc_encode").eq(0b10)]

        # One bus carries both DACs' words: B while the clock is high, and A while it is low. Unlike Red
        # Pitaya's design, the reset leaves the data alone, since a word of zeros is full scale.
        for bit in range(CODE_BITS):
            b, a = dac_words[1][bit], dac_words[0][bit]
            _double_rate(m, pin("dac_data")[bit], ClockSignal(), b, a, first=ZERO_VOLTS >> bit & 1)
        _double_rate(m, pin("dac_select"), ClockSignal(), Const(1), Const(0), clocks.dac_reset)
        _double_rate(m, pin("dac_reset"), ClockSignal(), clocks.dac_reset, clocks.dac_reset, first=1)
        _double_rate(m, pin("dac_write"), clocks.dac_write, Const(0), Const(1))
        _double_rate(m, pin("dac_clock"), clocks.dac_clock, Const(0), Const(1))

        m.d.comb += [getattr(system, name).eq(synchronised(m, pin(name))) for name in ("sync_in", "enable_in")]
        m.d.sync += [pin(name).eq(getattr(system, name)) for name in ("sync_out", "drive_out")]
        m.d.comb += pin("enable_out").eq(delayed(m, system.enable_out) & clocks.locked)  # no clock, no feedback
        m.d.comb += pin("led").eq(0)  # a changing LED moves the DACs
        return m

    def _processor(self, m: Module) -> None:
        """Only the two general-purpose master ports are used; the boot loader has set up the rest.

        The second reads as zeros. Red Pitaya's Linux expects a temperature sensor there, and would hang on silence.
        """
        m.submodules.bridge, m.submodules.spare_bridge = ours, spare = AxiBridge(), AxiBridge()
        wiring.connect(m, ours.bus, self.system.bus)
        m.d.sync += spare.bus.ack.eq(spare.bus.wen | spare.bus.ren)
        ports = {}
        for name, axi in (("MAXIGP0", ours.axi), ("MAXIGP1", spare.axi)):
            ports[f"i_{name}ACLK"] = ClockSignal()
            for path, member, signal in axi.signature.flatten(axi):
                ports[f"{'o' if member.flow == In else 'i'}_{name}{''.join(path).upper()}"] = signal
        m.submodules.processor = Instance("PS7", a_DONT_TOUCH="true", **ports)


def _double_rate(m: Module, pin: Any, clock: Any, high: Any, low: Any, reset: Any = 0, first: int = 0) -> None:
    """The pin shows `high` while the clock is high, `low` while it is low, and `first` until the clock starts."""
    ports = {"o_Q": pin, "i_C": clock, "i_D1": high, "i_D2": low, "i_CE": 1, "i_R": reset, "i_S": 0}
    m.submodules += Instance("ODDR", p_INIT=Const(first, 1), **ports)
