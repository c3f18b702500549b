"""Does the model fit? If so, the filter's innovations have no mean, the predicted variance, and no memory."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from ..controller.compiled import Array
from ..controller.errors import InputError
from ..controller.lab.schema import Lab
from ..controller.law import Gains
from ..controller.tables import GainTables
from .filter_pass import Pass, Passes
from .record import Burst

FEWEST_SAMPLES = 500
_BANDS = 64
_SEGMENT = 1 << 18
_PER_CELL = 20  # the fewest values in a band or phase bin for which its statistic has its asymptotic law


@dataclass(frozen=True)
class Check:
    """One test. `p_value` is the chance of so large a departure under the model, and `finding` gives its size."""

    name: str
    p_value: float
    finding: str


@dataclass(frozen=True)
class InnovationReport:
    """The tests, and what they saw. Variances and spectra are over their predicted values, so 1 is right.

    Attributes:
        frequency: the centres of the bands, in Hz.
        spectrum: the innovations' power in each; (band, channel).
        spectrum_error: one standard error of it; (band).
        phase: the centres of the phase bins, in periods.
        variance: the innovations' variance in each; (bin, channel).
        variance_error: one standard error of it; (bin).
    """

    samples: int
    checks: tuple[Check, ...]
    frequency: Array
    spectrum: Array
    spectrum_error: Array
    phase: Array
    variance: Array
    variance_error: Array

    @property
    def worst(self) -> Check:
        return min(self.checks, key=lambda check: check.p_value)

    @property
    def p_value(self) -> float:
        """Of all the tests together, by Bonferroni's bound."""
        return min(1.0, len(self.checks) * self.worst.p_value)


def band_that_matters(tables: GainTables) -> float:
    """In Hz, for the modulation running or parked."""
    return fastest_band(tables.lab, max(float(tables.drive.coupling.mean()), tables.drive.parked_coupling))


def fastest_band(lab: Lab, coupling: float) -> float:
    """In Hz: twice the faster normal mode at this g / Omega0, and beyond every stray resonance."""
    fastest = max(lab.particles.frequency) * math.sqrt(1 + 4 * max(coupling, 0.0))
    return max([2 * fastest, *(1.25 * mode.frequency for mode in lab.detectors.resonances)]) / (2 * math.pi)


def check_innovations(tables: GainTables, bursts: Iterable[Burst], gains: Gains | None = None) -> InnovationReport:
    """Test the filter `gains`, by default the periodic one of `tables`, on `bursts`."""
    gains = tables.periodic if gains is None else gains
    return check_passes(map(passes_of(tables, gains), bursts), tables.sample_time, band_that_matters(tables))


def passes_of(tables: GainTables, gains: Gains) -> Passes:
    """With eight phase bins for each cycle of the faster drive."""
    return Passes(gains, tables.signals.bias, phase_bins=8 * tables.drive.cycles if len(gains.offset) > 1 else 1)


def check_passes(passes: Iterable[Pass], sample_time: float, band: float) -> InnovationReport:
    """Test passes of one filter together, with whiteness up to `band` Hz. They are taken one at a time."""
    band = min(band, 0.5 / sample_time)
    sums, power, count = np.zeros((1, 1, 1)), np.zeros((_BANDS, 1, 1), complex), np.zeros(_BANDS)
    for one in passes:
        sums = sums + one.sums
        for begin in range(0, len(one.white), _SEGMENT):
            more, lines = _band_sums(one.white[begin : begin + _SEGMENT], band * sample_time)
            power, count = power + more, count + lines
    samples, channels = round(sums[:, 0, 0].sum()), power.shape[1]
    if samples < FEWEST_SAMPLES or count.sum() < 4:
        raise InputError(f"{samples} usable samples are too few to test the model on; record for longer")
    if not np.isfinite(sums).all():
        raise InputError("the filter overflows on these samples; check that they are in volts, and from this lab")

    w, pooled = slice(1, 1 + channels), sums.sum(axis=0, keepdims=True)
    filled = sums[:, 0, 0] >= _PER_CELL * sums.shape[1]
    checks = [_mean("mean", pooled, w), _variance("variance", pooled, w), _whiteness(power, count, band)]
    checks.append(_memory("memory", pooled, w))
    if filled.sum() > 1:
        by_phase = (("mean", _mean), ("variance", _variance), ("memory", _memory))
        checks += [test(f"{name} by phase", sums[filled], w) for name, test in by_phase]
    seen, binned = count > 0, sums[:, 0, 0] > 0
    return InnovationReport(
        samples=samples,
        checks=tuple(checks),
        frequency=((np.arange(_BANDS) + 0.5) * band / _BANDS)[seen],
        spectrum=np.einsum("kii->ki", power[seen]).real / count[seen, None],
        spectrum_error=count[seen] ** -0.5,
        phase=((np.arange(len(sums)) + 0.5) / len(sums))[binned],
        variance=np.einsum("kii->ki", sums[binned, w, w]) / sums[binned, 0, :1],
        variance_error=np.sqrt(2 / sums[binned, 0, 0]),
    )


def _band_sums(white: Array, band: float) -> tuple[np.ndarray, Array]:
    """The cross-periodogram summed in each band, and the number of lines. No window, so the lines are independent."""
    lines = np.arange(1, min(math.ceil(band * len(white)), (len(white) + 1) // 2))
    transformed = np.asarray(fft.rfft(white, axis=0, norm="ortho"))[lines]
    index = np.minimum((lines * _BANDS / (band * len(white))).astype(int), _BANDS - 1)
    power = np.zeros((_BANDS, white.shape[1], white.shape[1]), complex)
    np.add.at(power, index, transformed[:, :, None] * transformed[:, None, :].conj())
    return power, np.bincount(index, minlength=_BANDS).astype(float)


def chi_squared_tail(chi_squared: Array | float, freedom: float) -> float:
    """The chance of a chi-squared at least so large."""
    return float(special.chdtrc(freedom, np.maximum(chi_squared, 0.0))) if freedom else 1.0


def _divergence(covariance: np.ndarray) -> Array:
    """tr S - ln det S - n: the likelihood ratio against the identity, for each value that S averages."""
    return np.einsum("kii->k", covariance).real - np.linalg.slogdet(covariance)[1] - covariance.shape[1]


def _mean(name: str, sums: Array, w: slice) -> Check:
    mean = sums[:, 0, w] / sums[:, 0, :1]
    finding = f"the mean reaches {np.abs(mean).max():.2g} standard deviations"
    return Check(name, chi_squared_tail(np.sum(mean * sums[:, 0, w]), mean.size), finding)


def _variance(name: str, sums: Array, w: slice) -> Check:
    covariance = sums[:, w, w] / sums[:, :1, :1]
    ratios, channels = np.linalg.eigvalsh(covariance).ravel(), covariance.shape[1]
    chance = chi_squared_tail(sums[:, 0, 0] @ _divergence(covariance), len(sums) * channels * (channels + 1) / 2)
    return Check(name, chance, f"the variance is {ratios[np.argmax(np.abs(ratios - 1))]:.4g} times the predicted one")


def _memory(name: str, sums: Array, w: slice) -> Check:
    """Regress each innovation on what the earlier ones told the filter. A wrong frequency or coupling shows here."""
    explained, freedom, past = 0.0, 0, slice(w.stop, None)
    for one in sums:
        scale = np.sqrt(np.maximum(np.diag(one)[past], 1e-300))[:, None]
        values, vectors = np.linalg.eigh(one[past, past] / scale / scale.T)
        real = values > 1e-9
        projected = vectors[:, real].T @ (one[past, w] / scale)
        explained, freedom = explained + np.sum(projected**2 / values[real, None]), freedom + projected.size
    share = max(explained - freedom, 0) / np.einsum("kii->", sums[:, w, w]).clip(1e-300)
    return Check(name, chi_squared_tail(explained, freedom), f"earlier samples foretell {share:.2g} of the variance")


def _whiteness(power: np.ndarray, count: Array, band: float) -> Check:
    """The spectrum against 1, in 1, 4, 16 and 64 bands, so that broad and narrow faults both show."""
    channels, trials = power.shape[1], []
    for bands in (1, 4, 16, _BANDS):
        lines = count.reshape(bands, -1).sum(axis=1)
        used = np.flatnonzero(lines >= (_PER_CELL if bands > 1 else 1))
        if len(used):
            spectrum = power.reshape(bands, -1, channels, channels).sum(axis=1)[used] / lines[used, None, None]
            bartlett = (2 * channels**2 - 1) / (6 * channels)
            terms = 2 * (lines[used] - bartlett) * _divergence(spectrum)
            worst = np.argmax(terms)
            ratios = np.linalg.eigvalsh(spectrum[worst])
            low, high = np.array([used[worst], used[worst] + 1]) * band / bands
            ratio = ratios[np.argmax(np.abs(ratios - 1))]
            finding = f"the spectrum is {ratio:.3g} times the predicted one from {low:,.0f} to {high:,.0f} Hz"
            trials.append((chi_squared_tail(terms.sum(), len(used) * channels**2), -bands, finding))
    chance, _, finding = min(trials)
    return Check("whiteness", min(1.0, chance * len(trials)), finding)
