"""What the core keeps for the host: moments by phase, and bursts of raw samples with their probe."""

# Amaranth has no type annotations, and what pyright infers of it is wrong.
# pyright: reportAttributeAccessIssue=false, reportGeneralTypeIssues=false, reportOperatorIssue=false

from typing import Any

from amaranth import Cat, Const, Elaboratable, Module, Mux, Signal, signed
from amaranth.lib.memory import Memory

from ..bus import RegisterFile
from ..moments import PRODUCT_CLOCKS, Moments
from ..primitives import delayed, saturate
from . import formats as f
from .beat import Beat
from .datapath import Datapath
from .registers import BURST_WINDOWS


class Recorder(Elaboratable):
    """`estimate` and `innovations` are the last step's. The moments' first products come at `product_clock`."""

    def __init__(self, build: f.Build, registers: RegisterFile, beat: Beat, datapath: Datapath) -> None:
        self._build, self._registers, self._beat, self._datapath = build, registers, beat, datapath
        self.estimate = [Signal.like(state) for state in datapath.states[:4]]
        self.innovations = [Signal.like(innovation) for innovation in datapath.innovations]
        one = Const(1, signed(2))
        wide = [*self.estimate, *self.innovations, one]
        narrow = [*(state.shift_right(f.NARROWING) for state in self.estimate), *self.innovations, one]
        self.moments = Moments([(wide[i], narrow[j]) for i, j in f.MOMENT_TERMS])
        self.product_clock = datapath.estimate_clock + PRODUCT_CLOCKS

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        self._moments(m)
        self._probe(m)
        self._burst(m)
        return m

    def _moments(self, m: Module) -> None:
        r, beat, datapath, at = self._registers, self._beat, self._datapath, self._datapath.estimate_clock
        m.submodules.moments = moments = self.moments
        window = r.windows["moments"]
        with m.If(beat.after[at]):
            kept, new = [*self.estimate, *self.innovations], [*datapath.states[:4], *datapath.innovations]
            m.d.sync += [a.eq(b) for a, b in zip(kept, new, strict=True)]
        m.d.comb += [
            moments.start.eq(beat.after[at]),
            moments.swap.eq(beat.sample[at].starts_moments),
            moments.bin.eq(beat.sample[at].bin[-len(moments.bin) :]),
            moments.read_index.eq(window.index),
            window.read_data.eq(moments.read_data),
            r["moments_done"].eq(beat.sample[at + PRODUCT_CLOCKS].moments_ticket),
        ]

        first, tables = Signal.like(r["samples"]), Signal.like(r["moments_tables"])
        with m.If(beat.tick):
            m.d.sync += tables.eq(tables | 1 << r["live"])
            with m.If(beat.sample[0].starts_moments):
                m.d.sync += [r["moments_first"].eq(first), r["moments_tables"].eq(tables)]
                m.d.sync += [first.eq(r["samples"]), tables.eq(1 << r["live"])]

    def _probe(self, m: Module) -> None:
        r, beat = self._registers, self._beat
        phase, left = Signal.like(r["probe_rate"]), Signal.like(r["probe_samples"])
        acting = delayed(m, left.any())
        with m.If(beat.tick):
            m.d.sync += [phase.eq(phase + r["probe_rate"]), left.eq(left - acting)]
            with m.If(beat.sample[0].starts_burst):
                m.d.sync += [phase.eq(0), left.eq(r["probe_samples"])]
                m.d.sync += [r["burst_first"].eq(r["samples"]), r["burst_phase"].eq(beat.phase)]
        for k, probe in enumerate(self._datapath.probe):
            m.d.sync += probe.eq(Mux(acting, Mux(phase[-1], -r[f"probe_{k + 1}"], r[f"probe_{k + 1}"]), 0))

    def _burst(self, m: Module) -> None:
        r, beat, datapath, depth = self._registers, self._beat, self._datapath, self._build.burst_samples
        at = self._build.latency_clocks
        sample, address = beat.sample[at], Signal(range(2 * depth), init=depth)
        with m.If(beat.after[at] & (address < depth)):
            m.d.sync += [address.eq(address + 1), r["burst_tables"].eq(r["burst_tables"] | 1 << sample.table)]
            with m.If(address == depth - 1):
                m.d.sync += r["burst_done"].eq(sample.burst_ticket)
        with m.If(beat.after[at - 1] & beat.sample[at - 1].starts_burst):
            m.d.sync += [address.eq(0), r["burst_tables"].eq(0)]

        fields = [
            Cat(delayed(m, saturate(source.reading, f.READING_BITS), at - 1), delayed(m, output.code))
            for source, output in zip(datapath.inputs, datapath.outputs, strict=True)
        ]
        row = Cat(*fields, sample.bin)
        m.submodules.burst = memory = Memory(shape=len(row), depth=depth, init=[])
        write, read, index = memory.write_port(), memory.read_port(), r.windows[BURST_WINDOWS[0]].index
        m.d.comb += [
            write.addr.eq(address),
            write.data.eq(row),
            write.en.eq(beat.after[at] & (address < depth)),
            read.addr.eq(index),
        ]
        answer = delayed(m, Mux(delayed(m, index < depth), read.data, 0))
        m.d.comb += [r.windows[name].read_data.eq(answer[32 * k :]) for k, name in enumerate(BURST_WINDOWS)]
