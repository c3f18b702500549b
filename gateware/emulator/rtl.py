"""The emulator's gateware. `formats.py` describes the machine, and `twin.py` is its exact twin."""

# Amaranth has no type annotations, and what pyright infers of it is wrong.
# pyright: reportAttributeAccessIssue=false, reportGeneralTypeIssues=false, reportOperatorIssue=false
# pyright: reportInvalidTypeForm=false, reportIndexIssue=false, reportArgumentType=false, reportCallIssue=false

from typing import Any

from amaranth import Cat, Module, Mux, Signal, signed
from amaranth.lib import memory, wiring
from amaranth.lib.wiring import In, Out

from ..bus import RegisterFile, SystemBus
from ..core.formats import CODE_BITS, HIGHEST_CODE
from ..primitives import delayed, saturate, select
from . import formats as f
from .dynamics import Dynamics
from .gaussian import Gaussian
from .registers import EMULATOR, KICKS, PEAKS, RUNNING
from .tally import Tally


class Emulator(wiring.Component):
    """A pair of particles between `force`, a controller's DAC words, and `detector`, its ADC words.

    The drive runs while `enable` is high, at the phase of `sync`. `reference` is the sync output of the emulated
    generator. Inputs must be synchronous, and outputs come from registers.
    """

    bus: In(SystemBus)
    force: In(signed(CODE_BITS)).array(2)
    sync: In(1)
    enable: In(1)
    detector: Out(signed(CODE_BITS)).array(2)
    reference: Out(1)

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        m.submodules.registers = file = RegisterFile(EMULATOR)
        wiring.connect(m, wiring.flipped(self.bus), file.bus)
        run, warm = file["run"], file["warm"]
        m.d.comb += file.guarded[RUNNING].eq(run)

        tick, waited, ticks = Signal(init=1), Signal.like(file["tick_clocks"], init=1), Signal(range(f.WARM_UP_TICKS))
        due = ~run | (waited >= file["tick_clocks"])
        m.d.sync += [tick.eq(due), waited.eq(Mux(due, 1, waited + 1))]
        with m.If(tick):
            m.d.sync += [ticks.eq(ticks + 1), warm.eq(warm | ticks.all())]

        noises = [Gaussian(stream) for stream in range(3)]
        for stream, noise in enumerate(noises):
            m.submodules[f"noise_{stream}"] = noise
            m.d.comb += [noise.run.eq(run), noise.tick.eq(tick), noise.seed.eq(file["seed"])]
        m.submodules.dynamics = dynamics = Dynamics()
        m.d.comb += [
            dynamics.run.eq(run),
            dynamics.tick.eq(tick),
            dynamics.slot.eq(ticks),
            dynamics.warm.eq(warm),
            dynamics.noise.eq(noises[2].value),
            dynamics.force.eq(self._delay_line(m, file, tick, ticks)),
            dynamics.lost.eq(file["lost"]),
            dynamics.kick.eq(Cat(file[name] for name in KICKS)),
            dynamics.kick_number.eq(file["kick_number"]),
        ]
        phase = self._drive(m, file, tick, dynamics)
        self._table(m, file, tick, dynamics)
        self._detectors(m, file, tick, dynamics, noises[0].value, noises[1].value)
        self._watch(m, file, run & warm & tick & (ticks % f.SNAPSHOT_TICKS == 1), dynamics, phase)
        with m.If(~run):
            m.d.sync += [ticks.eq(0), warm.eq(0), self.reference.eq(0), *(word.eq(0) for word in self.detector)]
        return m

    def _delay_line(self, m: Module, file: RegisterFile, tick: Signal, ticks: Signal) -> Any:
        """The forces of `delay` + 2 ticks ago."""
        m.submodules.delay_line = line = memory.Memory(shape=2 * CODE_BITS, depth=f.DELAY_DEPTH, init=[])
        write, read = line.write_port(), line.read_port()
        m.d.comb += [write.en.eq(tick), write.addr.eq(ticks), write.data.eq(Cat(self.force))]
        m.d.comb += [read.en.eq(tick), read.addr.eq(ticks + ~file["delay"])]
        return read.data

    def _drive(self, m: Module, file: RegisterFile, tick: Signal, dynamics: Dynamics) -> Any:
        """The emulated generator, which restarts at each sync edge. Returns the top bits of its phase."""
        phase, was_high = Signal(f.PHASE_BITS), Signal(init=1)
        coarse, modulating = phase[-f.TRIM_BITS :], self.enable | file["ungated"]
        with m.If(~file["run"]):
            m.d.sync += [phase.eq(0), was_high.eq(1)]
        with m.Elif(tick):
            edge = file["follow_sync"] & self.sync & ~was_high
            m.d.sync += [
                was_high.eq(self.sync),
                phase.eq(Mux(edge, file["sync_phase"], phase + file["phase_rate"])),
                self.reference.eq(~(coarse + file["reference_trim"])[f.TRIM_BITS - 1] & ~file["reference_off"]),
                dynamics.row.eq(Mux(modulating, (coarse * f.ROWS - coarse) >> f.TRIM_BITS, f.PARKED_ROW)),
            ]
            with m.If(modulating & (dynamics.slot == 5)):
                m.d.sync += file["modulated_steps"].eq(file["modulated_steps"] + 1)
        return coarse

    def _table(self, m: Module, file: RegisterFile, tick: Signal, dynamics: Dynamics) -> None:
        """One block RAM for each column, with one port for the multipliers and one for the host."""
        window, read_back = file.windows["table"], []
        entry_bits = len(dynamics.addresses[0])
        entry, column = window.index[:entry_bits], window.index[entry_bits:]
        for c in range(len(f.COLUMNS)):
            ram = memory.Memory(shape=signed(f.COEFFICIENT_BITS), depth=f.ROWS * f.LINES, init=[])
            m.submodules[f"column_{c}"] = ram
            live, read, write = ram.read_port(), ram.read_port(), ram.write_port()
            m.d.comb += [live.en.eq(tick), live.addr.eq(dynamics.addresses[c]), dynamics.coefficients[c].eq(live.data)]
            m.d.comb += [read.addr.eq(entry), write.addr.eq(entry), write.data.eq(window.write_data)]
            m.d.comb += write.en.eq(window.write & (column == c) & ~file["run"])
            read_back.append(read.data)
        halves = [delayed(m, select(column[1:], read_back[parity::2])) for parity in (0, 1)]
        m.d.sync += window.read_data.eq(Mux(column[0], halves[1], halves[0]))

    def _detectors(
        self, m: Module, file: RegisterFile, tick: Signal, dynamics: Dynamics, first: Signal, second: Signal
    ) -> None:
        with m.If(tick):
            terms = [delayed(m, draw * file[f"shot_{ij}"]) for draw, ij in ((first, 11), (first, 21), (second, 22))]
            for k, noise in enumerate((delayed(m, terms[0]), delayed(m, terms[1] + terms[2]))):
                word = saturate((dynamics.signal[k] + noise)[f.OUTPUT_POINT :].as_signed(), CODE_BITS)
                with m.If(~file["warm"] | file["blocked"][k]):
                    m.d.sync += self.detector[k].eq(0)
                with m.Else():
                    m.d.sync += self.detector[k].eq(Mux(file["clipped"][k], HIGHEST_CODE, word))

    def _watch(self, m: Module, file: RegisterFile, snapshot: Any, dynamics: Dynamics, phase: Any) -> None:
        """The moments and the peaks of the true state."""
        m.submodules.tally = tally = Tally()
        window, seen = file.windows["moments"], [dynamics.state[i][-f.MOMENT_BITS :] for i in range(f.MECHANICAL)]
        m.d.comb += [
            tally.take.eq(snapshot & file["recording"]),
            tally.state.eq(Cat(seen)),
            tally.bin.eq((phase + file["bin_trim"])[f.TRIM_BITS - len(tally.bin) :]),
            tally.address.eq(window.index[1:]),
        ]
        m.d.sync += window.read_data.eq(tally.sum.word_select(window.index[0], 32))

        asked = delayed(m, file["peak_number"]) != file["peak_number"]
        for name, position in zip(PEAKS, seen[::2], strict=True):
            size, largest = position[:-1] ^ position[-1].replicate(f.MOMENT_BITS - 1), Signal.like(file[name])
            with m.If(asked):
                m.d.sync += [file[name].eq(largest), largest.eq(0)]
            with m.If(snapshot & (asked | (size > largest))):
                m.d.sync += largest.eq(size)
