"""A burst's innovations, made exactly white under the model although the estimate at its start is unknown.

A short burst ends before the filter has forgotten that start. But the start only adds its echo, so Givens rotations
take it out sample by sample (recursive residuals), and only a few samples are lost.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..controller.compiled import Array, kernel
from ..controller.errors import InputError
from ..controller.law import Gains
from .burst_filter import BurstFilter, Samples
from .record import Burst

_SETTLED, _FORGOTTEN = 1e-2, 1e-9  # of the unknown start, in the estimate


@dataclass(frozen=True)
class Pass:
    """One burst, filtered.

    Attributes:
        white: the innovations over the Cholesky factor of their predicted covariance; (sample, channel).
        sums: by phase bin, of z z' for z = (1, white, the state of a filter fed only the earlier `white`).
    """

    white: Array
    sums: Array


class Passes:
    """Runs `gains` over bursts, which may hold the first channel alone. `bias` is the output for no force, in V."""

    def __init__(self, gains: Gains, bias: Array, channels: int = 2, phase_bins: int = 1) -> None:
        self._filter, self._bias, self._channels, self._bins = BurstFilter(gains, channels), bias, channels, phase_bins
        self._lead, kalman = gains.taps.shape[1] + 1, self._filter.kalman
        root = np.linalg.cholesky(gains.innovation_covariance)[:, :, :channels]
        self._memory = np.concatenate([kalman @ root, gains.transition - kalman @ gains.observation], axis=2)
        heard = np.abs(kalman[:, :, 0]).max(axis=0)  # one channel may never hear of some states
        self._starts = np.eye(len(heard))[(heard > 1e-12 * heard.max()) | (channels == 2)]

    def __call__(self, burst: Burst) -> Pass:
        samples, n, channels = self._samples(burst), self._filter.states, self._channels
        white = self._filter.run(samples, np.zeros(n))
        echoes = self._filter.echoes(samples, self._starts, _FORGOTTEN)
        _take_out(echoes, white, 2 // channels, np.zeros((len(echoes), len(echoes) + 1)), np.empty(len(echoes)))
        heard = np.ascontiguousarray(white.reshape(-1, 2)[:, :channels])
        sums = np.zeros((self._bins, 1 + channels + n, 1 + channels + n))
        _add_sums(self._memory, samples.phase[n:], heard[n:], sums, np.zeros(1 + channels + n), np.zeros(n))
        return Pass(heard[n:], sums + np.triu(sums, 1).mT)

    def estimate(self, burst: Burst) -> tuple[Array, int]:
        """The state after each of the burst's last samples, from rest; and the first row that has forgotten that."""
        samples, n = self._samples(burst), self._filter.states
        tape = np.zeros((len(samples.phase) + 1, n + 2))
        self._filter.run(samples, np.zeros(n), tape)
        return tape[1:, 2:], self._filter.echoes(samples, self._starts, _SETTLED).shape[1] // 2

    def _samples(self, burst: Burst) -> Samples:
        count = len(burst.phase)
        if burst.output.shape != (count, 2) or burst.photocurrent.shape != (count, self._channels):
            raise InputError("a burst's readings, outputs and phases do not fit together; record again")
        if not all(np.isfinite(column).all() for column in (burst.photocurrent, burst.output, burst.phase)):
            raise InputError("a burst holds a sample that is no number; record again, or cut the burst there")
        return Samples.of(burst, self._bias, self._lead)


def filter_burst(gains: Gains, bias: Array, burst: Burst) -> Pass:
    return Passes(gains, bias)(burst)


@kernel
def _take_out(echoes: Array, values: Array, stride: int, triangle: Array, row: Array) -> None:
    """Fold each value and its echoes into a QR factor. That leaves its residual from the fit to the earlier ones."""
    n = len(triangle)
    for k in range(0, echoes.shape[1], stride):
        value = values[k]
        for i in range(n):
            row[i] = echoes[i, k]
        for i in range(n):
            length = math.sqrt(triangle[i, i] ** 2 + row[i] ** 2)
            if length > 1e-150:
                c, s = triangle[i, i] / length, row[i] / length
                for j in range(i, n):
                    triangle[i, j], row[j] = c * triangle[i, j] + s * row[j], c * row[j] - s * triangle[i, j]
                triangle[i, n], value = c * triangle[i, n] + s * value, c * value - s * triangle[i, n]
        values[k] = value


@kernel
def _add_sums(memory: Array, phase: Array, white: Array, sums: Array, z: Array, following: Array) -> None:
    """The upper triangles of `Pass.sums`. A row of `memory` takes (white, state) to the next state."""
    size, channels = len(z), white.shape[1]
    z[0] = 1.0
    for k in range(len(white)):
        for i in range(channels):
            z[1 + i] = white[k, i]
        coarse, nearest = min(int(phase[k] * len(sums)), len(sums) - 1), int(phase[k] * len(memory) + 0.5)
        total, step = sums[coarse], memory[nearest & (len(memory) - 1)]
        for i in range(size):
            for j in range(i, size):
                total[i, j] += z[i] * z[j]
        for i in range(len(following)):
            value = 0.0
            for j in range(1, size):
                value += step[i, j - 1] * z[j]
            following[i] = value
        for i in range(len(following)):
            z[1 + channels + i] = following[i]
