"""The exact likelihood of one burst: a plant's own filter, fed the readings and the outputs that were applied.

The outputs depend only on earlier readings, so the likelihood is the product of the innovations' densities whatever
the feedback. The burst's start needs care, since on a board a burst ends before the filter forgets it. Under feedback
the outputs know something of the start, so treating it as unknown biases the fit; it is conditioned on the device's
estimate instead. The rest of the start is Gaussian, and is integrated out.
"""

from typing import NamedTuple

import numpy as np

from ...controller.compiled import Array, kernel
from ...controller.simd import Values, add_product, read, write, zeros
from ..record import Burst
from .prediction import Prediction

_TWO, _FOUR = (0.0, 0.0), (0.0, 0.0, 0.0, 0.0)
_FORGOTTEN = 1e-7


class Samples(NamedTuple):
    """A piece, as the kernel takes it. `visits` counts the samples in each row of the filter's table."""

    readings: Array
    reversed_outputs: Array  # above the bias; the last sample first, so that the two acting ones are in order
    position: Array  # the phase, in rows
    visits: Array

    @classmethod
    def of(cls, piece: Burst, bias: Array, lead: int, bins: int) -> "Samples":
        position = piece.phase[lead:].astype(float) % 1 * bins
        visits = np.bincount((position + 0.5).astype(int) % bins, minlength=bins).astype(float)
        return cls(
            piece.photocurrent[lead:].astype(float).ravel(), (piece.output[::-1] - bias).ravel(), position, visits
        )


def residuals(prediction: Prediction, samples: Samples, mean: Array, spread: Array, out: Array) -> float:
    """Fill `out` with the whitened innovations, for a start of this mean and covariance.

    -ln(likelihood) is half their sum of squares plus the result.
    """
    rows, n, data = prediction.rows, len(mean), samples[:3]
    whole = prediction.sampling.whole
    _filter(rows, *data, whole, tuple(mean.tolist()), 1.0, out)
    echoes = np.zeros((n, len(out)))  # of each component of the start
    units = np.eye(n).tolist()
    length = max(_filter(rows, *data, whole, tuple(units[k]), 0.0, echoes[k]) for k in range(n))
    echoes = echoes[:, :length]
    normal, pull = echoes @ echoes.T, -echoes @ out[:length]
    system = np.eye(n) + spread @ normal
    shift = np.linalg.solve(system, spread @ pull)
    out[:length] += shift @ echoes
    scale = np.log(prediction.whitening[:, 0, 0] * prediction.whitening[:, 1, 1])
    return float((shift @ (pull - normal @ shift) + np.linalg.slogdet(system)[1]) / 2 - samples.visits @ scale)


@kernel
def _filter(
    rows: Array, readings: Array, outputs: Array, position: Array, whole: int, state: Values, fed: float, out: Array
) -> int:
    """Unless `fed` is 1, follow the start alone until it is forgotten. Returns how much of `out` it filled."""
    n, count = len(state), len(position)
    for k in range(count):
        nearest = int(position[k] + 0.5)
        row = rows[np.uint64(nearest & (len(rows) - 1))]
        a, b, c, d = read(outputs, 2 * (count - k + whole), _FOUR)
        known = (fed * a, fed * b, fed * c, fed * d) + state
        expected = add_product(_TWO, row, 0, (fed, fed * (position[k] - nearest)) + known)
        innovation = (fed * readings[2 * k] - expected[0], fed * readings[2 * k + 1] - expected[1])
        state = add_product(zeros(state), row, 2 * (n + 6), known + innovation)
        write(out, 2 * k, add_product(_TWO, row, (n + 2) * (n + 6), innovation))
        if not fed and k % 64 == 0:
            size = 0.0
            for value in state:
                size += value * value
            if size < _FORGOTTEN:
                return 2 * k + 2
    return 2 * count
