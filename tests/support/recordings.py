"""Recordings for tests: synthetic ones, made in the time domain, and real ones where they are at hand."""

from pathlib import Path

import numpy as np
import pytest
from scipy import linalg, signal

DATA = Path(__file__).parents[1] / "data"
REAL = Path(__file__).parents[3] / "shared" / "recordings"


def real(name):
    """The path of a real recording, which the repository does not hold. Skips the test without it."""
    if not (REAL / name).is_file():
        pytest.skip(f"needs {name} in {REAL}")
    return REAL / name


def oscillator(random, samples, rate, frequency, linewidth):
    """Exact samples of a stationary damped oscillator's position, with unit variance."""
    omega, gamma = 2 * np.pi * frequency, 2 * np.pi * linewidth
    step = linalg.expm(np.array([[0, omega], [-omega, -gamma]]) / rate)
    kicks = np.linalg.cholesky(np.eye(2) - step @ step.T) @ random.standard_normal((2, samples))
    kicks[:, 0] = random.standard_normal(2)
    poles = [1, -np.trace(step), np.linalg.det(step)]
    return signal.lfilter([1, -step[1, 1]], poles, kicks[0]) + signal.lfilter([0, step[0, 1]], poles, kicks[1])


def synthetic(seed, samples, rate, modes=(), floor=1e-5, tones=(), channels=1):
    """Volts (sample, channel), from `modes` (Hz, Hz, rms), `tones` (Hz, rms) and a white `floor` in V/sqrt(Hz)."""
    random = np.random.default_rng(seed)
    volts = random.standard_normal((samples, channels)) * floor * np.sqrt(rate / 2)
    for frequency, linewidth, rms in modes:
        volts += oscillator(random, samples, rate, frequency, linewidth)[:, None] * rms
    for frequency, rms in tones:
        volts += (
            np.sqrt(2) * np.cos(2 * np.pi * frequency / rate * np.arange(samples) + random.uniform(0, 7))[:, None] * rms
        )
    return volts


def trace_of(volts, rate):
    from levitangle.analysis.traces import Trace

    names = ("1", "2")[: volts.shape[1]]
    return Trace("synthetic", rate, names, names, ("V",) * len(names), (volts,))
