"""The controller core."""

from typing import Any

from amaranth import Module, signed
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from ..bus import RegisterFile, SystemBus
from ..register_map import LAYOUT
from . import formats as f
from .beat import Beat
from .datapath import Datapath
from .oscillator import Oscillator
from .recorder import Recorder
from .registers import CORE, IDENTITY
from .sequencer import Sequencer
from .store import Store
from .watch import Watch

_PORTS = {
    "bus": In(SystemBus),
    "adc": In(signed(f.CODE_BITS)).array(2),
    "adc_valid": In(1, init=1),
    "reference": In(1),
    "dac": Out(signed(f.CODE_BITS)).array(2),
    "sync": Out(1),
    "enable": Out(1),
    "drive": Out(1),
    "locked": Out(1),
    "mode": Out(2),
    "result": Out(signed(f.CODE_BITS)).array(2),
    "result_valid": Out(1),
    "estimate": Out(signed(f.STATE_BITS)).array(4),
    "innovation": Out(signed(f.READING_BITS)).array(2),
}


class Core(wiring.Component):
    """The filter and regulator for `states` states, with their tables, modulation, interlocks and records.

    `adc` must come straight from a register, and `reference` from a synchroniser. While `adc_valid` is low the
    core's time stands still; tie it high. The ports from `result` on are for test benches: while `result_valid` is
    high they show a step's outputs before the padding, its estimate and its innovations.
    """

    bus: Any
    adc: Any
    adc_valid: Any
    reference: Any
    dac: Any
    sync: Any
    enable: Any
    drive: Any
    locked: Any
    mode: Any
    result: Any
    result_valid: Any
    estimate: Any
    innovation: Any

    def __init__(self, states: int = 4, build: int = 0) -> None:
        self.build, self._hash = f.Build(states), build
        super().__init__(_PORTS)
        self.registers = r = RegisterFile(CORE)
        self.beat, self.store = Beat(self.build, r, self.adc_valid), Store(self.build, r)
        self.datapath = Datapath(self.build, r, self.beat, self.store, self.adc)
        self.oscillator = Oscillator(r, self.beat, self.store, self.reference)
        self.recorder = Recorder(self.build, r, self.beat, self.datapath)
        self.watch = Watch(r, self.beat, self.datapath, self.recorder)
        self.sequencer = Sequencer(r, self.beat, self.store, self.oscillator, self.watch.causes)

    def elaborate(self, platform: Any) -> Module:
        m, r = Module(), self.registers
        for name in ("registers", "beat", "store", "datapath", "oscillator", "recorder", "watch", "sequencer"):
            m.submodules[name] = getattr(self, name)
        wiring.connect(m, wiring.flipped(self.bus), r.bus)
        m.d.comb += [
            r["identity"].eq(IDENTITY),
            r["layout"].eq(LAYOUT),
            r["build"].eq(self._hash),
            r["states"].eq(self.build.states),
            self.sync.eq(self.oscillator.sync),
            self.enable.eq(self.oscillator.enable),
            self.drive.eq(self.oscillator.drive),
            self.locked.eq(r["locked"]),
            self.mode.eq(r["live"] - (r["live"] == f.Table.B)),
            self.result_valid.eq(self.beat.after[self.build.latency_clocks - 1]),
        ]
        for k, output in enumerate(self.datapath.outputs):
            m.d.comb += [self.dac[k].eq(output.dac), self.result[k].eq(output.code)]
        kept = [*self.recorder.estimate, *self.recorder.innovations]
        m.d.comb += [port.eq(value) for port, value in zip([*self.estimate, *self.innovation], kept, strict=True)]
        return m
