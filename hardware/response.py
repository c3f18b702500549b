"""The open-loop response from the outputs to the inputs, measured with a probe above the pair's modes.

Off resonance the probe moves the particles by a bounded amount, whatever the cables do. Their free motion, which may
be a hundred times larger, is fitted in each burst as two sinusoids, whose frequencies all bursts share.
"""

import math
from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..analysis.record import Burst
from ..controller.compiled import Array
from ..controller.errors import InputError
from ..controller.model import Model
from ..controller.tables import GainTables
from .device import Probe

Complex = NDArray[np.complex128]
_BURST_RADIANS, _FEWEST_RADIANS = 100, 12  # of the upper mode
_SETTLING = 0.08  # of a burst, left out while the probe crosses the delay
_LASER_SWING = 0.03  # of its power; more would heat the pair parametrically, through the traps' stiffness
_PATTERNS = np.array([[1, 1], [1, -1]])
_RANK = 1e-6
_SEARCH = np.linspace(0.84, 1.16, 9)  # where the modes are looked for, as multiples of the designed frequencies


class Trace(NamedTuple):
    """A burst, averaged down. Times are in samples."""

    time: Array
    volts: Array  # (time, 2)
    tone: float  # radians a sample
    drive: Complex  # the outputs' amplitudes at the tone


class Fit(NamedTuple):
    """Frequencies are in radians a sample."""

    modes: Array
    response: Complex  # (round, tone, input, output): volts at an input, for the probe's volts at an output
    unexplained: Array  # the mean square, on each input, that is neither the fit nor white noise, in V^2
    sidebands: Array  # the part of that which the modulation would explain
    chance: Array  # the standard error that white noise gives it
    motion: Array  # the mean square of each input about its mean


class Response:
    """Gathers rounds of four bursts: two tones, each with the outputs in phase and opposed.

    Attributes:
        tones: in radians a sample.
        volts: the probe's amplitude on each output.
        clipped: the share of the last round's samples that were at the ADC's rail.
    """

    def __init__(self, tables: GainTables, longest_burst: int) -> None:
        self._tables, self._traces, self.clipped = tables, list[Trace](), 0.0
        self._drive = Model(tables.lab).drive
        angles = np.angle(np.linalg.eigvals(tables.cooling.transition[0, :4, :4]))
        self.designed_modes = np.sort(angles.astype(float))[2:]
        top = self.designed_modes[1]
        self._samples = min(longest_burst, round(_BURST_RADIANS / top))
        gap = max(0.15 * top, 1.4 * 2 * math.pi / self._samples)
        first = int(math.pi / (top + gap))
        if first < 3 or self._samples * top < _FEWEST_RADIANS:
            raise InputError(
                f"loop.sample_time: the wiring check needs 8 to {longest_burst // 2:,} samples in a period of the "
                f"faster mode, not {2 * math.pi / top:.3g}; change it for the check"
            )
        self._half_periods = first, min(first - 1, int(math.pi / (top + 2.2 * gap)))
        self.tones = math.pi / np.array(self._half_periods)
        self._block = max(1, self._half_periods[1] // 6)

        signals, per_volt = tables.signals, np.abs(self.expected(self.designed_modes)[0]).max(axis=0)
        room = np.minimum(signals.maximum - signals.safe, signals.safe - signals.minimum)
        if room.min() < 8 * signals.output_step:
            raise InputError("actuators.safe_level: the wiring check needs room on both sides of it; use the bias")
        slopes = np.abs([tables.lab.actuators.levels(k).power_slope for k in (0, 1)]) + 1e-30
        self.volts = np.min([0.9 * room, 0.015 * signals.input_range / per_volt, _LASER_SWING / slopes], axis=0)

    def add_round(self, capture: Callable[[int, Probe], Burst]) -> None:
        bursts = [
            (capture(self._samples, Probe(tuple((pattern * self.volts).tolist()), half)), half)
            for half, pattern in product(self._half_periods, _PATTERNS)
        ]
        rail = self._tables.signals.input_range * 0.98
        self.clipped = float(np.mean([np.abs(burst.photocurrent) >= rail for burst, _ in bursts], axis=(0, 1)).max())
        self._traces += [self._reduced(burst, half, rail) for burst, half in bursts]

    def expected(self, modes: Array) -> Complex:
        """The design's response per volt, with its modes moved to `modes`; (tone, input, output)."""
        gains = self._tables.cooling
        transition, whole_delay = np.array(gains.transition[0], dtype=complex), gains.taps.shape[1] - 1
        values, vectors = np.linalg.eig(transition[:4, :4])
        values[np.argsort(np.angle(values))] = np.exp(1j * np.concatenate([-modes[::-1], modes]))
        transition[:4, :4] = vectors * values @ np.linalg.inv(vectors)
        z = np.exp(1j * self.tones)[:, None, None]
        state = np.linalg.solve(z * np.eye(len(transition)) - transition, gains.actuation[:1])
        acting = gains.observation[0] @ state + gains.feedthrough[0]
        return (acting[..., :2] + acting[..., 2:] / z) / z ** (whole_delay + 1)

    def fit(self) -> Fit:
        from scipy.optimize import least_squares

        def misfit(scale: Array, traces: list[Trace]) -> Array:
            return np.concatenate([_regress(trace, scale * self.designed_modes)[1].ravel() for trace in traces])

        resolved = np.ptp(self.designed_modes) * self._samples > 1  # if not, the two move together
        start = min(
            product(_SEARCH, repeat=1 + int(resolved)),
            key=lambda pair: np.sum(misfit(np.array(pair), self._traces[:4]) ** 2),
        )
        scale = least_squares(
            misfit, start, bounds=(0.75, 1.25), x_scale=0.01, args=(self._traces[:64],), max_nfev=12
        ).x
        modes = np.sort(scale * self.designed_modes)

        fits = [_regress(trace, modes) for trace in self._traces]
        boxcar = np.sinc(self.tones * self._block / (2 * math.pi)) / np.sinc(self.tones / (2 * math.pi))
        seen = np.reshape([amplitude for amplitude, _ in fits], (-1, 2, 2, 2)) / boxcar[:, None, None]
        driven = np.reshape([trace.drive for trace in self._traces], (-1, 2, 2, 2)) / self.volts
        unexplained, _ = np.mean([_coloured_power(trace, _basis(trace, modes)) for trace in self._traces], axis=0)
        beyond, errors = np.mean(
            [_coloured_power(trace, _basis(trace, modes, self._sidebands(trace, modes))) for trace in self._traces],
            axis=0,
        )
        motion = np.mean([trace.volts.var(axis=0) for trace in self._traces], axis=0)
        response = (np.linalg.pinv(driven) @ seen).mT
        return Fit(modes, response, unexplained, unexplained - beyond, errors / math.sqrt(len(fits)), motion)

    def _reduced(self, burst: Burst, half_period: int, rail: float) -> Trace:
        time, tone, block = np.arange(self._samples), math.pi / half_period, self._block
        first = round(_SETTLING * self._samples)
        periods = slice(first + (self._samples - first) % (2 * half_period), None)
        drive = np.mean(2 * np.exp(-1j * tone * time[periods, None]) * burst.output[periods], axis=0, dtype=complex)

        kept = slice(first + (self._samples - first) % block, None)
        blocks = np.asarray(burst.photocurrent[kept], dtype=float).reshape(-1, block, 2)
        usable = (np.abs(blocks) < rail).all(axis=(1, 2))
        if usable.sum() < 32:  # the caller will see `clipped`
            blocks, usable = np.nan_to_num(blocks), np.ones_like(usable)
        return Trace(time[kept].reshape(-1, block).mean(axis=1)[usable], blocks.mean(axis=1)[usable], tone, drive)

    def _sidebands(self, trace: Trace, modes: Array) -> list[Array]:
        """What a running modulation adds: an idler of each line, and on resonance a growing envelope."""
        drive, columns = self._drive, []
        for cycles in {drive.cycles, drive.trap_cycles}:
            pump = 2 * math.pi * cycles * self._tables.sample_time / self._tables.drive.period
            columns += [np.exp(1j * (pump - line) * trace.time) for line in (*modes, trace.tone)]
            columns += [np.exp(0.5j * pump * trace.time) * (trace.time / self._samples) ** power for power in (1, 2)]
        return [part for column in columns for part in (column.real, column.imag)]


def _basis(trace: Trace, modes: Array, further: Sequence[Array] = ()) -> Array:
    angles = np.outer(trace.time, [trace.tone, 3 * trace.tone, *modes])
    return np.column_stack([np.cos(angles), np.sin(angles), np.ones(len(angles)), *further])


def _regress(trace: Trace, modes: Array) -> tuple[Complex, Array]:
    """Each input's amplitude at the tone, and the residual."""
    basis = _basis(trace, modes)
    weights = np.linalg.lstsq(basis, trace.volts, rcond=_RANK)[0]
    return weights[0] - 1j * weights[4], trace.volts - basis @ weights


def _coloured_power(trace: Trace, basis: Array) -> tuple[Array, Array]:
    """What a fit leaves beyond white noise, and the scatter that the fit's share of that noise adds.

    Neighbouring points share the slow motion, but not the noise, once the part of it that the fit took is put back.
    """
    vectors, sizes, _ = np.linalg.svd(basis, full_matrices=False)
    vectors = vectors[:, sizes > _RANK * sizes[0]]
    (points, rank), residual = vectors.shape, trace.volts - vectors @ (vectors.T @ trace.volts)
    shared = (residual[1:] * residual[:-1]).mean(axis=0)
    white = ((residual**2).mean(axis=0) - shared) / points
    return shared + white * np.sum(vectors[1:] * vectors[:-1]), white * math.sqrt(2 * rank)
