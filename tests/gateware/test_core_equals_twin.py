"""The RTL against its twin, bit for bit: every result, and every register after every stretch of samples."""

from collections import Counter

import numpy as np
import pytest

from levitangle.controller.interlock import Cause
from levitangle.gateware.core import formats as f
from levitangle.gateware.core.driver import Driver, checksum
from levitangle.gateware.core.formats import Table
from levitangle.gateware.core.registers import BURST_WINDOWS, CORE, TABLE_WINDOWS
from levitangle.gateware.core.twin_state import ESTIMATE, OUTPUT
from levitangle.gateware.registers import BASE, REGION_BYTES
from support.core_pair import Pair


class Monkey:
    """Drives a core with random tables, settings, commands, faults and stray accesses, and counts what it met."""

    def __init__(self, states, seed):
        self.core, self.random, self.met = Pair(states), np.random.default_rng(seed), Counter()
        self.driver = Driver(self.core)
        self.r, self.clock, self.period = self.driver.registers, 0, 1.0

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def configure(self, step):
        for _ in range(2):
            self.driver.command(Table.NONE, clear=True)
            self.run(4, 0)
        r, integers, build = self.r, self.random.integers, self.core.build
        clocks = max(step, build.step_clocks)
        r["step_clocks"], r["input_gain"], r["coarse"] = step, 2**25 // clocks, integers(256)
        r["delay_steps"] = -(-f.SHORTEST_DELAY // clocks) - 1 + self.pick(0, 0, 1, 5, 124)
        r["delay_fraction"] = self.pick(0, 1 << 13, integers(1 << 16))
        for k in (1, 2):
            r[f"minimum_{k}"], r[f"maximum_{k}"] = integers(-8192, -500), integers(500, 8192)
            r[f"bias_{k}"], r[f"safe_{k}"], r[f"input_trim_{k}"] = integers(-600, 600, 3)
        self.period = clocks * self.random.uniform(5, 20)
        r["follow"], r["phase_trim"], r["lock_shift"] = self.pick(0, 1), integers(1 << 24), np.log2(self.period) + 2
        r["lock_pull"], r["lock_tolerance"], r["lock_timeout"] = 2**48 / self.period / 300, 1 << 20, 40
        window, unit = self.pick(3, 9, 30), 1 << 24
        limits = {"window": window, "over_range": 2, "saturated": 6, "settle": 3, "runaway": 5}
        window = max(window, f.SHORTEST_WINDOW)
        limits |= {"cold": window << self.pick(10, 23), "hot": window << 30}
        limits |= {f"{name}_{k}": window * size for k in (1, 2) for name, size in (("dead", 3e6), ("noisy", 9 * unit))}
        for name, value in limits.items():
            r[f"limit_{name}"] = value
        for table in TABLE_WINDOWS:
            self.load(table)

    def load(self, table):
        """A contracting filter with random gains; now and then one that is wild, or is sealed wrongly."""
        build, name = self.core.build, TABLE_WINDOWS[table]
        bins, wild = 1 if table == Table.COOLING else f.BINS, table == Table.B and self.pick(True, False)
        words = self.random.integers(-(2**17), 2**17, (build.drive + 1, bins)) >> (0 if wild else 9)
        for i, row in enumerate(build.rows[: build.states]):
            words[row.start + f.LANES + i] -= 0 if wild else 20_000
        rate = round(2**48 / self.period * self.random.uniform(0.995, 1.005)) >> np.array([0, 16, 32]) & 0xFFFF
        words = np.concatenate([words.ravel(), rate])[: build.table_words(table)].astype(np.int32)
        self.r.write_window(name, words[:70])
        self.r.write_window(name, ~words[72:78], 72)  # out of order, so ignored
        self.r.write_window(name, words[50:], 50)
        self.r["seal"] = checksum(words) ^ 1
        self.r["seal"] = checksum(words)

    def run(self, samples, noise, reference=True):
        clocks = self.core.step_clocks
        swell = np.linspace(1, self.pick(1, 1, 1, 8), samples)[:, None, None]
        words = self.random.normal(0, 1, (samples, clocks, 2)) * noise * swell * np.sqrt(clocks)
        rises = np.diff((self.clock + np.arange(-1, samples * clocks)) // self.period).reshape(samples, clocks)
        edges = np.where(rises.any(axis=1) & reference, rises.argmax(axis=1), -1)
        self.clock += samples * clocks
        before = self.r["live"]
        rows = self.core.run_words(np.clip(np.rint(words), -8192, 8191).astype(int), edges)
        status = self.driver.status()
        self.met.update([*(cause.name for cause in status.cause), (Table(before), status.live)])
        self.met["clipped"] += int((rows[:, OUTPUT][:, 0] == self.r["maximum_1"]).sum())
        self.met["overflowed"] += int((np.abs(rows[:, ESTIMATE]) >= 2**24 - 1).any(axis=1).sum())
        self.met["locked"] += status.locked and self.r["follow"]
        self.met["refused"] += status.refused

    def act(self):
        r, chance, integers = self.r, self.random.random(), self.random.integers
        if chance < 0.45:
            table = self.pick(*[Table.A, Table.B] * 5, Table.COOLING, Table.NONE)
            self.driver.command(table, clear=self.pick(True, True, False), force=self.pick(True, False))
        elif chance < 0.50:
            r["ignored"] = self.pick(0, 0, 0, 1023, integers(1024))
        elif chance < 0.53:
            self.driver.request_moments()
        elif chance < 0.54:
            self.driver.request_burst(tuple(integers(-8192, 8192, 2)), self.pick(0, 2, 17.3), integers(600))
        elif chance < 0.60 and r["live"]:
            r[self.pick("maximum_1", "step_clocks", "coarse")] = 3
            r.write_window(self.pick("cooling", TABLE_WINDOWS[Table(r["live"])]), [1, 2, 3])
        elif chance < 0.64:
            address = BASE + 4 * int(integers(0x1004 // 4, REGION_BYTES // 4 - 8))
            self.core.write(address, integers(2**32, size=2).astype(np.uint32))
            self.core.read(address, 8)
        elif chance < 0.643:
            self.load(self.pick(Table.A, Table.B))
        noise = self.pick(*[(200, 200)] * 12, (0, 200), (200, 0), (1500, 200), (200, 1500), (6000, 6000))
        self.run(self.pick(1, 2, 3, 40, 150, 300), np.array(noise), self.pick(*[True] * 9, False))

    def read_records(self):
        self.driver.request_moments()
        self.run(2, 200)
        for name in ("cooling", "moments", *BURST_WINDOWS):
            self.r.read_window(name, CORE.windows[name].words)


def play(states, steps, rounds):
    monkey = Monkey(states, seed=states)
    for step in steps:
        monkey.configure(step)
        for _ in range(rounds):
            monkey.act()
        monkey.read_records()
    for table in (Table.A, Table.B):
        monkey.r.read_window(TABLE_WINDOWS[table], monkey.core.build.table_words(table) + 300)
    return monkey


def test_four_states_over_100_000_steps_with_saturation_swaps_and_trips():
    monkey = play(4, steps=(4, 0, 4, 5, 7, 13), rounds=210)
    met = monkey.met
    assert monkey.core.steps >= 100_000
    assert {cause.name for cause in Cause} <= set(met)
    assert min(met[Table.A, Table.B], met[Table.B, Table.A], met[Table.A, Table.COOLING], met["refused"]) >= 3
    assert min(met["clipped"], met["overflowed"], met["locked"]) >= 100
    assert monkey.r["burst_done"]


@pytest.mark.slow
@pytest.mark.parametrize("states", [6, 8])
def test_more_states(states):
    met = play(states, steps=(5, 8), rounds=120).met
    assert met["clipped"] and met[Table.A, Table.COOLING] and met[Table.A, Table.B] + met[Table.B, Table.A]
