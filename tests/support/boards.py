"""Emulators and simulated boards, ready to run."""

from functools import cache

import numpy as np

from levitangle.controller import load_lab
from levitangle.gateware.board.registers import BOARD, Route
from levitangle.gateware.core.driver import Driver
from levitangle.gateware.core.wiring import Wiring
from levitangle.gateware.emulator.driver import EmulatorDriver
from levitangle.gateware.emulator.formats import WARM_UP_TICKS
from levitangle.gateware.emulator.twin import EmulatorTwin
from levitangle.gateware.registers import View
from levitangle.sim.emulator_tables import emulator_tables

VOLTS = 1 / 8192  # a code
IDEAL = Wiring((VOLTS, VOLTS), (VOLTS, VOLTS))


def quiet(clocks, force=(0, 0), enable=0):
    return np.tile(np.array([*force, 0, enable], np.int32), (clocks, 1))


def open_emulator(preset="paper-attractive", *overrides, state=(0, 0, 0, 0), seed=0, warm=True, **options):
    """The twin of an emulator on its own, and its driver."""
    twin = EmulatorTwin()
    driver = EmulatorDriver(twin)
    tables = _tables(preset, overrides, tuple(options.items()))
    driver.load(tables)
    driver.start(state, seed)
    twin.run(quiet(warm * (WARM_UP_TICKS + 16) * tables.registers["tick_clocks"]))
    return twin, driver


@cache
def _tables(preset, overrides, options):
    return emulator_tables(load_lab(preset, overrides), IDEAL, **dict(options))


def close_loop(ports, fixed, lab):
    """Load the first board's controller and the last board's emulator, and route them. Returns their drivers."""
    core, emulator, cabled = Driver(ports[0]), EmulatorDriver(ports[-1]), len(ports) > 1
    View(ports[-1], BOARD)["route"] = Route.PLANT if cabled else Route.SELF_TEST
    core.load(fixed)
    played = emulator_tables(lab, fixed.wiring, second_board=fixed.wiring if cabled else None)
    emulator.load(played, follow_sync=not fixed.wiring.follow)
    return core, emulator
