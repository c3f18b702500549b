"""The clocks, from the ADC's, and the reset. The PLL's settings are those of Red Pitaya's own design."""

# Amaranth has no type annotations, and what pyright infers of it is wrong.
# pyright: reportAttributeAccessIssue=false, reportGeneralTypeIssues=false, reportOperatorIssue=false
# pyright: reportArgumentType=false, reportCallIssue=false

from typing import Any, NamedTuple

from amaranth import ClockDomain, ClockSignal, Instance, Module, Mux, ResetSignal, Signal

from ..core.formats import CLOCK_NS

RELOCK_CLOCKS = 1 << 17  # without lock, after which the PLL is reset: 1 ms, ten times what it needs to lock
_RESET_CLOCKS = 64


class Clocks(NamedTuple):
    dac_write: Signal  # 250 MHz
    dac_clock: Signal  # the same, 45 degrees earlier
    dac_reset: Signal  # a register of its own, since it has only half a clock to reach the DAC's pins
    locked: Signal  # straight from the PLL, so it falls even if the clocks stop


def make_clocks(m: Module, positive: Signal, negative: Signal) -> Clocks:
    """Also makes the domain `sync`, which is in reset unless the PLL is locked."""
    m.domains += [ClockDomain("sync"), *(ClockDomain(name, reset_less=True) for name in ("incoming", "start_up"))]
    clocks = Clocks(Signal(name="write_clock"), Signal(name="shifted_clock"), Signal(init=1), Signal(name="locked"))
    incoming, feedback, restart, outputs = Signal(), Signal(), Signal(), Signal(3)
    m.submodules += Instance("IBUFDS", i_I=positive, i_IB=negative, o_O=incoming)
    m.submodules.pll = Instance(
        "PLLE2_BASE",
        p_CLKIN1_PERIOD=CLOCK_NS,
        p_REF_JITTER1=0.01,
        p_CLKFBOUT_MULT=8,
        p_CLKOUT0_DIVIDE=8,
        p_CLKOUT1_DIVIDE=4,
        p_CLKOUT2_DIVIDE=4,
        p_CLKOUT2_PHASE=-45.0,
        i_CLKIN1=incoming,
        i_CLKFBIN=feedback,
        i_RST=restart,
        i_PWRDWN=0,
        o_CLKFBOUT=feedback,
        o_LOCKED=clocks.locked,
        **{f"o_CLKOUT{k}": output for k, output in enumerate(outputs)},
    )
    buffered = (ClockSignal("incoming"), ClockSignal(), clocks.dac_write, clocks.dac_clock)
    m.submodules += [Instance("BUFG", i_I=a, o_O=b) for a, b in zip((incoming, *outputs), buffered, strict=True)]

    # A PLL that has lost its lock needs a reset. Without its clock the processor would hang on its next access.
    unlocked, relocked = Signal(range(RELOCK_CLOCKS)), synchronised(m, clocks.locked, "incoming")
    m.d.incoming += [unlocked.eq(Mux(relocked, 0, unlocked + 1)), restart.eq(unlocked[3:].all())]

    waited, resetting = Signal(range(_RESET_CLOCKS + 1)), Signal(init=1)
    m.d.start_up += [
        waited.eq(Mux(synchronised(m, clocks.locked, "start_up"), waited + ~waited[-1], 0)),
        resetting.eq(~waited[-1]),
        clocks.dac_reset.eq(resetting),
    ]
    m.d.comb += [ClockSignal("start_up").eq(ClockSignal()), ResetSignal().eq(resetting)]
    return clocks


def synchronised(m: Module, line: Any, domain: str = "sync") -> Any:
    """An asynchronous line, two clocks later. ASYNC_REG has Vivado keep the two registers side by side."""
    stages = Signal(2, name="synchroniser", reset_less=True, attrs={"ASYNC_REG": "TRUE"})
    m.d[domain] += stages.eq(stages << 1 | line)
    return stages[-1]
