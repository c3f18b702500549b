"""The policy by itself, and then on the gateware's twin with the stochastic plant."""

import numba
import numpy as np
import pytest

from levitangle.controller.interlock import ADVICE, Cause, Mode, Sums, assess, explain, limits_for, state_name
from levitangle.controller.mismatch import plant_lab
from levitangle.controller.model import Model
from levitangle.gateware.core.driver import Driver
from levitangle.gateware.core.formats import Table
from levitangle.gateware.core.quantiser import quantise
from levitangle.gateware.core.twin import Twin
from levitangle.gateware.core.twin_step import at_rail, step
from levitangle.sim.plant import actuate, build_plant, noise_per_sample, sense
from support.designs import designed


def test_every_cause_has_advice():
    assert set(ADVICE) == set(Cause)
    assert explain(Cause.HOT | Cause.DEAD_2) == [ADVICE[Cause.DEAD_2], ADVICE[Cause.HOT]]
    assert [state_name(Mode.COOLING, cause) for cause in (0, Cause.HOT)] == ["cooling", "tripped"]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({}, 0),
        ({"over_range": 100}, Cause.OVER_RANGE),
        ({"saturated": 300}, Cause.SATURATION),
        ({"overflowed": 1}, Cause.OVERFLOW),
        ({"power_1": 0.1, "power_2": 2.0}, Cause.DEAD_1 | Cause.NOISY_2),
        ({"power_1": np.nan, "energy": np.nan}, Cause.NOISY_1 | Cause.HOT),
    ],
)
def test_findings(change, cause):
    healthy = Sums(3, 20, 0, 531 * 0.033**2, 531 * 0.033**2, 300.0)
    assert assess.py_func(limits_for(designed()), healthy._replace(**change)) == cause


@numba.njit
def _close(plant, state, core, noise):
    for k in range(len(noise)):
        state, y1, y2 = sense(plant, state, noise[k])
        first, second = (min(round(y1 * 65536), 8 * 8191), min(round(y2 * 65536), 8 * 8191))
        out = step(core, first, second, at_rail(first, 8) or at_rail(second, 8), -1)
        actuate(plant, (out[0] / 8192, out[1] / 8192))
    return state


class Cooled:
    """The twin, cooling a parked plant."""

    def __init__(self, *changes):
        tables, self.twin, self.random = designed(), Twin(), np.random.default_rng(0)
        self.plant = build_plant(Model(plant_lab(tables.lab, changes), parked=True))
        self.driver = Driver(self.twin)
        self.driver.load(quantise(tables))
        self.driver.command(Table.COOLING)

    def run(self, seconds, kick=(0, 0, 0, 0)):
        self.plant.state[:4] += kick
        noise = self.random.standard_normal((round(seconds / 64e-9), noise_per_sample(self.plant)))
        self.plant.state[:] = _close(self.plant, tuple(self.plant.state), self.twin.state, noise)
        return self.driver.status()


@pytest.mark.parametrize("actuators", ["5 aN/V", "2.5 aN/V"])
@pytest.mark.parametrize("amplitude", [30, 420, 3000])
def test_clipped_cooling_wins_and_only_blocks_entangling(amplitude, actuators):
    loop = Cooled(f"actuators.gain={actuators}")
    for _ in range(3):
        assert not loop.run(0.0002, kick=(amplitude, 0, 0, -amplitude / 2)).ready
    status = loop.run(0.002 + amplitude * 2e-5)
    assert (status.ready, status.mode, status.cause) == (True, Mode.COOLING, 0)


@pytest.mark.parametrize("gains", ["-5 aN/V", '["2 aN/V", "-5 aN/V"]'])
@pytest.mark.parametrize("amplitude", [0, 300])
def test_cooling_that_heats_lets_go_and_stays_off_until_cleared(gains, amplitude):
    loop = Cooled(f"actuators.gain={gains}")
    status = loop.run(0.005, kick=(amplitude, 0, 0, amplitude))
    assert (status.mode, status.cause) == (Mode.IDLE, Cause.RUNAWAY)
    assert np.abs(loop.plant.state[:4]).max() < 1500
    loop.driver.command(Table.COOLING)
    assert loop.run(1e-6).refused
    loop.driver.command(Table.COOLING, clear=True)
    assert loop.run(1e-6).mode == Mode.COOLING


def test_the_modulation_waits_until_the_particles_are_cold():
    loop = Cooled()
    loop.driver.command(Table.A)
    for k in range(400):
        energy = np.square(loop.plant.state[:4]).sum()
        if loop.run(1e-5, kick=(300 * (k == 0), 0, 0, 0)).mode == Mode.ENTANGLING:
            break
    assert 50 < k < 399
    assert energy < 30
