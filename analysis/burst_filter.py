"""The filter of `controller/law.py`, run over recorded samples with the outputs that were really applied.

It is linear, so a run from any start is the run from rest plus the start's echo, and the derivative of the
innovations' sum of squares with respect to every entry of the table costs one more run, backward.
"""

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..controller.compiled import Array, inlined, kernel
from ..controller.law import Gains
from ..controller.simd import Values, add_product, read, write, zeros

if TYPE_CHECKING:
    from .record import Burst

_TWO, _FOUR = (0.0, 0.0), (0.0, 0.0, 0.0, 0.0)
_NO_TAPE = np.empty((0, 0))


class Samples(NamedTuple):
    """A burst, as the kernels take it. The two channels are interleaved."""

    readings: Array
    outputs: Array  # above the bias, and from `lead` samples earlier
    phase: Array  # from 0 to 1

    @classmethod
    def of(cls, burst: "Burst", bias: Array, lead: int) -> "Samples":
        """The first `lead` samples only tell which forces are in flight. A missing second channel reads zero."""
        phase = burst.phase[lead:].astype(float)
        readings, outputs = np.zeros(2 * len(phase)), np.empty(2 * len(burst.phase))
        for k, column in enumerate(burst.photocurrent.T):
            readings[k::2] = column[lead:]
        for k, column in enumerate(burst.output.T):
            np.subtract(column, bias[k], out=outputs[k::2], dtype=float)
        return cls(readings, outputs, phase - np.floor(phase))


class BurstFilter:
    """The filter in `gains`. With one of two `channels`, the second input is ignored.

    Attributes:
        whitening: the inverse Cholesky factor of the innovations' covariance; (bin, 2, 2).
        rows: all its matrices by columns, in the order in which the kernel reads them; (bin, entry).
    """

    def __init__(self, gains: Gains, channels: int = 2) -> None:
        self._gains, self._whole, self.states = gains, gains.taps.shape[1] - 1, gains.transition.shape[1]
        self.whitening = np.asarray(np.linalg.inv(np.linalg.cholesky(gains.innovation_covariance)), dtype=float)
        self.kalman = gains.kalman * (np.arange(2) < channels)
        expected = [gains.offset[..., None], gains.offset_slope[..., None], gains.feedthrough, gains.observation]
        self.rows = _by_columns(*expected, gains.actuation, gains.transition, self.kalman, self.whitening)

    def run(self, samples: Samples, start: Array, tape: Array = _NO_TAPE) -> Array:
        """The whitened innovations. Row k + 1 of a `tape` gets sample k's innovations and the estimate after it."""
        return self._run(samples, start, 1.0, 0.0, tape)

    def echoes(self, samples: Samples, starts: Array, faint: float) -> Array:
        """What each row of `starts` adds to those, until its part in the estimate is shorter than `faint`."""
        each = [self._run(samples, start, 0.0, faint, _NO_TAPE) for start in starts]
        echoes = np.zeros((len(each), max(map(len, each))))
        for row, echo in zip(echoes, each, strict=True):
            row[: len(echo)] = echo
        return echoes

    def slopes(self, samples: Samples, start: Array, others: Array, faint: float) -> Array:
        """d / d `rows` of half the sum of squares of the run from `start`, and of the echoes of the `others`."""
        n, bins = self.states, len(self.rows)
        tape, sums = np.empty((len(samples.phase) + 1, n + 2)), np.zeros((bins, n + 8, n + 4))
        for fed, begin in ((1.0, start), *((0.0, other) for other in others)):
            white = self._run(samples, begin, fed, faint, tape)
            _backward(self._transposed, *samples[1:], self._whole, (0.0,) * n, fed, white, tape, sums, np.empty(n + 4))
        parts = -sums[:, : n + 6, n : n + 2], sums[:, 2:, :n], sums[:, n + 6 :, n + 2 :]
        return np.concatenate([part.reshape(bins, -1) for part in parts], axis=1)

    def _run(self, samples: Samples, start: Array, fed: float, faint: float, tape: Array) -> Array:
        white = np.empty(len(samples.readings))
        return white[: _forward(self.rows, *samples, self._whole, tuple(start.tolist()), fed, faint, white, tape)]

    @cached_property
    def _transposed(self) -> Array:
        """From derivatives by (whitened innovations, later estimate) to those by (earlier estimate, innovations)."""
        gains, innovation = self._gains, np.concatenate([self.whitening.mT, self.kalman.mT], axis=2)
        estimate = np.pad(gains.transition.mT, ((0, 0), (0, 0), (2, 0))) - gains.observation.mT @ innovation
        return _by_columns(np.concatenate([estimate, innovation], axis=1))


def _by_columns(*tables: Array) -> Array:
    return np.ascontiguousarray(np.concatenate([table.mT.reshape(len(table), -1) for table in tables], axis=1), float)


@inlined
def _acting(outputs: Array, later: int, fed: float) -> Values:
    """The starting and the ending force: the two outputs before the last `later`."""
    c, d, a, b = read(outputs, len(outputs) - 2 * later - 4, _FOUR)
    return fed * a, fed * b, fed * c, fed * d


@kernel
def _forward(
    rows: Array,
    readings: Array,
    outputs: Array,
    phase: Array,
    whole: int,
    state: Values,
    fed: float,
    faint: float,
    white: Array,
    tape: Array,
) -> int:
    """With `fed` 0 in place of 1, the samples are taken as zero. Returns how much of `white` it filled."""
    n, count = len(state), len(phase)
    if len(tape):
        write(tape[0], 2, state)
    for k in range(count):
        position = phase[k] * len(rows)
        nearest = int(position + 0.5)
        row = rows[np.uint64(nearest & (len(rows) - 1))]
        known = _acting(outputs, count - k + whole, fed) + state
        expected = add_product(_TWO, row, 0, (fed, fed * (position - nearest)) + known)
        innovation = (fed * readings[2 * k] - expected[0], fed * readings[2 * k + 1] - expected[1])
        state = add_product(zeros(state), row, 2 * (n + 6), known + innovation)
        write(white, 2 * k, add_product(_TWO, row, (n + 2) * (n + 6), innovation))
        if len(tape):
            write(tape[np.uint64(k + 1)], 0, innovation + state)
        if not fed and k % 16 == 0:
            size = 0.0
            for value in state:
                size += value * value
            if size < faint * faint:
                return 2 * k + 2
    return 2 * count


@kernel
def _backward(
    transposed: Array,
    outputs: Array,
    phase: Array,
    whole: int,
    later: Values,
    fed: float,
    white: Array,
    tape: Array,
    sums: Array,
    column: Array,
) -> None:
    """To each bin's `sums`, add what `_forward` multiplied by that row, times the derivatives by the products."""
    for k in range(len(white) // 2 - 1, -1, -1):
        position = phase[k] * len(sums)
        nearest = int(position + 0.5)
        index, whitened = np.uint64(nearest & (len(sums) - 1)), read(white, 2 * k, _TWO)
        earlier = add_product(zeros(later + _TWO), transposed[index], 0, whitened + later)
        derivatives = later + earlier[-2:] + whitened
        write(column, 0, derivatives)
        factors = (fed, fed * (position - nearest)) + _acting(outputs, len(phase) - k + whole, fed)
        for j, factor in enumerate(factors + read(tape[k], 2, later) + read(tape[k + 1], 0, _TWO)):
            total = sums[index, j]
            write(total, 0, add_product(read(total, 0, derivatives), column, 0, (factor,)))
        later = earlier[:-2]
