"""The top level for a STEMlab 125-14: processor, clocks and converters around `System`.

Everything, the processor's bus included, runs on one 125 MHz clock that is locked to the ADC's.
"""

# Amaranth has no type annotations, and what pyright infers of it is wrong.
# pyright: reportAttributeAccessIssue=false, reportGeneralTypeIssues=false, reportOperatorIssue=false
# pyright: reportInvalidTypeForm=false, reportIndexIssue=false, reportArgumentType=false, reportCallIssue=false

from typing import Any

from amaranth import Cat, ClockDomain, ClockSignal, Const, Instance, Module, ResetSignal, Signal
from amaranth.lib import wiring
from amaranth.lib.cdc import FFSynchronizer
from amaranth.lib.wiring import In, Out

from ..core.formats import CODE_BITS
from .axi import AxiBridge
from .pins import PORTS
from .system import System

NAME = "levitangle"
ZERO_VOLTS = 0x1FFF  # both converters' word for it; XOR with it turns their words to two's complement, and back
_RESET_CLOCKS = 64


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
        m.submodules.bridge = bridge = AxiBridge()
        wiring.connect(m, bridge.bus, system.bus)
        self._processor(m, bridge.axi)
        write_clock, dac_clock = self._clocks(m)

        adc_words = [Signal(CODE_BITS, init=ZERO_VOLTS, reset_less=True, name=f"adc_word_{k}") for k in "ab"]
        dac_words = [Signal(CODE_BITS, init=ZERO_VOLTS, name=f"dac_word_{k}") for k in "ab"]
        for k, name in enumerate(("adc_a", "adc_b")):
            m.d.sync += [adc_words[k].eq(pin(name)), dac_words[k].eq(system.dac[k] ^ ZERO_VOLTS)]
            m.d.comb += system.adc[k].eq(adc_words[k] ^ ZERO_VOLTS)
        m.d.comb += [pin("adc_stabiliser").eq(1), pin("adc_encode").eq(0b10)]

        # One bus carries both DACs' words: B while the clock is high, and A while it is low.
        for bit in range(CODE_BITS):
            b, a = dac_words[1][bit], dac_words[0][bit]
            _double_rate(m, pin("dac_data")[bit], ClockSignal(), b, a, first=ZERO_VOLTS >> bit & 1)
        _double_rate(m, pin("dac_select"), ClockSignal(), Const(1), Const(0), ResetSignal())
        _double_rate(m, pin("dac_reset"), ClockSignal(), ResetSignal(), ResetSignal(), first=1)
        _double_rate(m, pin("dac_write"), write_clock, Const(0), Const(1))
        _double_rate(m, pin("dac_clock"), dac_clock, Const(0), Const(1))

        for name in ("sync_in", "enable_in"):
            m.submodules[name + "_synchroniser"] = FFSynchronizer(pin(name), getattr(system, name))
        m.d.sync += [pin(name).eq(getattr(system, name)) for name in ("sync_out", "enable_out", "drive_out")]
        m.d.comb += pin("led").eq(0)  # a changing LED moves the DACs
        return m

    def _processor(self, m: Module, axi: Any) -> None:
        """Only the general-purpose master port is used; the boot loader has set up the rest."""
        ports = {
            f"{'o' if member.flow == In else 'i'}_MAXIGP0{''.join(path).upper()}": signal
            for path, member, signal in axi.signature.flatten(axi)
        }
        m.submodules.processor = Instance("PS7", a_DONT_TOUCH="true", i_MAXIGP0ACLK=ClockSignal(), **ports)

    def _clocks(self, m: Module) -> tuple[Signal, Signal]:
        """Make `sync`, in reset until the PLL has locked. Returns the DAC's two 250 MHz clocks."""
        incoming, feedback, locked = Signal(), Signal(), Signal()
        m.submodules += Instance("IBUFDS", i_I=self._pin("adc_clock_p"), i_IB=self._pin("adc_clock_n"), o_O=incoming)
        outputs, clocks = Signal(3), [Signal(name=f"{name}_clock") for name in ("logic", "write", "shifted")]
        m.submodules.pll = Instance(
            "PLLE2_BASE",
            p_CLKIN1_PERIOD=8.0,
            p_REF_JITTER1=0.01,
            p_CLKFBOUT_MULT=8,
            p_CLKOUT0_DIVIDE=8,
            p_CLKOUT1_DIVIDE=4,
            p_CLKOUT2_DIVIDE=4,
            p_CLKOUT2_PHASE=-45.0,
            i_CLKIN1=incoming,
            i_CLKFBIN=feedback,
            i_RST=0,
            i_PWRDWN=0,
            o_CLKFBOUT=feedback,
            o_LOCKED=locked,
            **{f"o_CLKOUT{k}": outputs[k] for k in range(3)},
        )
        m.submodules += [Instance("BUFG", i_I=outputs[k], o_O=clock) for k, clock in enumerate(clocks)]

        m.domains += [ClockDomain("sync"), ClockDomain("start_up", reset_less=True, local=True)]
        steady, waited, resetting = Signal(), Signal(range(_RESET_CLOCKS + 1)), Signal(init=1)
        m.submodules.lock_synchroniser = FFSynchronizer(locked, steady, o_domain="start_up")
        m.d.start_up += [waited.eq((waited + ~waited[-1]) & steady.replicate(len(waited))), resetting.eq(~waited[-1])]
        m.d.comb += [
            Cat(ClockSignal(), ClockSignal("start_up")).eq(clocks[0].replicate(2)),
            ResetSignal().eq(resetting),
        ]
        return clocks[1], clocks[2]


def _double_rate(m: Module, pin: Any, clock: Any, high: Any, low: Any, reset: Any = 0, first: int = 0) -> None:
    """The pin shows `high` while the clock is high, `low` while it is low, and `first` until the clock starts."""
    ports = {"o_Q": pin, "i_C": clock, "i_D1": high, "i_D2": low, "i_CE": 1, "i_R": reset, "i_S": 0}
    m.submodules += Instance("ODDR", p_INIT=Const(first, 1), **ports)
