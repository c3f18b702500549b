"""The emulated pair under the controller, on the twins: its E_N against the prediction, and the twins' speed.

python benchmarks/emulator.py [simulated seconds]
"""

import dataclasses
import sys
import time

import numpy as np

from levitangle.analysis.measurement import measure
from levitangle.controller import design, load_lab
from levitangle.gateware.board.registers import BOARD, Route
from levitangle.gateware.board.twin import TwinRack
from levitangle.gateware.core.driver import Driver
from levitangle.gateware.core.formats import CLOCK, Table
from levitangle.gateware.core.quantiser import quantise
from levitangle.gateware.core.wiring import Wiring
from levitangle.gateware.emulator.driver import EmulatorDriver
from levitangle.gateware.registers import View
from levitangle.sim.emulator_tables import emulator_tables

PRESETS = ("paper-attractive", "paper-repulsive", "best-attractive", "fast-trap", "coulomb-pair", "laser-feedback")
BLOCKS = 32


def self_test(preset: str, seconds: float, seed: int) -> str:
    tables = design(load_lab(preset))
    wiring = dataclasses.replace(Wiring.ideal(tables), converter_delay=112e-9)
    rack = TwinRack(states=len(tables.states))
    core, emulator = Driver(rack.ports[0]), EmulatorDriver(rack.ports[0])
    View(rack.ports[0], BOARD)["route"] = Route.SELF_TEST
    core.load(quantise(tables, wiring=wiring))
    emulator.load(emulator_tables(tables.lab, wiring))
    emulator.start(seed=seed)
    core.command(Table.A)
    rack.run(round(0.01 * CLOCK))
    emulator.moments()

    started, sums = time.process_time(), []
    for _ in range(BLOCKS):
        rack.run(round(seconds * CLOCK / BLOCKS))
        sums.append(emulator.moments())
    ratio, expected = (time.process_time() - started) / seconds, tables.predicted.unconditional
    found = measure(np.array(sums), expected)
    return f"| `{preset}` | {expected.mean:+.3f} | {found.mean:+.3f} ± {found.mean_error:.3f} | {ratio:.1f} |"


if __name__ == "__main__":
    print("| lab | predicted mean E_N | emulated | CPU time / simulated time |\n|---|---|---|---|")
    for seed, preset in enumerate(PRESETS):
        print(self_test(preset, float(sys.argv[1]) if len(sys.argv) > 1 else 1.0, seed), flush=True)
