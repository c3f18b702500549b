"""What a search for modes found, in Hz and in the channels' unit. Errors are one standard error."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from ...controller.compiled import Array
from ..traces import Trace
from .floor import Floor, fit_floor, root_error
from .group import Group
from .periodogram import Periodogram
from .scan import Tone
from .whittle import covariance, misfit

_RESOLVED = 2.0  # lines of width
_POOR = 1.5  # chi-squared per bin


@dataclass(frozen=True)
class Mode:
    """A damped oscillator driven by noise. Arrays have one entry for each channel.

    Attributes:
        linewidth: the damping rate over 2 pi, which is the full width at half maximum.
        rms: positive on the channel that sees it best, and negative on one that moves against that.
        floor: the one-sided noise density under it, per sqrt(Hz).
        resolved: False if the recording is too short to measure the linewidth, which is then an upper limit.
        misfit: chi-squared per bin across the line, where that is above 1. The errors include it.
        product_of: if it looks like a harmonic, sum or difference that a nonlinear detector makes, the indices of
            the modes that it comes from.
    """

    frequency: float
    frequency_error: float
    linewidth: float
    linewidth_error: float
    rms: Array
    rms_error: Array
    floor: Array
    floor_error: Array
    resolved: bool
    misfit: float
    product_of: tuple[int, ...] = ()


@dataclass(frozen=True)
class Spur:
    """A pure tone."""

    frequency: float
    rms: Array


@dataclass(frozen=True)
class ModeFit:
    """Modes and spurs by rising frequency, and each channel's floor. `spectrum` and `groups` are for plots."""

    modes: tuple[Mode, ...]
    spurs: tuple[Spur, ...]
    floors: tuple[Floor, ...]
    warnings: tuple[str, ...]
    spectrum: Periodogram
    groups: tuple[Group, ...]


def report(trace: Trace, spectrum: Periodogram, groups: list[Group], tones: list[Tone]) -> ModeFit:
    modes = sorted((mode for group in groups for mode in _modes(spectrum, group)), key=lambda mode: mode.frequency)
    spurs = [Spur(tone.centre * spectrum.spacing, np.sqrt(tone.variance * spectrum.spacing)) for tone in tones]
    peaks = [peak for group in groups for peak in group.peaks]
    return ModeFit(
        modes=tuple(replace(mode, product_of=_parents(mode, modes)) for mode in modes),
        spurs=tuple(sorted(spurs, key=lambda spur: spur.frequency)),
        floors=tuple(fit_floor(spectrum, channel, peaks) for channel in range(len(trace.channels))),
        warnings=tuple(warning for mode in modes for warning in _doubts(mode)),
        spectrum=spectrum,
        groups=tuple(groups),
    )


def _modes(spectrum: Periodogram, group: Group) -> Iterator[Mode]:
    peaks, bins, shape, hertz = group.peaks, group.bins, group.shape, spectrum.spacing
    lines, floor = group.parts(bins.centre)
    signs, coherence = np.ones((len(peaks), shape.channels)), 0.0
    if spectrum.cross is not None:
        for sign, peak in zip(signs, peaks, strict=True):
            core = slice(max(0, round(peak.centre - peak.width / 2) - 1), round(peak.centre + peak.width / 2) + 2)
            weaker = np.argmin(peak.variance / floor.mean(axis=1))
            sign[weaker] = -1.0 if spectrum.cross[core].sum() < 0 else 1.0
        shared = signs.prod(axis=1) @ np.sqrt(lines).prod(axis=1)
        coherence = np.prod(shared / group.solution.density, axis=0)
    spread = covariance(group.solution, bins, coherence)
    by_peak, by_floor, by_tilt = shape.split(np.eye(len(spread)))
    for peak, sign, rows in zip(peaks, signs, by_peak, strict=True):
        poor = misfit(bins, group.solution.density, np.abs(bins.centre - peak.centre) < 5 * peak.width + 10)
        floor_terms, tilt_terms = (terms[:, 0] for terms in shape.bases(np.array([peak.centre])))
        slopes = np.vstack([rows[:2], rows[2:] + tilt_terms @ by_tilt, floor_terms @ by_floor])
        errors = np.sqrt(poor * np.abs(np.einsum("ip,pq,iq->i", slopes, spread, slopes)))
        resolved, under = peak.width >= _RESOLVED, group.parts(np.array([peak.centre]))[1][:, 0]
        blur = 0.0 if resolved else 0.5  # lines; the fit leaves out the window's own width
        yield Mode(
            frequency=float(peak.centre * hertz),
            frequency_error=math.hypot(errors[0], blur / 2) * hertz,
            linewidth=peak.width * hertz,
            linewidth_error=math.hypot(errors[1] * peak.width, blur) * hertz,
            rms=sign * np.sqrt(peak.variance * hertz),
            rms_error=root_error(peak.variance * hertz, errors[2 : 2 + shape.channels]),
            floor=np.sqrt(under),
            floor_error=root_error(under, errors[2 + shape.channels :]),
            resolved=bool(resolved),
            misfit=poor,
        )


def _parents(mode: Mode, modes: list[Mode]) -> tuple[int, ...]:
    """A product of stronger modes lies at their sum or difference, and their widths add."""
    stronger = [k for k, other in enumerate(modes) if np.abs(other.rms).max() > 2 * np.abs(mode.rms).max()]
    for parents in (*combinations_with_replacement(stronger, 2), *((k, k, k) for k in stronger)):
        first, *rest = (modes[k] for k in parents)
        error = mode.frequency_error + sum(modes[k].frequency_error for k in parents)
        others, width = sum(one.frequency for one in rest), sum(modes[k].linewidth for k in parents)
        off = min(abs(abs(others + sign * first.frequency) - mode.frequency) for sign in (1, -1)[: 4 - len(parents)])
        if off < 3 * error and mode.linewidth > 0.7 * width:
            return parents
    return ()


def _doubts(mode: Mode) -> Iterator[str]:
    where = f"the line at {mode.frequency:,.6g} Hz"
    if not mode.resolved:
        yield f"{where} is too narrow for this recording to measure, and may be a tone that wanders; record for longer"
    elif mode.misfit > _POOR:
        yield (
            f"{where} is not shaped like a damped oscillator's (chi-squared {mode.misfit:.2g} a bin), so its width may "
            "not be the damping; look for a drifting or anharmonic trap"
        )
