"""The emulated pair under the controller, on the twins, against the design's prediction."""

import dataclasses

import numpy as np
import pytest

from levitangle.analysis.measurement import jackknife, measure
from levitangle.controller import InputError
from levitangle.controller.periodic import grid, interpolate
from levitangle.gateware.board.rack import Cable
from levitangle.gateware.board.registers import BOARD, Route
from levitangle.gateware.board.twin import TwinRack
from levitangle.gateware.core.formats import Table
from levitangle.gateware.core.quantiser import quantise
from levitangle.gateware.core.registers import CORE
from levitangle.gateware.emulator.registers import EMULATOR
from levitangle.gateware.registers import View
from support.boards import IDEAL, close_loop
from support.designs import designed

BLOCKS = 32
SLOW = ("particles.frequency=2 kHz", "loop.sample_time=4 us", "loop.delay=4 us")
SLOW += ("detectors.gain=10 mV/nm", "actuators.gain=0.1 aN/V")


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("design", "seconds", "boards", "follow"),
    [
        (("fast-trap",), 0.25, 1, False),
        slow(("fast-trap", "loop.external_delay=40 ns"), 0.15, 2, True),
        slow(("best-attractive",), 0.4, 1, False),
        slow(("coulomb-pair",), 0.4, 1, True),
        slow(("laser-feedback",), 0.4, 1, False),
        slow(("paper-attractive", *SLOW), 2, 1, False),
    ],
)
def test_a_hot_pair_is_cooled_and_reaches_the_predicted_covariance(design, seconds, boards, follow):
    tables = designed(*design)
    wiring = dataclasses.replace(IDEAL, converter_delay=112e-9, drive_lag=300e-9, follow=follow)
    rack, radian = TwinRack(boards, len(tables.states)), 125e6 / tables.omega0
    for source in range(boards) if boards == 2 else ():
        rack.connect(source, 1 - source, Cable())
    core, emulator = close_loop(rack.ports, quantise(tables, wiring=wiring), tables.lab)
    emulator.start((300, 0, 0, 300), seed=1)
    core.command(Table.A)
    rack.run(round(2000 * radian))
    assert core.status().live == Table.A
    assert emulator.peak().min() > 290

    emulator.moments()
    sums = np.array([rack.run(round(seconds * 125e6 / BLOCKS)) or emulator.moments() for _ in range(BLOCKS)])
    assert core.status().live == Table.A
    expected = tables.predicted.unconditional
    found = measure(sums, expected)
    assert found.mean == pytest.approx(expected.mean, abs=4 * found.mean_error)

    def harmonics(covariance):
        """The mean and the turning part of each entry."""
        spectrum = np.fft.rfft(covariance[:, *np.triu_indices(4)], axis=0) / len(covariance)
        return np.concatenate([spectrum[0].real, spectrum[1].real, spectrum[1].imag])

    def binned(total):
        explained = total[:, 2:, :2] @ np.linalg.solve(total[:, :2, :2], total[:, :2, 2:])
        return harmonics((total[:, 2:, 2:] - explained) / total[:, :1, :1])

    value, error = jackknife(sums, binned)
    predicted = harmonics(interpolate(expected.covariance, grid(128)))
    assert np.abs((value - predicted) / error).max() < 4.5
    assert np.abs(predicted[10:] / error[10:]).max() > 10, "the run is long enough to see the ellipse turn"


def test_an_image_without_the_emulator_says_so_and_keeps_its_route():
    port = TwinRack(emulator=False).ports[0]
    board, emulator = View(port, BOARD), View(port, EMULATOR)
    board["route"], emulator["seed"] = Route.SELF_TEST, 5
    assert (board["has_emulator"], board["route"], emulator["seed"]) == (0, Route.CONTROLLER, 0)


def test_a_cable_delays_mixes_and_clips():
    rack = TwinRack(2)
    rack.connect(0, 1, Cable(clocks=40, gain=((0, -1), (100, 0)), offset=(5, 0)))
    sender, receiver = (View(port, CORE) for port in rack.ports)
    for name, value in {"maximum_1": 8000, "maximum_2": 8000, "safe_1": 1000, "safe_2": 300}.items():
        sender[name] = value
    receiver["input_gain"], receiver["burst_request"] = 2**25 // 4, 1
    rack.run(5000 * 4)
    readings = [receiver.read_window(name, 20).view(np.int32) << 14 >> 18 for name in ("burst_1", "burst_2")]
    assert np.transpose(readings)[[0, 11, 13, 19]].tolist() == [[5, 0], [5, 0], [-295, 8191], [-295, 8191]]
    with pytest.raises(InputError, match="a cable joins"):
        rack.connect(0, 2, Cable())
