"""The gapless moments as evidence. At 64 ns they cover sixty times as much of a run as its bursts do.

They are boiled down to a few dozen statistics: the low harmonics of the estimate's covariance, in units of a
reference plant's own covariance, and the two innovations' power. Sums over so many samples are Gaussian, and their
covariance follows from the reference loop's correlations by Isserlis' theorem.
"""

import numpy as np

from ...controller.compiled import Array
from ...controller.errors import NoSolutionError
from ...controller.periodic import grid, interpolate
from ..innovations import Check, chi_squared_tail
from ..record import Moments
from .prediction import Prediction, SteadyLoop

_I, _J = np.triu_indices(4)
_HARMONICS = 3  # of each drive
# What fixed-point arithmetic, table rows and rare clipping may move a harmonic by, and the innovations' power.
_FLOOR, _POWER_FLOOR = 5e-5, 5e-4
_FLOORS = 9  # times their variance, before the model is called wrong
_LAG, _LONGEST_LAG = 0.15, 3000  # radians of the trap's motion


class MomentStatistics:
    """The statistics of one record's moments, with weights from the plant of `reference`.

    Attributes:
        observed: the statistics; the last two are the innovations' power over the reference's.
        by_block: each block's part in their departure from `observed`; (block, statistic).
        noise, floor: the covariance of their statistical error, and of the error allowed to the model.
        overlap: the share of the samples that the bursts hold too.
        weight: in the likelihood; lowered so that the samples in both count once.
    """

    def __init__(self, moments: Moments, reference: Prediction) -> None:
        experiment, loop = reference.experiment, reference.loop
        counts, centres = moments.count.sum(axis=0), np.reshape(moments.phase, (-1, moments.count.shape[1]))[0]
        self.samples, filled = float(counts.sum()), counts >= 16
        if not filled.any() or not all(np.isfinite(part).all() for part in vars(moments).values()):
            raise NoSolutionError("the record's moments are empty or damaged")
        self._width = 1 / len(counts)
        if counts.std() > 0.05 * counts.mean():  # a sample time that nearly divides the period visits few phases
            centres, self._width = _visited(centres, experiment.pieces[0].phase.astype(float)), 0.0
        self.phases, self.counts, self.filled = centres[filled], counts[filled], filled

        drive = experiment.design.drive
        orders = {k * c for k in range(1, _HARMONICS + 1) for c in (drive.cycles, drive.trap_cycles)}
        self._orders = np.array([] if drive.static else sorted(k for k in orders if 2 * k < filled.sum()))
        share, basis = self.counts / self.samples, self._basis(self.phases)
        self._projection = np.linalg.pinv(basis * share[:, None] ** 0.5, rcond=1e-3) * share**0.5
        values, vectors = np.linalg.eigh(loop.true)
        self._root = (vectors * values[:, None] ** 0.5) @ vectors.mT
        self._inverse_root = np.asarray(np.linalg.inv(self._root), dtype=float)
        self._bin_whitening = self._whitening(self.phases)
        self._power = self.power(reference)

        count, mean = moments.count[:, filled], moments.total[:, filled].sum(axis=0) / self.counts[:, None]
        scatter = moments.products[:, filled] - count[..., None, None] * mean[:, :, None] * mean[:, None]
        covariance = scatter / self.counts[:, None, None]
        parts = self._statistics(covariance, moments.innovation_power[:, filled] / self.counts[:, None])
        self.observed = parts.sum(axis=0)
        whole = covariance.sum(axis=0), moments.innovation_power[:, filled].sum(axis=0) / self.counts[:, None]
        portion = count / self.counts
        self.by_block = parts - self._statistics(portion[..., None, None] * whole[0], portion[..., None] * whole[1])

        self.noise = np.eye(len(self.observed)) * 2 / self.samples
        self.noise[:-2, :-2] = self._long_run_covariance(loop, reference.sampling.sample_time) / self.samples
        self.floor = np.diag([_FLOOR**2] * (len(self.observed) - 2) + [_POWER_FLOOR**2] * 2)
        self.overlap = min(1.0, experiment.samples / self.samples)
        self.weight = max(0.0, 1 - 2 * self.overlap) * np.linalg.inv(self.noise + self.floor)

    def misfit(self, prediction: Prediction) -> Array:
        """The observed statistics less the predicted ones."""
        loop = prediction.loop
        spectrum = np.fft.rfft(loop.estimated, axis=0)
        smeared = spectrum * np.sinc(np.arange(len(spectrum)) * self._width)[:, None, None]
        binned = interpolate(np.fft.irfft(smeared, len(loop.estimated), axis=0), self.phases)
        return self.observed - self._statistics(binned, self.power(prediction))

    def check(self, fitted: Prediction) -> Check:
        misfit = self.misfit(fitted)
        chi_squared = float(misfit @ np.linalg.solve(self.noise + _FLOORS * self.floor, misfit))
        finding = f"the estimate's covariance has chi-squared {chi_squared:.3g} on {len(misfit)} statistics"
        return Check("moments", chi_squared_tail(chi_squared, len(misfit)), finding)

    def power(self, prediction: Prediction) -> Array:
        """The innovations' predicted mean square in each filled bin."""
        return interpolate(prediction.innovation_power, self.phases)

    def covariance_of(self, statistics: Array, points: int) -> Array:
        """The change of the estimate's covariance that makes each row of `statistics`, at the phases k / points."""
        root, basis = interpolate(self._root, grid(points)), self._basis(grid(points))
        whitened = np.zeros((len(statistics), points, 4, 4))
        entries = basis @ statistics[:, :-2].reshape(len(statistics), -1, len(_I))
        whitened[..., _I, _J] = whitened[..., _J, _I] = entries
        return root @ whitened @ root

    def _basis(self, phases: Array) -> Array:
        angle = 2 * np.pi * phases[..., None] * self._orders
        return np.concatenate([np.ones((*phases.shape, 1)), 2**0.5 * np.cos(angle), 2**0.5 * np.sin(angle)], axis=-1)

    def _whitening(self, phases: Array) -> Array:
        return interpolate(self._inverse_root, phases.ravel()).reshape(*phases.shape, 4, 4)

    def _statistics(self, covariance: Array, power: Array) -> Array:
        """Linear in both arguments, whose leading axes it keeps."""
        whitening = self._bin_whitening
        harmonics = self._projection @ (whitening @ covariance @ whitening)[..., _I, _J]
        level = self.counts @ (power / self._power) / self.samples
        return np.concatenate([harmonics.reshape(*level.shape[:-1], -1), level], axis=-1)

    def _long_run_covariance(self, loop: SteadyLoop, sample_time: float) -> Array:
        """Of the harmonics, times the number of samples."""
        stride = max(1, round(_LAG / sample_time))
        starts = min(96, 4 * int(self._orders.max(initial=0)) + 7)
        phases, lagged = loop.lagged(starts, stride, round(_LONGEST_LAG / (stride * sample_time)))
        basis, whitening = self._basis(phases), self._whitening(phases)
        lagged, size = whitening @ lagged @ whitening[0], basis.shape[2] * len(_I)
        total = np.zeros((size, size))
        for start in range(phases.shape[1]):
            first, second = lagged[:, start, _I], lagged[:, start, _J]
            pairs = first[..., _I] * second[..., _J] + first[..., _J] * second[..., _I]
            pairs[0] /= 2  # the two signs of the lag share zero
            later = np.tensordot(basis[:, start], pairs, (0, 0))
            total += np.einsum("hab,g->hagb", later, basis[0, start]).reshape(size, size)
        values, vectors = np.linalg.eigh((total + total.T) * stride / phases.shape[1])
        return (vectors * np.abs(values)) @ vectors.T


def _visited(centres: Array, phases: Array) -> Array:
    """The mean of the `phases` that fall in each bin."""
    position = (phases - centres[0]) * len(centres)
    index = np.rint(position).astype(int) % len(centres)
    total, count = (np.bincount(index, weights, len(centres)) for weights in (position - np.rint(position), None))
    return centres + total / np.maximum(count, 1) / len(centres)
