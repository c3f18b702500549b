"""The twin and the RTL side by side, as one core that fails as soon as they differ."""

import numpy as np
import pytest

from levitangle.controller.errors import LevitangleError
from levitangle.gateware.core.harness import SimulatedRtl
from levitangle.gateware.core.registers import CORE
from levitangle.gateware.core.twin import Twin
from levitangle.gateware.registers import BASE


def simulated_rtl(states=4):
    try:
        return SimulatedRtl(states)
    except LevitangleError as error:
        if "simulating the RTL needs" not in str(error):
            raise
        pytest.skip(str(error))


class Pair:
    def __init__(self, states=4):
        self.twin, self.rtl = Twin(states), simulated_rtl(states)
        self.build, self.steps = self.twin.build, 0

    @property
    def step_clocks(self):
        return self.twin.step_clocks

    def write(self, address, words):
        self.twin.write(address, words)
        self.rtl.write(address, words)

    def read(self, address, count):
        expected, found = self.twin.read(address, count), self.rtl.read(address, count)
        names = {BASE + offset: name for name, offset in CORE.offsets.items()}
        wrong = [address + 4 * int(k) for k in np.flatnonzero(expected != found)[:5]]
        assert not wrong, f"after {self.steps} steps: {[names.get(a) or names.get(a - 4, hex(a)) for a in wrong]}"
        return found

    def run(self, sums, edges=None):
        return self._same(self.twin.run(sums, edges), self.rtl.run(sums, edges))

    def run_words(self, words, edges=None):
        return self._same(self.twin.run_words(words, edges), self.rtl.run_words(words, edges))

    def _same(self, expected, found):
        for k in np.flatnonzero((expected != found).any(axis=1))[:1]:
            raise AssertionError(f"step {self.steps} + {k}: twin {expected[k]}, RTL {found[k]}")
        self.steps += len(found)
        self.read(BASE, CORE.end // 4)
        return found
