"""The protocols between the host and the core, on the twin; the RTL is shown to equal it elsewhere."""

import numpy as np
import pytest

from levitangle.controller.errors import InputError, LevitangleError
from levitangle.controller.interlock import Cause, Mode
from levitangle.gateware.core import formats as f
from levitangle.gateware.core.driver import COMMAND_STEPS, Driver, checksum
from levitangle.gateware.core.formats import Table
from levitangle.gateware.core.quantiser import quantise
from levitangle.gateware.core.twin import Twin
from levitangle.gateware.core.twin_state import ENABLE, ESTIMATE, INNOVATION, MODE, OUTPUT, R
from levitangle.gateware.core.wiring import Wiring
from support.designs import designed

_CODE = (1 / 8192, 1 / 8192)


def noise(samples, seed=0):
    """The sums of eight ADC words of shot noise."""
    return np.rint(np.random.default_rng(seed).normal(0, 0.033 * 8 * 8192, (samples, 2))).astype(int)


def entangling(fixed):
    twin = Twin(fixed.build.states)
    driver = Driver(twin)
    driver.command(driver.load(fixed, label=2**63 + 5), force=True)
    twin.run(noise(2))
    return twin, driver


@pytest.fixture(scope="module")
def fixed():
    return quantise(designed())


def test_rounding_has_no_bias():
    """With 32 words in a sample, every odd sum is a tie; rounding those up would shift the mean by 0.25."""
    twin, sums = Twin(), np.random.default_rng(0).integers(-9999, 9999, (20_000, 2))
    registers = Driver(twin).registers
    registers["step_clocks"], registers["input_gain"] = 32, 2**20
    error = twin.run(sums)[:, INNOVATION] - sums / 2
    assert np.abs(error).max() == 0.5
    assert abs(error.mean()) < 4 * error.std() / np.sqrt(error.size)


def test_trims_and_calibration_give_the_same_volts(fixed):
    wiring = Wiring((1.1 / 8192, 0.9 / 8192), (2 / 8192, 1 / 8192), (0.02, -0.01), (0.01, -0.003))
    volts = noise(1500) / 8 / 8192
    codes = np.rint(8 * (volts - wiring.input_offset) / wiring.input_step).astype(int)
    found = entangling(quantise(designed(), wiring=wiring))[0].run(codes)[:, OUTPUT]
    expected = entangling(fixed)[0].run(noise(1500))[:, OUTPUT] / 8192
    assert np.abs(found * wiring.output_step + wiring.output_offset - expected).max() < 2e-3 < expected.std() / 20


@pytest.mark.parametrize("damage", ["short", "gap", "flipped", "settings"])
def test_a_table_that_is_not_whole_and_right_never_goes_live(fixed, damage):
    twin = Twin()
    driver = Driver(twin)
    driver.load(fixed)
    r, words = driver.registers, fixed.periodic
    r.write_window("bank_a", words[:5000] ^ (damage == "flipped"))
    if damage == "settings":
        r["phase_trim"] = 1
    start, stop = 5000 + (damage == "gap"), len(words) - (damage == "short")
    r.write_window("bank_a", words[start:stop], start)
    for guess in (words, words[:stop], words[:5000]):
        r["seal"] = checksum(guess)
    driver.command(Table.A, force=True)
    assert not twin.run(noise(500))[:, ENABLE].any()
    assert driver.status().refused


def test_every_write_may_arrive_twice(fixed):
    class Stammering(Twin):
        def write(self, address, words):
            for start in range(0, len(words), 1000):
                for _ in range(2):
                    super().write(address + 4 * start, words[start : start + 1000])

    twin = Stammering()
    driver = Driver(twin)
    driver.command(driver.load(fixed), force=True)
    twin.run(noise(2))
    assert np.array_equal(twin.run(noise(300)), entangling(fixed)[0].run(noise(300)))

    command = driver.registers["command"]
    twin.run(0 * noise(2000))
    driver.registers["command"] = command
    twin.run(noise(20_000))
    assert (driver.status().mode, driver.status().cause) == (Mode.COOLING, Cause.DEAD_1 | Cause.DEAD_2)


def test_the_live_table_the_fallback_and_the_settings_cannot_be_overwritten(fixed):
    twin, driver = entangling(fixed)
    for name in ("cooling", "bank_a"):
        driver.registers.write_window(name, np.zeros(80, int))
    for name in fixed.settings:
        driver.registers[name] = 0
    assert driver.registers.read(*fixed.settings) == fixed.settings
    assert np.array_equal(driver.read_table(Table.COOLING), fixed.cooling)
    assert driver.label(Table.A) == 2**63 + 5
    assert np.array_equal(twin.run(noise(300)), entangling(fixed)[0].run(noise(300)))


def test_retuned_gains_take_over_at_phase_0_without_a_kick(fixed):
    (twin, driver), (undisturbed, _) = entangling(fixed), entangling(fixed)
    twin.run(noise(1000)), undisturbed.run(noise(1000))
    retuned = quantise(designed("paper-attractive", "regulator.effort=0.09"), scales=driver.scales())
    assert driver.load(retuned) == Table.B
    driver.command(Table.B)
    rows, expected = twin.run(noise(400, 1)), undisturbed.run(noise(400, 1))
    first = np.flatnonzero((rows != expected).any(axis=1))[0]
    step = designed().sample_time / designed().drive.period
    assert ((1000 + first) * step + 0.5) % 1 - 0.5 == pytest.approx(0, abs=1.2 * step)
    assert rows[:, ENABLE].all()
    assert np.abs(rows - expected)[:, OUTPUT].max() < 0.15 * np.abs(expected[:, OUTPUT]).max()

    with pytest.raises(InputError, match="stop it, then load"):
        driver.load(quantise(designed("paper-attractive", "loop.delay=400 ns"), scales=driver.scales()))


def test_a_stop_gives_the_safe_levels_and_frees_the_tables():
    fixed = quantise(designed("laser-feedback"))
    twin, driver = entangling(fixed)
    driver.command(Table.NONE)
    with pytest.raises(LevitangleError, match="last command"):
        driver.load(fixed)
    assert twin.run(noise(COMMAND_STEPS))[-1, OUTPUT].tolist() == [4096, 4096]
    assert driver.load(fixed) == Table.A


@pytest.mark.parametrize(("detuning", "locks"), [(0.004, True), (-0.004, True), (0.03, False), (-0.5, False)])
def test_only_a_reference_near_the_tables_frequency_locks(detuning, locks):
    tables, twin = designed(), Twin()
    driver = Driver(twin)
    driver.command(driver.load(quantise(tables, wiring=Wiring(_CODE, _CODE, follow=True))), force=True)
    turns = np.arange(8 * 40_000 + 1) / f.CLOCK / tables.drive.period * (1 + detuning) + 0.5
    rises = np.diff(np.floor(turns)).reshape(-1, 8)
    rows = twin.run(noise(40_000), np.where(rises.any(axis=1), rises.argmax(axis=1), -1))
    assert (rows[-1, MODE] == Mode.ENTANGLING) == rows[:, ENABLE].any() == locks


def test_the_moments_have_no_gaps_and_match_the_estimates(fixed):
    twin, driver = entangling(fixed)
    driver.request_moments()
    assert driver.moments(fixed) is None
    rows = twin.run(noise(30_000))
    driver.request_moments()
    twin.run(noise(700))
    first = driver.moments(fixed)
    driver.request_moments()
    twin.run(noise(1))
    second = driver.moments(fixed)
    assert (first.first_sample, first.count.sum(), first.tables) == (2, 30_000, {Table.A})
    assert (second.first_sample, second.count.sum()) == (30_002, 700)

    phase = np.arange(1, 30_001) * designed().sample_time / designed().drive.period
    nearest = np.abs((phase[:, None] - first.phase + 0.5) % 1 - 0.5).argmin(axis=1)
    member = nearest == np.arange(128)[:, None]
    x, e = rows[:, ESTIMATE] * fixed.units.state, rows[:, INNOVATION] * fixed.units.reading
    assert first.total == pytest.approx(member @ x)
    assert first.innovation_power == pytest.approx(member @ e**2)
    # The second factor has steps of 1/32, so each product is off by x times that over the root of 12.
    error = first.products - np.einsum("bk,ki,kj->bij", member, x, x)
    assert np.abs(error).max() < 5 * np.sqrt((member @ x**2).max() / 12) / 32


def test_a_burst_holds_what_went_in_and_came_out(fixed):
    twin, driver = entangling(fixed)
    twin.run(noise(77))
    driver.request_burst(probe=(500, 500))
    sums = noise(4096, 1)
    rows = twin.run(sums[:-1])
    assert driver.burst(fixed) is None
    rows = np.concatenate([rows, twin.run(sums[-1:])])
    burst = driver.burst(fixed)
    assert (burst.first_sample, burst.tables) == (79, {Table.A})
    assert np.array_equal(burst.photocurrent, sums / 8 / 8192)
    assert np.array_equal(burst.output, rows[:, OUTPUT] / 8192)
    expected = (77 + np.arange(4096)) * designed().sample_time / designed().drive.period
    assert np.abs((burst.phase - expected + 0.5) % 1 - 0.5).max() < 1e-7

    unprobed = entangling(fixed)[0]
    assert np.array_equal(unprobed.run(np.concatenate([noise(77), sums]))[77:], rows)


def test_the_probe_is_a_square_wave_within_the_limits_that_ends_by_itself():
    fixed, twin = quantise(designed("laser-feedback")), Twin(6)
    driver = Driver(twin)
    driver.load(fixed)
    driver.request_burst(probe=(100, -5000), period=6, samples=12)
    wave = np.array([0, *[1, 1, 1, -1, -1, -1] * 2, 0, 0])
    assert np.array_equal(twin.run(noise(15))[:, OUTPUT], np.clip(4096 + np.outer(wave, (100, -5000)), 0, 8191))


def test_the_wrong_image_and_bad_samples_are_refused(fixed):
    for register, message in ((R.identity, "does not hold"), (R.layout, "another version")):
        twin = Twin()
        twin.state.registers[register] = 0
        with pytest.raises(LevitangleError, match=message):
            Driver(twin)
    with pytest.raises(InputError, match="for 4 states, not 8"):
        Driver(Twin(8)).load(fixed)
    for sums in ([[0.5, 0]], [[10**6, 0]], [0, 0]):
        with pytest.raises(InputError, match="sums of 4"):
            Twin().run(sums)
