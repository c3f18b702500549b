"""The core's rhythm. Every pipeline is timed from `tick`, the clock that shows a sample's last ADC word."""

# Amaranth has no type annotations, and what pyright infers of it is wrong.
# pyright: reportAttributeAccessIssue=false, reportGeneralTypeIssues=false, reportOperatorIssue=false

from typing import Any

from amaranth import Cat, Elaboratable, Module, Mux, Signal
from amaranth.lib import data

from ..bus import RegisterFile
from ..primitives import delayed
from . import formats as f
from .registers import TICKET_BITS

# What travels down the pipelines with a sample.
SAMPLE = data.StructLayout(
    {
        "table": 2,
        "bin": f.BIN_BITS,
        "index": f.HISTORY.bit_length() - 1,
        "ends_window": 1,
        "starts_moments": 1,
        "starts_burst": 1,
        "moments_ticket": TICKET_BITS,
        "burst_ticket": TICKET_BITS,
    }
)
_DEEPEST = 15


def half(point: int, odd: Any) -> Any:
    """The `point` low bits that round to the nearest, with ties up on even samples and down on odd ones."""
    return Cat(odd.replicate(point - 1), ~odd)


class Beat(Elaboratable):
    """`after[k]` is high k clocks after `tick`, and `sample[k]` then describes the sample that ended at that tick.

    `sample[0]` is the one being taken. While `valid` is low no ADC word counts, but the pipelines still drain.
    """

    def __init__(self, build: f.Build, registers: RegisterFile, valid: Any) -> None:
        self._build, self._registers, self.valid = build, registers, valid
        self.after = [Signal(name=f"after_{k}") for k in range(_DEEPEST)]
        self.sample: list[Any] = [Signal(SAMPLE, name=f"sample_{k}") for k in range(_DEEPEST)]
        self.tick, self.first = self.after[0], Signal(init=1)
        self.phase = Signal(32, init=f.PHASE_ORIGIN >> f.PHASE_BITS - 32)  # at the start of `sample[0]`

    def during(self, clocks: range) -> Any:
        return Cat(self.after[k] for k in clocks).any()

    def elaborate(self, platform: Any) -> Module:
        m, r, current = Module(), self._registers, self.sample[0]
        words, last = Signal.like(r["step_clocks"], init=2), Signal()  # the number of the next word, from 1
        m.d.comb += self.tick.eq(self.valid & last)
        with m.If(self.valid):
            m.d.sync += [
                words.eq(Mux(last, 2, words + 1)),
                last.eq(~last & (words >= r["step_clocks"]) & (words >= self._build.step_clocks)),
                self.first.eq(last),
            ]

        m.d.comb += [
            current.table.eq(r["live"]),
            current.bin.eq(self.phase[-f.BIN_BITS :]),
            current.index.eq(r["samples"]),
        ]
        for record in ("moments", "burst"):
            request, ticket = r[f"{record}_request"], f"{record}_ticket"
            m.d.comb += current[ticket].eq(delayed(m, request))
            m.d.comb += current[f"starts_{record}"].eq(delayed(m, request != self.sample[1][ticket]))
        with m.If(self.tick):
            m.d.sync += [self.sample[1].eq(current), r["samples"].eq(r["samples"] + 1)]
        m.d.sync += [self.after[k].eq(self.after[k - 1]) for k in range(1, _DEEPEST)]
        m.d.sync += [self.sample[k].eq(self.sample[k - 1]) for k in range(2, _DEEPEST)]
        return m
