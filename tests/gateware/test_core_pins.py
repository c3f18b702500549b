"""The RTL at its pins, clock by clock: latency, padding, the sync, enable and drive lines, and the lock."""

import numpy as np
import pytest

from levitangle.controller.interlock import Cause
from levitangle.gateware.core import formats as f
from levitangle.gateware.core.driver import Driver, checksum
from levitangle.gateware.core.formats import Table
from levitangle.gateware.core.harness import DAC, DRIVE, ENABLE, LOCKED, SYNC
from levitangle.gateware.core.quantiser import quantise
from levitangle.gateware.core.registers import CORE, TABLE_SHIFT
from levitangle.gateware.core.twin_state import MODE, OUTPUT
from levitangle.gateware.core.wiring import Wiring
from levitangle.gateware.registers import View
from support.core_pair import simulated_rtl
from support.designs import designed

_CODE = (1 / 8192, 1 / 8192)


def shot_noise(samples, clocks=8, seed=0):
    return np.rint(np.random.default_rng(seed).normal(0, 760, (samples, clocks, 2))).astype(int)


def measure_speed(rtl):
    """The shortest step, and the clocks from a sample's last ADC word to its DAC word, at the pins of a fresh core.

    A table that passes input 1 to output 1 is loaded. The step is the spacing of the DAC's changes under a ramp, and
    the latency the least delay from a single ADC word to the DAC's response.
    """
    r, build = View(rtl, CORE), rtl.build
    words = np.zeros(build.table_words(Table.COOLING), np.int32)
    words[build.rows[-4].start + 2] = 1 << f.OUTPUT_POINT - f.SAMPLE_POINT
    r["input_gain"], r["delay_steps"] = 1 << 23, 2
    r.write_window("cooling", words)
    r["seal"], r["command"] = checksum(words), 1 | Table.COOLING << TABLE_SHIFT

    def changes(adc):
        return 1 + np.flatnonzero(np.diff(rtl.pins(adc.reshape(-1, rtl.step_clocks, 2))[1][:, DAC.start]))

    clocks = np.arange(10 * rtl.step_clocks)[:, None].repeat(2, axis=1)
    changes(0 * clocks)
    latency = min(changes(1000 * (clocks == word))[0] - word for word in range(2 * rtl.step_clocks))
    return int(np.diff(changes(50 * clocks)).max()), int(latency)


@pytest.mark.parametrize(("states", "step", "latency"), [(4, 4, 8), pytest.param(8, 5, 9, marks=pytest.mark.slow)])
def test_the_shortest_step_and_the_latency(states, step, latency):
    build = f.Build(states)
    assert measure_speed(simulated_rtl(states)) == (step, latency) == (build.step_clocks, build.latency_clocks)


@pytest.mark.parametrize("clocks", [4, 7])
def test_the_pad_delays_the_outputs_by_any_number_of_clocks(clocks):
    rtl = simulated_rtl()
    driver = Driver(rtl)
    for pad in [*range(3 * clocks), 126 * clocks]:
        steps, rest = divmod(max(pad - 1, 0), clocks)
        for name, value in {"step_clocks": clocks, "padded": pad > 0, "pad_steps": steps, "pad_clocks": rest}.items():
            driver.registers[name] = value
        driver.request_burst((100 + pad, -7), period=3.3, samples=20)
        rows, pins = rtl.pins(np.zeros((160, clocks, 2), int))
        first = clocks - 1 + rtl.build.latency_clocks + pad
        assert np.abs(rows[:, OUTPUT]).max() == 100 + pad
        assert np.array_equal(pins[first:, DAC], np.repeat(rows[:, OUTPUT], clocks, axis=0)[: len(pins) - first])


def test_sync_and_drive_lead_the_tables_by_the_lag_and_the_drive_parks():
    tables, lag, rtl = designed(), 1.5e-6, simulated_rtl()
    fixed, driver = quantise(tables, wiring=Wiring(_CODE, _CODE, drive_lag=lag)), Driver(rtl)
    driver.command(driver.load(fixed), force=True)
    rtl.run_words(shot_noise(2))
    _, pins = rtl.pins(shot_noise(2000))
    phase = (np.arange(len(pins)) / f.CLOCK + lag) / tables.drive.period
    assert pins[:, ENABLE].all()
    assert np.array_equal(pins[8:, SYNC], phase[8:] % 1 < 0.5)

    angle = 2 * np.pi * phase
    fit = np.linalg.lstsq(np.stack([angle * 0 + 1, np.cos(angle), np.sin(angle)], 1), pins[:, DRIVE], rcond=None)[0]
    coupling = (fit - (0.5, 0, 0)) * fixed.scales.drive_span
    assert coupling == pytest.approx([0, 2 * 0.03, 0], abs=6e-5)  # a phase error of one clock would give 2.4e-4

    driver.command(Table.COOLING)
    _, pins = rtl.pins(shot_noise(100))
    assert not pins[24:, ENABLE].any()
    assert np.array_equal(pins[24:-1, DRIVE], 1 - pins[25:, DRIVE])


def reference(tables, samples, detuning, start=0):
    """The generator's edges in each sample of 8 clocks, and its phase in each clock."""
    phase = np.arange(8 * start - 1, 8 * (start + samples)) / f.CLOCK / tables.drive.period * (1 + detuning) + 0.37
    rises = np.diff(np.floor(phase)).reshape(samples, 8)
    return np.where(rises.any(axis=1), rises.argmax(axis=1), -1), phase[1:]


def test_the_phase_locks_to_a_reference_and_the_modulation_stops_when_that_does():
    tables, rtl = designed(), simulated_rtl()
    driver = Driver(rtl)
    driver.command(driver.load(quantise(tables, wiring=Wiring(_CODE, _CODE, follow=True))))
    edges, phase = reference(tables, 20_000, detuning=0.003)
    edges[18_000:] = -1
    rows, pins = rtl.pins(shot_noise(20_000), edges)

    assert not (pins[:, ENABLE] & ~pins[:, LOCKED]).any()
    assert rows[17_000:18_000, MODE].min() == 2
    rises = np.flatnonzero(np.diff(pins[: 8 * 18_000, SYNC]) == 1)[-5:] + 1 - f.SYNC_CLOCKS
    assert np.abs((phase[rises] + 0.5) % 1 - 0.5).max() < 3 / (f.CLOCK * tables.drive.period)
    assert not pins[8 * 18_000 + round(1.6 * tables.drive.period * f.CLOCK) :, ENABLE].any()
    assert (driver.status().cause, driver.status().live) == (Cause.LOST_LOCK, Table.COOLING)
