"""The exact likelihood of one burst: a plant's own filter, fed the readings and the outputs that were applied.

The outputs depend only on earlier readings, so the likelihood is the product of the innovations' densities whatever
the feedback. The burst's start needs care, since on a board a burst ends before the filter forgets it. Under feedback
the outputs know something of the start, so treating it as unknown biases the fit; it is conditioned on the device's
estimate instead. The rest of the start is Gaussian, and is integrated out.
"""

import numpy as np

from ...controller.compiled import Array
from ..burst_filter import BurstFilter, Samples

_FORGOTTEN = 3e-4  # in zero-point units, of what is unknown of the start


class Residuals:
    """Of one burst, for a start of this `mean` and of covariance `spread`.

    Attributes:
        white: the whitened innovations, from the likeliest start.
        cost: -ln(likelihood), but for the whitening's determinant and a constant.
    """

    def __init__(self, own: BurstFilter, samples: Samples, mean: Array, spread: Array) -> None:
        self._own, self._samples = own, samples
        self.white, identity = own.run(samples, mean), np.eye(len(mean))
        echoes = own.echoes(samples, identity, _FORGOTTEN / max(1.0, spread.max()) ** 0.5)
        head = self.white[: echoes.shape[1]]
        self._normal, pull = echoes @ echoes.T, -echoes @ head
        system = identity + spread @ self._normal
        self._doubt = np.linalg.solve(system, spread)  # the start's covariance, given the burst
        shift = self._doubt @ pull
        head += shift @ echoes
        self._start, self._strain = mean + shift, pull - self._normal @ shift
        self.cost = float(self.white @ self.white + shift @ self._strain + np.linalg.slogdet(system)[1]) / 2

    def slopes(self) -> tuple[Array, Array, Array]:
        """The derivatives of `cost` by the filter's rows, by the mean and by the spread.

        The first is that of the sum of squares, averaged over the starts that the burst allows (Fisher's identity).
        """
        normal, strain, (variances, shapes) = self._normal, self._strain, np.linalg.eigh(self._doubt)
        doubts = (shapes * variances.clip(0) ** 0.5).T
        by_rows = self._own.slopes(self._samples, self._start, doubts, _FORGOTTEN)
        return by_rows, -strain, (normal - normal @ self._doubt @ normal - np.outer(strain, strain)) / 2
