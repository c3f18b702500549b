"""The interlock policy of `controller/interlock.py`, in logic."""

# Amaranth has no type annotations, and what pyright infers of it is wrong.
# pyright: reportAttributeAccessIssue=false, reportGeneralTypeIssues=false, reportOperatorIssue=false

from typing import Any

from amaranth import Cat, Elaboratable, Module, Mux, Signal

from ...controller.interlock import Cause
from ..bus import RegisterFile
from ..primitives import any_of, delayed, wire
from . import formats as f
from .beat import Beat
from .datapath import Datapath
from .formats import Table
from .recorder import Recorder


class Watch(Elaboratable):
    """`causes` are those to trip on at this tick.

    A window is judged a fixed number of samples after its end, so that the outcome does not depend on their length.
    Until then its sums stand still, and three registers in a row work out the verdict.
    """

    def __init__(self, registers: RegisterFile, beat: Beat, datapath: Datapath, recorder: Recorder) -> None:
        self._registers, self._beat, self._datapath, self._recorder = registers, beat, datapath, recorder
        self.causes = Signal(len(Cause))

    def elaborate(self, platform: Any) -> Module:
        m, r, beat = Module(), self._registers, self._beat
        position, verdict_in = Signal.like(r["limit_window"], init=1), Signal(range(f.VERDICT_STEPS + 1))
        ends = delayed(m, (position >= r["limit_window"]) & (position >= f.SHORTEST_WINDOW))
        m.d.comb += beat.sample[0].ends_window.eq(ends)
        with m.If(beat.tick):
            m.d.sync += position.eq(Mux(ends, 1, position + 1))
            m.d.sync += verdict_in.eq(Mux(ends, f.VERDICT_STEPS, verdict_in - verdict_in.any()))
        self._react(m, self._assess(m), delayed(m, verdict_in == 1))
        return m

    def _sum(self, m: Module, value: Any, clocks: range, result: Any = None) -> Any:
        """Of `value` in these clocks after each tick, over the last whole window."""
        result = Signal(f.WINDOW_BITS) if result is None else result
        total, last = Signal.like(result), clocks[-1]
        added = wire(m, total + value)
        with m.If(self._beat.after[last] & self._beat.sample[last].ends_window):
            m.d.sync += [result.eq(added), total.eq(0)]
        with m.Elif(self._beat.during(clocks)):
            m.d.sync += total.eq(added)
        return result

    def _assess(self, m: Module) -> Any:
        r, datapath, at = self._registers, self._datapath, self._datapath.estimate_clock
        over_range = self._sum(m, any_of([i.railed for i in datapath.inputs]), range(1, 2))
        saturated = self._sum(m, delayed(m, any_of([o.clipped for o in datapath.outputs])), range(at + 2, at + 3))
        overflowed = self._sum(m, delayed(m, datapath.overflowed), range(at + 1, at + 2))
        (squares, powers, *_), at = self._recorder.moments.products, self._recorder.product_clock
        energy = self._sum(m, squares, range(at, at + 4), r["energy"])
        power = [self._sum(m, powers, range(at + k, at + k + 1), r[f"power_{k + 1}"]) for k in (0, 1)]
        findings = {
            Cause.OVER_RANGE: over_range > r["limit_over_range"],
            Cause.SATURATION: saturated > r["limit_saturated"],
            Cause.OVERFLOW: overflowed.any(),
            Cause.DEAD_1: power[0] < r["limit_dead_1"],
            Cause.DEAD_2: power[1] < r["limit_dead_2"],
            Cause.NOISY_1: power[0] > r["limit_noisy_1"],
            Cause.NOISY_2: power[1] > r["limit_noisy_2"],
            Cause.HOT: energy > r["limit_hot"],
        }
        return delayed(m, Cat(findings[cause] for cause in sorted(findings)))

    def _react(self, m: Module, findings: Any, judging: Any) -> None:
        r, energy, live = self._registers, self._registers["energy"], self._registers["live"]
        calm, growth, peak = Signal.like(r["limit_settle"]), Signal.like(r["limit_runaway"]), Signal.like(energy)
        cold, record = delayed(m, energy <= r["limit_cold"]), delayed(m, energy > peak)

        def raised(count: Any, by: int, limit: Any) -> Any:
            more = delayed(m, count + by)
            return delayed(m, Mux(more < limit, more, limit)[: len(count)])

        is_calm, watching = (live != Table.NONE) & cold & (findings == 0), (live == Table.COOLING) & ~cold
        next_calm = delayed(m, Mux(is_calm, raised(calm, 1, r["limit_settle"]), 0))
        lowered = (growth - growth.any())[: len(growth)]
        next_growth = delayed(m, Mux(watching, Mux(record, raised(growth, 2, r["limit_runaway"]), lowered), 0))
        runaway = (live == Table.COOLING) & (next_growth >= r["limit_runaway"])
        verdict = Mux(live >= Table.A, findings, Mux(runaway, int(Cause.RUNAWAY), 0))
        m.d.sync += self.causes.eq(Mux(judging, verdict & ~r["ignored"], 0))
        with m.If(self._beat.tick & judging):
            m.d.sync += [calm.eq(next_calm), growth.eq(next_growth)]
            m.d.sync += [r["findings"].eq(findings), r["ready"].eq(next_calm >= r["limit_settle"])]
            with m.If(~watching | record | (growth == 0)):
                m.d.sync += peak.eq(energy)
