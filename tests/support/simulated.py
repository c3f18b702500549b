"""A simulated device, loaded and ready."""

import numpy as np

from levitangle.sim.bench import Rig
from levitangle.sim.device import SimulatedBench, SimulatedDevice
from levitangle.sim.hil import setup_for


class SpiedDevice(SimulatedDevice):
    """Keeps every mode that it was asked for. Its bursts are as short as a board's."""

    longest_burst = 4096

    def __init__(self, bench):
        super().__init__(bench)
        self.commands = []

    def _command(self, mode):
        self.commands.append(mode)
        super()._command(mode)


def loaded_rig(tables, plant=(), miswirings=(), *, amplitude=0.0, seed=0, kind=SpiedDevice):
    bench = SimulatedBench(seed)
    device = kind(bench)
    device.load(tables)
    bench.load(setup_for(tables.lab, plant, miswirings), tables)
    bench.start(tables.cooling.orbit[0] + np.array([amplitude, 0, 0, amplitude]))
    return Rig(device, bench)
