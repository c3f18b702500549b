"""Which table is live. It changes only at a tick, and by one rule at a time, the trips first."""

# Amaranth has no type annotations, and what pyright infers of it is wrong.
# pyright: reportAttributeAccessIssue=false, reportGeneralTypeIssues=false, reportOperatorIssue=false

from typing import Any

from amaranth import Cat, Elaboratable, Module, Mux, Signal

from ...controller.interlock import Cause
from ..bus import RegisterFile
from ..primitives import any_of, delayed, wire
from .beat import Beat
from .formats import Table
from .oscillator import Oscillator
from .registers import CLEAR, FORCE, MODULATING, RUNNING, TABLE_SHIFT, TICKET_BITS
from .store import Store


class Sequencer(Elaboratable):
    def __init__(self, registers: RegisterFile, beat: Beat, store: Store, oscillator: Oscillator, causes: Any) -> None:
        self._registers, self._beat, self._store = registers, beat, store
        self._oscillator, self._causes = oscillator, causes

    def elaborate(self, platform: Any) -> Module:
        m, r, oscillator = Module(), self._registers, self._oscillator
        live, wanted = r["live"], r["wanted"]
        entangling, tuned, forced = live[1], Signal(2, init=Table.A), Signal()
        m.d.comb += [oscillator.tuned.eq(tuned), oscillator.enable.eq(entangling & r["locked"])]

        # A waiting command stops all writes before it is weighed, so what was sealed then is still sealed when it acts.
        waiting = wire(m, r["command"][:TICKET_BITS] != r["ticket"])
        waited = delayed(m, waiting)
        self._protect(m, waiting | waited)
        command, pending, accepted = delayed(m, r["command"]), delayed(m, waiting & waited), delayed(m, self._allowed())
        target = command[TABLE_SHIFT:][:2]

        causes = wire(m, self._causes | Mux(entangling & ~r["locked"], int(Cause.LOST_LOCK), 0))
        fallback = Mux((causes & int(Cause.RUNAWAY)).any() | (wanted == Table.NONE), Table.NONE, Table.COOLING)
        cold = delayed(m, entangling | forced | (r["ready"] & (live != Table.NONE)))
        with m.If(self._beat.tick):
            with m.If(causes.any()):
                m.d.sync += [r["cause"].eq(r["cause"] | causes), live.eq(fallback), wanted.eq(fallback)]
            with m.Elif(pending):
                m.d.sync += [r["ticket"].eq(command), r["refused"].eq(~accepted)]
                with m.If(command & CLEAR):
                    m.d.sync += r["cause"].eq(0)
                with m.If(accepted):
                    m.d.sync += [wanted.eq(target), forced.eq((command & FORCE).any())]
                    with m.If((target >= Table.A) & ~entangling):
                        m.d.sync += tuned.eq(target)
            with m.Elif(wanted < Table.A):
                m.d.sync += live.eq(wanted)
            with m.Elif(r["locked"] & cold & (oscillator.passed_zero | (live == Table.NONE))):
                m.d.sync += [live.eq(wanted), tuned.eq(wanted)]
            with m.Elif(live == Table.NONE):
                m.d.sync += live.eq(Table.COOLING)
        return m

    def _allowed(self) -> Any:
        r = self._registers
        target, kept = r["command"][TABLE_SHIFT:][:2], Mux(r["command"] & CLEAR, 0, r["cause"])
        forbidden = Mux(target == Table.COOLING, kept & int(Cause.RUNAWAY), kept).any()
        return (target == Table.NONE) | (~forbidden & r["sealed"].bit_select(target, 1) & r["sealed"][Table.COOLING])

    def _protect(self, m: Module, everything: Any) -> None:
        """A table is protected while it is live, wanted, still in the pipeline, or the fallback of one that is."""
        r, protected = self._registers, self._store.protected
        users = (r["live"], r["wanted"], self._beat.sample[1].table)
        m.d.sync += protected[Table.COOLING].eq(everything | Cat(users).any())
        for bank in (Table.A, Table.B):
            m.d.sync += protected[bank].eq(everything | any_of([user == bank for user in users]))
        m.d.comb += [
            r.guarded[RUNNING].eq(protected[Table.COOLING]),
            r.guarded[MODULATING].eq(protected[Table.A :].any()),
        ]
