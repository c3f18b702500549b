"""The phase of the modulation: its accumulator, its lock to a reference, and the lines that carry it out."""

# Amaranth has no type annotations, and what pyright infers of it is wrong.
# pyright: reportAttributeAccessIssue=false, reportGeneralTypeIssues=false, reportOperatorIssue=false

from typing import Any

from amaranth import Cat, Elaboratable, Module, Mux, Signal, signed

from ..bus import RegisterFile
from ..primitives import clip, delayed, wire
from . import formats as f
from .beat import Beat
from .formats import Table
from .store import Store


class Oscillator(Elaboratable):
    """The phase grows on every clock, at a rate that changes only at a tick. It rests at 0 while the core is idle.

    Attributes:
        tuned: in; the bank whose rate it takes.
        enable: in; play the live table's drive, not the parked level.
        passed_zero: at a tick, whether the phase has wrapped since the one before.
    """

    def __init__(self, registers: RegisterFile, beat: Beat, store: Store, reference: Any) -> None:
        self._registers, self._beat, self._store, self._reference = registers, beat, store, reference
        self.tuned, self.enable = Signal(2), Signal()
        self.passed_zero, self.sync, self.drive, self.duty = Signal(), Signal(), Signal(), Signal(f.DRIVE_BITS)

    def elaborate(self, platform: Any) -> Module:
        m, r, beat, rates = Module(), self._registers, self._beat, self._store.rates
        phase, rate, was_late = Signal(f.PHASE_BITS, init=f.PHASE_ORIGIN), Signal(f.PHASE_BITS), Signal()
        later = wire(m, Mux(r["live"] == Table.NONE, f.PHASE_ORIGIN, (phase + rate)[: f.PHASE_BITS]))
        angle = wire(m, (phase[-f.ANGLE_BITS :] + r["phase_trim"])[: f.ANGLE_BITS])
        steered = delayed(m, Mux(self.tuned == Table.B, rates[Table.B], rates[Table.A]) - self._lock(m, angle))
        with m.If(beat.valid):
            m.d.sync += phase.eq(later)
        with m.If(beat.tick):
            m.d.sync += [rate.eq(steered), beat.phase.eq(later[-len(beat.phase) :]), was_late.eq(phase[-1])]
        m.d.comb += self.passed_zero.eq(was_late & ~phase[-1])

        # A first-order sigma-delta modulator: the carry out of a running sum of the duty.
        played, residue = delayed(m, angle[-f.BIN_BITS :]), Signal(f.DRIVE_BITS)
        m.d.comb += self._store.drive.look_up(r["live"], played)
        m.d.comb += self.duty.eq(Mux(self.enable & delayed(m, self.enable, 2), self._store.drive.value, r["parked"]))
        m.d.sync += [self.sync.eq(~played[-1]), Cat(residue, self.drive).eq(residue + self.duty)]
        return m

    def _lock(self, m: Module, angle: Any) -> Any:
        """A proportional and integral loop on the phase at the reference's rising edges. Returns the rate's excess."""
        r, beat = self._registers, self._beat
        before, caught, caught_angle, edge_seen = Signal(), Signal(), Signal.like(angle), Signal()
        following, rising = r["follow"] & (r["live"] != Table.NONE), self._reference & ~before
        with m.If(beat.valid):
            m.d.sync += before.eq(self._reference)
            with m.If(rising):
                m.d.sync += [caught.eq(1), caught_angle.eq(angle)]
        with m.If(beat.tick):
            m.d.sync += [caught.eq(0), edge_seen.eq(following & (caught | rising))]
            with m.If(following & (caught | rising)):
                m.d.sync += r["phase_error"].eq(Mux(rising, angle, caught_angle))

        # The error is worked on during the next sample, and takes effect at its end.
        proportional, integral = Signal(signed(f.PHASE_BITS)), Signal(signed(len(r["lock_pull"]) + 1))
        error = delayed(m, r["phase_error"].shift_left(f.PHASE_BITS - f.ANGLE_BITS) >> r["lock_shift"])
        summed = delayed(m, integral + error.shift_right(f.INTEGRAL_SHIFT))
        pulled = delayed(m, clip(summed, delayed(m, -r["lock_pull"]), r["lock_pull"]))
        good = delayed(m, delayed(m, abs(r["phase_error"])) <= r["lock_tolerance"])
        good_edges = Signal(range(f.LOCK_EDGES + 1))  # its top bit is the lock
        silence = Signal.like(r["lock_timeout"])
        timed_out = delayed(m, silence >= r["lock_timeout"])
        with m.If(beat.tick):
            with m.If(~following):
                m.d.sync += [signal.eq(0) for signal in (proportional, integral, good_edges, silence)]
            with m.Elif(edge_seen):
                m.d.sync += [proportional.eq(error), integral.eq(pulled), silence.eq(0)]
                m.d.sync += good_edges.eq(Mux(good, good_edges + ~good_edges[-1], 0))
            with m.Elif(timed_out):
                m.d.sync += [proportional.eq(0), good_edges.eq(0)]
            with m.Else():
                m.d.sync += silence.eq(silence + 1)
        m.d.comb += r["locked"].eq(~r["follow"] | good_edges[-1])
        return delayed(m, proportional + integral)
