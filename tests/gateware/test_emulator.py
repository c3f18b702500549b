"""The emulator on its own, against the continuous model. These run its twin."""

import dataclasses

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from levitangle.controller import InputError, LevitangleError, load_lab
from levitangle.controller.model import Model
from levitangle.gateware.emulator import formats
from levitangle.gateware.emulator.driver import LARGEST_STATE, EmulatorDriver
from levitangle.gateware.emulator.twin import EmulatorTwin
from levitangle.sim.emulator_tables import emulator_tables
from support.boards import IDEAL, VOLTS, open_emulator, quiet

CLOCK = 8e-9
SLOW = ("particles.frequency=2 kHz", "loop.sample_time=4 us", "detectors.gain=10 mV/nm", "actuators.gain=0.3 aN/V")


def response(preset, overrides, inputs, **options):
    """Detector words less those of a run with the same noise and no force."""
    pushed, free = (open_emulator(preset, *overrides, **options)[0] for _ in range(2))
    return (pushed.run(inputs) - free.run(inputs * [0, 0, 1, 1]))[:, :2]


@pytest.mark.parametrize(
    ("preset", "overrides", "delay"),
    [
        ("fast-trap", (), 0),
        ("fast-trap", (), -13.6),
        ("fast-trap", ("loop.external_delay=100 ns", "detectors.gain=['200 mV/nm', '-150 mV/nm']"), 41.2),
        ("laser-feedback", ("actuators.bandwidth=['500 kHz', '20 MHz']",), 0),
        ("coulomb-pair", (), 0),
        ("paper-attractive", SLOW, 300),
    ],
)
def test_a_force_moves_the_modulated_pair_as_its_equation_says(preset, overrides, delay):
    lab = load_lab(preset, overrides)
    model, turn = Model(lab), lab.omega0 * CLOCK
    period, rest = model.drive.period / turn, 2000 + round(3 * model.drive.period / turn)
    clocks = np.arange(rest + round(12 / turn))
    zero, width = 0.3 * period, 3 / turn

    def volts(t):
        return np.multiply.outer(np.sin(np.pi * np.clip((t - rest) / width, 0, 1)) ** 2, [0.9, -0.4])

    inputs = np.column_stack([np.rint(volts(clocks + 0.5) / VOLTS), (clocks - zero) / period % 1 < 0.5, clocks >= 0])
    found = response(preset, overrides, inputs.astype(np.int32), extra_delay=delay * CLOCK)[rest:] * VOLTS

    def slope(t, x):
        force = model.force_per_volt * volts(t - delay - lab.loop.external_delay / CLOCK)
        return turn * (model.matrices(np.array([(t - zero) / period]))[0][0] @ x + model.B @ force)

    times, start = clocks[rest:] + 0.5, np.zeros(len(model.states))
    method = "LSODA" if "force1" in model.states else "RK45"
    path = solve_ivp(slope, (rest - 20, times[-1]), start, method, times, rtol=1e-7, atol=1e-8, max_step=0.3 / turn)
    exact = (model.matrices(np.zeros(1))[1][0] @ path.y).T
    # The words are rounded and held for a step, which smoothing takes out of both.
    kernel = np.hanning(round(0.6 / turn))
    error = np.array([np.convolve(column, kernel / kernel.sum(), "valid") for column in (found - exact).T])
    assert np.abs(exact).max() > 50 * VOLTS
    assert np.abs(error).max() < 0.004 * np.abs(exact).max()


def test_the_free_pair_heats_at_the_rate_of_its_force_noise():
    twin, driver = open_emulator("fast-trap", "coupling.g0=0 Omega0", "coupling.g1=0 Omega0")
    lab, steps, energies = load_lab("fast-trap"), 250, []
    for seed in range(600):
        driver.registers["run"] = 0
        driver.registers["seed"], driver.registers["run"] = seed, 1
        twin.run(quiet(formats.WARM_UP_TICKS + 8 * steps))
        energies.append(np.sum((twin.state.state / 2**formats.STATE_POINT) ** 2))
    expected = 2 * 0.0525 * lab.omega0 * steps * 8 * CLOCK
    assert np.mean(energies) == pytest.approx(expected, abs=4 * np.std(energies) / np.sqrt(len(energies)))


@pytest.mark.parametrize("preset", ["paper-attractive", "paper-repulsive", "coulomb-pair", "fast-trap"])
def test_rounding_damps_the_parked_pair_slightly_and_never_drives_it(preset):
    lab = load_lab(preset)
    change = emulator_tables(lab, IDEAL).coefficients[formats.STATE : formats.STATE + 4, formats.PARKED_ROW, :4]
    rates = np.log(np.abs(1 + np.linalg.eigvals(change / 2**19))) / (8 * CLOCK)
    assert -25 < rates.min() <= rates.max() < 1e-4


def test_shot_noise_has_the_models_covariance():
    overrides = ("detectors.crosstalk=[[1, 0.4], [0.2, 1]]",)
    twin, _ = open_emulator("paper-attractive", *overrides)
    lab, count = load_lab("paper-attractive", overrides), 400_000
    volts = twin.run(quiet(count))[:, :2] * VOLTS
    found, expected = np.cov((volts[::2] - volts[1::2]).T) / 2, Model(lab).W / (lab.omega0 * CLOCK)
    assert np.abs(found - expected).max() < 4.5 * expected.max() * np.sqrt(4 / count)


def test_the_drive_runs_only_while_enabled_unless_it_is_ungated():
    def growth(enable, ungated):
        twin, driver = open_emulator("fast-trap", state=(40, 40, -40, -40))
        driver.registers["ungated"] = ungated
        twin.run(quiet(16_000, enable=enable))
        assert driver.registers["modulated_steps"] == 2000 * (enable or ungated)
        return driver.peak().max() / 50

    assert growth(0, 0) < 1.3
    assert growth(1, 0) == growth(0, 1) > 3


def test_a_runaway_stops_at_the_limit_and_is_seen_in_the_peak():
    twin, driver = open_emulator("fast-trap", state=(300, 0, -300, 0))
    words = twin.run(quiet(200_000, enable=1))[:, :2]
    assert (words.min(), words.max()) == (-8192, 8191)
    assert LARGEST_STATE / 2 < driver.peak().min() <= LARGEST_STATE


def test_a_kick_lands_once_however_often_its_writes_arrive():
    class Stuttering(EmulatorTwin):
        def write(self, address, words):
            for _ in range(3):
                super().write(address, words)
                self.run(quiet(40))

    twin = Stuttering()
    driver = EmulatorDriver(twin)
    driver.load(emulator_tables(load_lab("paper-attractive", ["coupling.g0=0 Omega0"]), IDEAL))
    driver.start()
    twin.run(quiet(2000))
    assert driver.peak().max() < 2
    driver.kick((0, 0, 0, -100))
    twin.run(quiet(3000))
    assert driver.peak() == pytest.approx([0, 100], abs=2)


@pytest.mark.parametrize("channel", [0, 1])
def test_faults_touch_one_channel_and_end_when_cleared(channel):
    def words(fault, clear=False):
        twin, driver = open_emulator("paper-attractive", "coupling.g0=0 Omega0", state=(300, 0, 300, 0))
        if fault:
            driver.inject(fault, channel)
        twin.run(quiet(40))
        if clear:
            driver.clear()
        return twin.run(quiet(8000))[1:]

    healthy, shot = words(None), 763
    for fault, level, spread in (("blocked", 0, 0), ("clipped", 8191, 0), ("lost", 0, shot)):
        faulty = words(fault)
        assert faulty[:, channel].mean() == pytest.approx(level, abs=spread / 20)
        assert faulty[:, channel].std() == pytest.approx(spread, rel=0.04)
        assert np.abs(faulty - healthy)[:, 1 - channel].max() <= 1
    assert np.array_equal(words("blocked", clear=True), healthy)
    assert healthy[:, 2].mean() == pytest.approx(0.5, abs=0.05)
    assert not words("reference_off")[:, 2].any()


def test_crossed_cables_exchange_the_channels():
    push = quiet(3000, (8000, 0))
    straight = response("fast-trap", (), push)
    assert np.abs(straight[:, 0]).max() > 50
    assert np.abs(response("fast-trap", (), push, swapped_inputs=True)[:, ::-1] - straight).max() <= 2
    assert np.abs(response("fast-trap", (), quiet(3000, (0, 8000)), swapped_outputs=True) - straight).max() <= 2


def test_the_converters_calibration_is_undone():
    def volts(wiring):
        twin = EmulatorTwin()
        driver = EmulatorDriver(twin)
        driver.load(emulator_tables(load_lab("laser-feedback"), wiring))
        driver.start()
        force = np.rint((np.array([0.9, 0.3]) - wiring.output_offset) / wiring.output_step)
        return twin.run(quiet(8000, force))[1100:, :2] * wiring.input_step + wiring.input_offset

    steps = {"input_step": (1.1 * VOLTS, 0.9 * VOLTS), "output_step": (2 * VOLTS, 1.3 * VOLTS)}
    askew = dataclasses.replace(IDEAL, **steps, input_offset=(0.02, -0.03), output_offset=(-0.05, 0.04))
    assert np.abs(volts(askew) - volts(IDEAL)).max() < 1.5 * VOLTS


def test_moments_are_those_of_the_time_since_they_were_last_read():
    twin, driver = open_emulator("paper-attractive", "coupling.g0=0 Omega0", state=(200, 0, 0, 0))
    for clocks in (64_000, 32_000):
        driver.moments()
        twin.run(quiet(clocks))
        sums = driver.moments().sum(axis=0)
        assert sums[0, 0] == clocks / 32
        assert (sums[2, 2] + sums[3, 3]) / sums[0, 0] == pytest.approx(200**2, rel=0.05)
        assert (sums[4, 4] + sums[5, 5]) / sums[0, 0] < 50


def test_a_running_emulator_keeps_its_set_up():
    _, driver = open_emulator()
    rate, table = driver.registers["phase_rate"], driver.registers.read_window("table", 8192)
    driver.registers["phase_rate"] = 1
    driver.registers.write_window("table", np.ones(8192))
    assert driver.registers["phase_rate"] == rate
    assert np.array_equal(driver.registers.read_window("table", 8192), table)


@pytest.mark.parametrize(
    ("preset", "override", "message"),
    [
        ("coulomb-pair", "actuators.bandwidth=1 MHz", "holds 6 states, and this lab has 8"),
        ("paper-attractive", "detectors.bandwidth=5 MHz", "detectors.bandwidth"),
        ("paper-attractive", "detectors.gain=500 mV/nm", "shot noise alone would clip"),
        ("paper-attractive", "detectors.gain=0.5 mV/nm", "under a quarter of a code"),
        ("paper-attractive", "actuators.gain=5 fN/V", "the term in P. from force"),
        ("paper-attractive", "particles.frequency=1 MHz", "cannot hold this lab"),
        ("paper-attractive", "stray.pickup=[{harmonic=9, amplitude='1 mV'}]", "follows 4 cycles"),
    ],
)
def test_labs_that_it_cannot_play_are_refused(preset, override, message):
    with pytest.raises(InputError, match=message):
        emulator_tables(load_lab(preset, [override]), IDEAL)


@pytest.mark.parametrize("delay", [-1e-6, 5e-6, np.nan])
def test_delays_that_it_cannot_add_are_refused(delay):
    with pytest.raises(InputError, match="can add -512 to 4088 ns"):
        emulator_tables(load_lab("paper-attractive"), IDEAL, extra_delay=delay)


def test_bad_requests_and_a_deaf_board_are_reported():
    twin, driver = open_emulator()
    for change in ((1, 2, 3), (5000, 0, 0, 0), (np.nan, 0, 0, 0)):
        with pytest.raises(InputError, match="four numbers"):
            driver.kick(change)
    with pytest.raises(InputError, match="no fault"):
        driver.inject("run")
    twin.write = lambda address, words: None
    with pytest.raises(LevitangleError, match="did not read back"):
        driver.load(emulator_tables(load_lab("fast-trap"), IDEAL))
