"""The virtual card, through nidaqmx's own public calls, with none of the back end's set-up."""

import ctypes
import warnings
from contextlib import ExitStack

import nidaqmx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nidaqmx.constants import AcquisitionType, Level, TaskMode, WaitMode
from nidaqmx.system.watchdog import WatchdogTask
from nidaqmx.types import DOExpirationState

from levitangle.hardware.nidaq import private
from levitangle.sim.virtual_card import PCIE, PCIE_SIMULTANEOUS, USB, virtual_cards
from levitangle.sim.virtual_card.memory import Call

SINGLE_POINT = AcquisitionType.HW_TIMED_SINGLE_POINT


class Loop:
    """ao0 and ao1 are cabled to ai0 and ai1."""

    def __init__(self, stack, profile=PCIE, rate=1e4):
        self.rack = stack.enter_context(virtual_cards(profile))
        self.ai, self.ao = (stack.enter_context(nidaqmx.Task()) for _ in range(2))
        for pin in (0, 1):
            self.rack.wire(0, pin, 0, pin)
        self.ai.ai_channels.add_ai_voltage_chan("Virtual1/ai0:1", min_val=-5, max_val=5)
        self.ao.ao_channels.add_ao_voltage_chan("Virtual1/ao0:1")
        self.ai.timing.cfg_samp_clk_timing(rate, sample_mode=SINGLE_POINT)
        self.ai.control(TaskMode.TASK_RESERVE)
        self.ao.timing.cfg_samp_clk_timing(rate, self.ai.timing.samp_clk_term, sample_mode=SINGLE_POINT)

    def start(self):
        self.ao.start()
        self.ai.start()
        self.wait()  # the clock has run while the call returned
        return self

    def wait(self):
        prototype = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, ctypes.c_double, ctypes.c_void_p)
        return prototype(private.address("DAQmxWaitForNextSampleClock"))(private.handle(self.ai), 1.0, None)


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


def code_of(action):
    with pytest.raises(nidaqmx.DaqError) as caught:
        action()
    return caught.value.error_code


@pytest.mark.parametrize(("profile", "second"), [(PCIE, 2.5), (PCIE_SIMULTANEOUS, 0.0)])
def test_outputs_latch_at_the_next_edge_and_a_skewed_input_sees_them_first(stack, profile, second):
    loop = Loop(stack, profile).start()
    loop.ai.read()
    loop.ao.write([1.25, 2.5])
    assert not loop.rack.pins().any()
    loop.wait()
    assert loop.rack.pins()[:2].tolist() == [1.25, 2.5]
    assert loop.ai.read() == [0.0, second]
    assert loop.ai.read() == [1.25, 2.5]  # a read waits for a new sample


def test_outputs_hold_after_their_task_and_an_unlatched_value_is_lost():
    with ExitStack() as stack:
        loop = Loop(stack).start()
        loop.ao.write([1.25, 2.5])
        loop.wait()
        loop.ao.write([0.0, 0.0])
    assert loop.rack.pins()[:2].tolist() == [1.25, 2.5]


@given(st.floats(10, 1e5))
def test_the_rate_is_coerced_to_a_divisor_of_the_timebase(rate):
    with ExitStack() as stack:
        ticks = 1e8 / Loop(stack, rate=rate).ai.timing.samp_clk_rate
    assert ticks == pytest.approx(round(ticks), abs=1e-6)
    assert abs(ticks - 1e8 / rate) <= 0.5 + 1e-6


def test_inputs_clip_at_their_range(stack):
    loop = Loop(stack).start()
    loop.ao.write([7.5, -7.5])
    assert [loop.ai.read() for _ in range(3)][2] == [5.0, -5.0]


def test_it_refuses_what_a_careless_program_would_do(stack):
    loop = Loop(stack)
    assert code_of(loop.ai.read) == -200833
    assert code_of(lambda: loop.ao.write([0.0, 0.0], auto_start=False)) == -200846
    assert code_of(lambda: loop.ai.timing.samp_clk_timebase_rate) == -200452
    loop.ai.in_stream.wait_mode = WaitMode.POLL
    assert code_of(loop.ai.start) == -200988
    loop.ai.in_stream.wait_mode = WaitMode.WAIT_FOR_INTERRUPT
    loop.ai.start()
    assert code_of(loop.ao.start) == -200479  # after its clock
    loop.ai.stop()
    loop.start()
    for volts in (10.001, np.nan):
        assert code_of(lambda volts=volts: loop.ao.write([volts, 0.0])) == -200561
    assert code_of(lambda: loop.ao.write([[0.0, 0.0], [0.0, 0.0]])) == -209815
    other = stack.enter_context(nidaqmx.Task())
    assert code_of(lambda: other.ai_channels.add_ai_voltage_chan("Virtual1/ai2", max_val=11)) == -200077
    assert code_of(lambda: other.ai_channels.add_ai_voltage_chan("Dev1/ai0")) == -200220
    other.ai_channels.add_ai_voltage_chan("Virtual1/ai2")
    assert code_of(other.start) == -50103
    with pytest.raises(nidaqmx.errors.DaqFunctionNotSupportedError):
        nidaqmx.system.Device("Virtual1").reset_device()


def test_a_usb_card_has_no_single_point_mode(stack):
    assert code_of(lambda: Loop(stack, USB)) == -200077


@pytest.mark.parametrize("sign", [-1, 1])
def test_lateness_is_hidden_while_it_warms_up_and_then_an_error_or_a_warning(stack, sign):
    loop = Loop(stack)
    for task in (loop.ai, loop.ao):
        private.set_real_time(task, "ConvLateErrorsToWarnings", sign > 0)
    loop.start().rack.stall(1)
    assert [loop.wait() for _ in range(101)] == [0] * 101
    loop.rack.stall(1)
    assert [loop.wait(), loop.wait()] == [sign * 209802, 0]
    loop.rack.stall(3)
    assert [loop.wait(), loop.wait()] == [-209803, 0]
    for call, action, code in (
        (Call.READ, loop.ai.read, 209800),
        (Call.WRITE, lambda: loop.ao.write([0.0] * 2), 209801),
    ):
        loop.rack.stall(1, call)
        with warnings.catch_warnings(action="error"), pytest.raises((nidaqmx.DaqError, nidaqmx.DaqWarning)) as caught:
            action()
        assert caught.value.error_code == sign * code


def test_the_watchdog_lowers_its_line_and_leaves_the_analog_outputs(stack):
    loop, line = Loop(stack).start(), "Virtual1/port0/line0"
    enable, watchdog = stack.enter_context(nidaqmx.Task()), stack.enter_context(WatchdogTask("Virtual1", timeout=0.01))
    enable.do_channels.add_do_chan(line)
    watchdog.cfg_watchdog_do_expir_states([DOExpirationState(line, Level.LOW)])
    watchdog.start()
    enable.write(True)
    loop.ao.write([1.25, 2.5])
    for pause, level in ((0.009, 5.0), (0.009, 5.0), (0.011, 0.0)):
        watchdog.reset_timer()
        loop.rack.clock.sleep(pause)
        assert loop.rack.pins().tolist() == [1.25, 2.5, 0, 0, level]
    assert watchdog.expired
    assert (code_of(watchdog.reset_timer), code_of(lambda: enable.write(True))) == (-200644, -200678)
    watchdog.stop()
    assert code_of(lambda: watchdog.expired) == -200983
    watchdog.start()
    assert not watchdog.expired
    assert code_of(lambda: WatchdogTask("Virtual1", timeout=35)) == -200668


def test_handles_are_reused(stack):
    stack.enter_context(virtual_cards())
    with nidaqmx.Task() as first:
        handle = private.handle(first)
    assert private.handle(stack.enter_context(nidaqmx.Task())) == handle
