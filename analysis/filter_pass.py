"""The filter of `controller/law.py`, run over recorded samples with the outputs that were really applied.

A burst starts from an unknown estimate, and a short one ends before the filter has forgotten that. The unknown
start adds a known linear term to the innovations, so Givens rotations take it out sample by sample (recursive
residuals). What is left is exactly white under the model, whatever the start, and only a few samples are lost.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..controller.compiled import Array, kernel, subroutine
from ..controller.errors import InputError
from ..controller.law import Gains
from .record import Burst

_SETTLED, _FORGOTTEN = 1e-2, 1e-9  # of the unknown start, in the estimate


@dataclass(frozen=True)
class Pass:
    """One burst, filtered. Row k of each array is sample `first` + k of the burst.

    Attributes:
        white: the innovations over the Cholesky factor of their predicted covariance; (sample, channel).
        estimate: the state at the end of each sample, about the orbit, from a start at rest; (sample, state).
        settled: the first row at which the estimate has forgotten that start; the number of rows if it never does.
        sums: by phase bin, of z z' for z = (1, white, the state of a filter fed only the earlier `white`).
        log_determinant: -2 ln(likelihood) is this plus the sum of squares of `white`, but for a constant.
    """

    first: int
    white: Array
    estimate: Array
    settled: int
    sums: Array
    log_determinant: float


def filter_burst(gains: Gains, bias: Array, burst: Burst, *, phase_bins: int = 1, keep_estimate: bool = False) -> Pass:
    """Run the filter over `burst`, which may hold the first channel alone. `bias` is the output for no force, in V."""
    readings, outputs, phase = (
        np.ascontiguousarray(column, dtype=float) for column in (burst.photocurrent, burst.output - bias, burst.phase)
    )
    if not (np.isfinite(readings).all() and np.isfinite(outputs).all() and np.isfinite(phase).all()):
        raise InputError("a burst holds a sample that is no number; record again, or cut the burst there")
    if outputs.shape != (len(phase), 2) or readings.shape not in ((len(phase), 1), (len(phase), 2)):
        raise InputError("a burst's readings, outputs and phases do not fit together; record again")
    n, channels, taps = gains.transition.shape[1], readings.shape[1], gains.taps.shape[1]
    first = min(taps + 1 + n, len(phase))  # after the forces in flight, and the samples that fix the start
    root = np.linalg.cholesky(gains.innovation_covariance)
    closed = gains.transition - gains.kalman[:, :, :channels] @ gains.observation[:, :channels]
    expect, advance, whiten, driven = (
        np.ascontiguousarray(table, dtype=float)
        for table in (
            np.concatenate([gains.observation, gains.feedthrough, np.stack([gains.offset_slope, gains.offset], 2)], 2),
            np.concatenate([gains.transition, gains.actuation, gains.kalman], axis=2),
            np.linalg.inv(root),
            np.concatenate([closed, gains.kalman @ root], axis=2),
        )
    )
    white, estimate = np.zeros((len(phase) - first, channels)), np.zeros(((len(phase) - first) * keep_estimate, n))
    sums = np.zeros((phase_bins, 3 + n, 3 + n))
    vectors, matrices = np.zeros((5, n + 6)), np.zeros((3, n, n + 1))
    heard = np.abs(gains.kalman[:, :, 0]).max(axis=0)  # one channel may never hear of some states
    matrices[0, :, :n] = np.diag((heard > 1e-12 * heard.max()) | (channels == 2))
    settled, logarithm = _run(
        expect, advance, whiten, driven, taps, readings, outputs, phase, white, estimate, sums, vectors, matrices
    )
    sums += np.triu(sums, 1).mT
    kept = np.r_[: 1 + channels, 3 : 3 + n]
    return Pass(first, white, estimate, max(0, settled - first), sums[:, kept][:, :, kept], logarithm)


@subroutine
def _dot(table: Array, b: int, i: int, vector: Array, length: int) -> float:
    total = 0.0
    for j in range(length):
        total += table[b, i, j] * vector[j]
    return total


@subroutine
def _rotate(triangle: Array, row: Array) -> tuple[float, float]:
    """Fold `row`, n regressors and a value, into a QR factor. Returns the residual, and the product of the cosines."""
    n, shrink = len(triangle), 1.0
    for i in range(n):
        length = math.sqrt(triangle[i, i] ** 2 + row[i] ** 2)
        if length > 1e-150:
            c, s = triangle[i, i] / length, row[i] / length
            shrink *= c
            for j in range(i, n + 1):
                triangle[i, j], row[j] = c * triangle[i, j] + s * row[j], c * row[j] - s * triangle[i, j]
    return row[n], shrink


@subroutine
def _carry(closed: Array, start: Array, spare: Array) -> float:
    """start <- closed start. Returns its largest entry."""
    n, largest = len(start), 0.0
    for i in range(n):
        for j in range(n):
            spare[i, j] = 0.0
        for m in range(n):
            weight = closed[i, m]
            for j in range(n):
                spare[i, j] += weight * start[m, j]
    for i in range(n):
        for j in range(n):
            start[i, j], largest = spare[i, j], max(largest, abs(spare[i, j]))
    return largest


@kernel
def _run(
    expect: Array,
    advance: Array,
    whiten: Array,
    closed: Array,
    taps: int,
    readings: Array,
    outputs: Array,
    phase: Array,
    white: Array,
    estimate: Array,
    sums: Array,
    vectors: Array,
    matrices: Array,
) -> tuple[int, float]:
    bins, n, channels, first = len(expect), advance.shape[1], readings.shape[1], len(phase) - len(white)
    x, memory, z, row, new = vectors[0], vectors[1], vectors[2], vectors[3], vectors[4]
    start, triangle, spare = matrices[0], matrices[1], matrices[2]  # `start` is d estimate / d unknown start
    left, settled, logarithm, product = 1.0, len(phase), 0.0, 1.0
    for k in range(taps + 1, len(phase)):
        position = (phase[k] - math.floor(phase[k])) * bins
        nearest = int(position + 0.5)
        b = nearest if nearest < bins else 0
        x[n], x[n + 1] = outputs[k - taps, 0], outputs[k - taps, 1]
        x[n + 2], x[n + 3] = outputs[k - taps - 1, 0], outputs[k - taps - 1, 1]
        x[n + 4], x[n + 5] = position - nearest, 1.0
        e1 = readings[k, 0] - _dot(expect, b, 0, x, n + 6)
        e2 = readings[k, 1] - _dot(expect, b, 1, x, n + 6) if channels == 2 else 0.0
        x[n + 4], x[n + 5] = e1, e2

        for c in range(channels):
            w, scale = whiten[b, c, 0] * e1 + whiten[b, c, 1] * e2, whiten[b, c, c]
            if left > _FORGOTTEN:
                for j in range(n):
                    row[j] = 0.0
                for m in range(n):
                    weight = whiten[b, c, 0] * expect[b, 0, m] + whiten[b, c, 1] * expect[b, 1, m]
                    for j in range(n):
                        row[j] += weight * start[m, j]
                row[n] = w
                w, shrink = _rotate(triangle, row)
                scale *= shrink
            if k >= first:
                white[k - first, c] = z[1 + c] = memory[n + c] = w
                product *= scale
                if not 1e-100 < product < 1e100:
                    logarithm, product = logarithm - 2 * math.log(product), 1.0
        if left > _FORGOTTEN:
            left = _carry(closed[b], start, spare)
            settled = len(phase) if left > _SETTLED else min(settled, k)

        for i in range(n):
            new[i] = _dot(advance, b, i, x, n + 6)
        for i in range(n):
            x[i] = new[i]
        if k < first:
            continue
        z[0] = 1.0
        for i in range(n):
            z[3 + i], new[i] = memory[i], _dot(closed, b, i, memory, n + 2)
        for i in range(n):
            memory[i] = new[i]
            if len(estimate):
                estimate[k - first, i] = x[i]
        coarse = min(int(position / bins * len(sums)), len(sums) - 1)
        for i in range(n + 3):
            weight = z[i]
            for j in range(i, n + 3):
                sums[coarse, i, j] += weight * z[j]
    return settled, logarithm - 2 * math.log(product)
