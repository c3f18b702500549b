"""Signals, sent without the risk of ending the test run."""

import signal

import pytest

from levitangle.hardware import interrupts


@pytest.fixture
def default_signals(monkeypatch):
    """A test runner may have started with these ignored, and an earlier test may have left a device running."""
    monkeypatch.setattr(interrupts, "_catchers", set())
    monkeypatch.setattr(interrupts, "_previous", {})
    previous = signal.signal(signal.SIGINT, signal.default_int_handler), signal.signal(signal.SIGTERM, signal.SIG_DFL)
    yield
    signal.signal(signal.SIGINT, previous[0])
    signal.signal(signal.SIGTERM, previous[1])


def raise_caught(number):
    assert signal.getsignal(number) != signal.SIG_DFL, "this signal would end the process"
    signal.raise_signal(number)
