"""Virtual NI cards with a loop on them."""

from contextlib import contextmanager
from functools import cache

import numpy as np

from levitangle.controller import design, load_lab
from levitangle.hardware import Supervisor, open_nidaq
from levitangle.sim.bench import Setup
from levitangle.sim.nidaq_bench import virtual_rig

LASER = ("actuators.kind=laser", "actuators.bias=5 V")
UNEVEN_SAFE_LEVELS = 'actuators.safe_level=["0.625 V", "-1.25 V"]'
_designed = cache(design)


def opened(card=None, core=None):
    return open_nidaq(load_lab("slow-trap"), card, core=core)


def loaded(device, *overrides):
    """Load slow-trap, fitted to the card, and return its tables."""
    device.load(_designed(device.fit(load_lab("slow-trap", overrides))))
    return device.tables


@contextmanager
def entangling(*overrides, seed=0, **settings):
    """The device, the bench and the rack, while the pair entangles."""
    with virtual_rig(seed, **settings) as (device, bench, rack):
        tables = loaded(device, *overrides)
        bench.load(Setup(load_lab("slow-trap", overrides)), tables)
        Supervisor(device).entangle()
        device.wait(0.1)
        yield device, bench, rack


def assert_left_safe(rack, safe, parked):
    """The drive was parked and the enable line lowered, then the forces rested, then the tasks were cleared."""
    updates, resting = rack.trace()[:, 1:], [*safe, parked, 0.0, 0.0]
    at_rest = np.isclose(updates, resting, atol=2e-4)
    last_change = [np.flatnonzero(~at_rest[:, pins].all(axis=1))[-1] for pins in ([0, 1], [2], [4])]
    assert at_rest[-1].all()
    assert last_change[0] > last_change[1] and last_change[0] > last_change[2]
    inputs = [pins for kind, card, pins in rack.driver.cleared if (kind.name, card) == ("INPUT", "Virtual1")]
    assert np.allclose(inputs[-1], resting, atol=2e-4)
    assert not rack.cards[0].holders
