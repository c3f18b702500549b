"""Power spectral densities of signals that arrive a stretch at a time."""

from dataclasses import dataclass

import numpy as np

from ..controller.compiled import Array
from ..controller.periodic import power_of_two

_MOST_SAMPLES = 1 << 21  # that are transformed; later ones would add little to a picture


@dataclass(frozen=True)
class Spectra:
    """One-sided densities, with a column for each signal."""

    frequency: Array  # Hz
    density: Array  # V^2 / Hz


class SpectrumAverage:
    """Welch's average, without overlap, that resolves about 1/60 of `frequency` (Hz) if `samples` allow it."""

    def __init__(self, sample_time: float, frequency: float, samples: int) -> None:
        self._sample_time = sample_time
        self._length = min(power_of_two(48 / (frequency * sample_time)), power_of_two(samples / 8), 1 << 18)
        self._window = np.hanning(self._length + 1)[:-1, None]
        self._pending: Array | None = None
        self._power: Array | float = 0.0
        self._segments = 0

    def add(self, signals: Array) -> None:
        """The next rows, of shape (sample, signal), in volts."""
        if self._segments * self._length >= _MOST_SAMPLES:
            return
        rows = signals if self._pending is None else np.concatenate([self._pending, signals])
        whole = len(rows) // self._length
        segments = rows[: whole * self._length].reshape(whole, self._length, rows.shape[1])
        transformed = np.fft.rfft((segments - segments.mean(axis=1, keepdims=True)) * self._window, axis=1)
        self._power += (transformed.real**2 + transformed.imag**2).sum(axis=0)
        self._pending, self._segments = rows[whole * self._length :].copy(), self._segments + whole

    def result(self) -> Spectra:
        scale = 2 * self._sample_time / (max(1, self._segments) * np.sum(self._window**2))
        frequency = np.arange(1.0, self._length // 2) / (self._length * self._sample_time)
        return Spectra(frequency, scale * np.asarray(self._power)[1:-1])
