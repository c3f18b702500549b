"""A PC that is late for the card's clock."""

import numpy as np
import pytest

from levitangle.analysis.measurement import measure
from levitangle.controller import step as law
from levitangle.controller.interlock import Mode
from levitangle.hardware import Supervisor
from levitangle.sim.virtual_card.memory import Call
from support.nidaq_rigs import entangling


@pytest.mark.parametrize("impatient", [False, True])
def test_with_one_edge_in_100_missed_the_phase_holds_and_the_pair_stays_entangled(impatient):
    with entangling(seed=3) as (device, bench, rack):
        rack.state.impatient = rack.state.quiet_writes = impatient
        rack.miss_at_random(0.01)
        device.wait(0.1)
        slip, blocks, _ = bench.slip, [], bench.moments()
        for _ in range(16):
            device.wait(6)
            blocks.append(bench.moments())
        rack.miss_at_random(0)
        device.wait(0.1)
        lateness, predicted = device.lateness(), device.tables.predicted.unconditional
        assert device.status().state == "entangling"
        assert abs(bench.slip - slip) < 1e-3  # of a period, by the plant's own lock; one lost edge would be 0.055
    assert lateness.late_writes / lateness.edges == pytest.approx(0.005, rel=0.1)
    if not impatient:  # else the late wait returns in time to read that sample
        assert lateness.missed / lateness.edges == pytest.approx(0.01, rel=0.1)
    state = measure(np.array(blocks), predicted)
    assert state.mean > 8 * state.mean_error
    assert abs(state.mean - predicted.mean) < 4 * state.mean_error


@pytest.mark.parametrize("padding", [0, 2])
@pytest.mark.parametrize("impatient", [False, True])
def test_the_filter_is_told_the_forces_that_the_card_really_held(padding, impatient):
    with entangling(f"loop.delay={80 + 100 * padding} us", missed_limit=0.25) as (device, _, rack):
        rack.state.impatient = rack.state.quiet_writes = impatient
        rack.miss_at_random(0.15)
        burst, guard = device.burst(400), device._guard
        for _ in range(50):  # the filter's own history, at the moments when the loop waits in time
            device.wait(7e-4)
            state, due = device._loop, guard.counters[law.NEWEST] + 2 * padding
            if state.edge == rack.state.edge == state.latched_at - 1 and rack.cards[0].state.unlatched:
                assert np.array_equal(guard.history[due + 2 : due + 4], rack.pins()[:2])
        updates, edge_of_sample_0 = rack.trace(), device.lateness().edges - device.status().sample + 1
    latching = edge_of_sample_0 + burst.first_sample + 1 + padding + np.arange(390)
    held = updates[np.searchsorted(updates[:, 0], latching, side="right") - 1, 1:3]
    assert np.array_equal(burst.output[:390], held)
    assert (np.diff(held[:, 0]) == 0).sum() > 15


@pytest.mark.parametrize("before", list(Call))
def test_a_stall_anywhere_in_the_turn_is_counted_and_survived(before):
    """The driver answers such a gap with error -209803."""
    with entangling() as (device, bench, rack):
        assert device.notes == []  # the edges before the loop's first turn are no misses
        slip = bench.slip
        rack.stall(20, before)
        device.wait(0.2)
        assert device.status().state == "entangling"
        assert device.lateness().missed in (20, 21)
        assert abs(bench.slip - slip) < 1e-3


def test_too_many_misses_trip_it_and_block_the_modulation_while_they_last():
    with entangling() as (device, _, rack):
        rack.miss_at_random(0.12)
        device.wait(0.5)
        status = device.status()
        assert (status.state, status.mode) == ("tripped", Mode.COOLING)
        assert "clock edges" in status.reasons[0]
        assert rack.pins()[2:] == pytest.approx([2, 0, 0], abs=2e-4)
        device.cool()
        device.wait(0.5)
        device.entangle()
        assert device.status().state == "cooling"
        rack.miss_at_random(0)
        assert Supervisor(device).entangle().state == "entangling"


def test_when_the_process_hangs_the_watchdog_drops_the_enable_line_and_cooling_resumes_afterwards():
    with entangling() as (device, bench, rack):
        assert rack.pins()[4] == 5
        rack.stall(3000)
        device.wait(0.001)
        held = rack.pins()
        device.wait(0.021)
        assert rack.pins().tolist() == [*held[:4], 0]
        device.wait(0.4)
        assert (device.status().state, device.status().mode) == ("tripped", Mode.COOLING)
        assert bench.peak() < 50
        device.cool()
        assert Supervisor(device).entangle().state == "entangling"
        rack.stall(3000)
        device.wait(0.03)
        assert rack.pins()[4] == 0  # it was armed again


def test_the_counter_may_wrap():
    with entangling() as (device, _, rack):
        counter = next(task for task in rack.cards[0].holders.values() if task.kind.name == "COUNTER")
        port, ahead = device._worker._tasks.port, 2**32 - 100 - device.lateness().edges
        counter.state.origin -= ahead
        port.edge, device._loop.edge = port.edge + ahead, device._loop.edge + ahead
        device.wait(0.1)
        assert (device.status().state, device.lateness().missed) == ("entangling", 0)
        assert device.lateness().edges > 2**32 > 1000 > port.count
