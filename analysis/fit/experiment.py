"""A record as the likelihood needs it: how it was taken, its bursts in pieces, and the device's estimate at each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from ...controller.compiled import Array
from ...controller.errors import InputError
from ...controller.lab.schema import Lab
from ...controller.law import Gains
from ...controller.model import MOMENTA, Model
from ...controller.periodic import close_ratio, grid, interpolate
from ...controller.sampled import Walk, default_bins
from ...controller.storage import PathLike
from ...controller.tables import GainTables
from .. import record as record_file
from ..record import Burst, Moments, Record

_MODES = ("entangling", "cooling", "probe")
_FEWEST_SAMPLES = 2000
_PIECE = 1 << 15
_GOLDEN = (5**0.5 - 1) / 2
_WALK = 4e-4  # the relative error of its step
_MOST_SPREAD = 500  # pieces; each costs time, however short it is
_MOST_CLIPPED = 0.02
MOST_SATURATED = 3e-3
_DELAY_ROOM = 0.3  # radians of the trap's motion by which the true delay may pass twice the design's


class Start(NamedTuple):
    """The device's estimate at the first sample that counts in each piece, and the covariance of its error."""

    estimate: Array
    error: Array


class _CorrelatedModel(Model):
    """With a `correlation` between the force noises on the two particles, which no lab file can state."""

    def __init__(self, lab: Lab, parked: bool, correlation: float) -> None:
        super().__init__(lab, parked=parked)
        self._correlation = correlation

    def matrices(self, phases: Array) -> tuple[Array, Array, Array]:
        a, c, v = super().matrices(phases)
        first, second = MOMENTA
        v[:, first, second] = v[:, second, first] = self._correlation * np.sqrt(
            v[:, first, first] * v[:, second, second]
        )
        return a, c, v


@dataclass(frozen=True)
class Experiment:
    """One record.

    Attributes:
        pieces: the bursts, cut at clipped readings and to a bounded length.
        lead: how many samples of each piece only tell which forces are in flight.
        clipped: the share of the samples that had a reading at the ADC's rail.
    """

    tables: GainTables
    mode: str
    moments: Moments | None
    pieces: tuple[Burst, ...]
    lead: int
    clipped: float

    @classmethod
    def of(cls, source: Record | PathLike) -> Self:
        record = source if isinstance(source, Record) else record_file.load_record(source)
        record_file.require_steady(record)
        try:
            return cls._of(record)
        except InputError as error:
            raise InputError(f"{'the record' if source is record else source}: {error}") from None

    @classmethod
    def _of(cls, record: Record) -> Self:
        if record.mode not in _MODES:
            raise InputError("was taken in a mode that this version does not know; upgrade levitangle")
        tables, h = record.tables, record.tables.sample_time
        lead = math.ceil((2 * tables.delay + _DELAY_ROOM / tables.omega0) / h) + 3
        rail, pieces, clipped, total = 0.999 * tables.signals.input_range - tables.lab.input_step, [], 0, 0
        for burst in record.bursts:
            at_rail = np.maximum(*np.abs(burst.photocurrent.T)) >= rail
            usable = ~at_rail & np.isfinite(sum((*burst.photocurrent.T, *burst.output.T), burst.phase))
            clipped, total = clipped + int(at_rail.sum()), total + len(usable)
            for begin, end in np.flatnonzero(np.diff(usable, prepend=False, append=False)).reshape(-1, 2).tolist():
                if end - begin > lead + 64:
                    edges = np.linspace(begin, end, math.ceil((end - begin) / _PIECE) + 1).astype(int)
                    pieces += [_cut(burst, a, b) for a, b in pairwise(edges)]
        if clipped > _MOST_CLIPPED * total:
            raise InputError(
                f"{clipped / total:.0%} of its readings are clipped at the ADC's range; lower the detectors' gain or "
                "offset, or cool further, and record again"
            )
        experiment = cls(tables, record.mode, record.moments, tuple(pieces), lead, clipped / max(total, 1))
        if experiment.samples < _FEWEST_SAMPLES:
            raise InputError(
                f"holds {experiment.samples:,} usable raw samples, and a fit needs {_FEWEST_SAMPLES:,}; record for "
                "longer or, if the particles were lost, begin with `levitangle run --mode probe`"
            )
        if any(not np.ptp(pieces[0].photocurrent[:, k]) for k in (0, 1)):
            raise InputError("one of its inputs never changes; check that detector's beam and cable, and record again")
        return experiment

    @property
    def samples(self) -> int:
        return sum(len(piece.phase) - self.lead for piece in self.pieces)

    @cached_property
    def saturated(self) -> float:
        """The share of the outputs that were at a limit. Beyond `MOST_SATURATED`, the loop is not linear."""
        outputs = (piece.output[self.lead :] for piece in self.pieces)
        return sum(np.count_nonzero(~self._within_limits(output)) for output in outputs) / (2 * self.samples)

    def _within_limits(self, outputs: np.ndarray) -> np.ndarray:
        signals = self.tables.signals
        return (outputs > signals.minimum + signals.output_step) & (outputs < signals.maximum - signals.output_step)

    @property
    def parked(self) -> bool:
        return self.mode != "entangling"

    @property
    def gains(self) -> Gains:
        """The table that the device ran, or for a probe would have."""
        return self.tables.cooling if self.parked else self.tables.periodic

    @cached_property
    def design(self) -> Model:
        return Model(self.tables.lab, parked=self.parked)

    @cached_property
    def walks(self) -> tuple[Walk, Walk, float]:
        """A short walk, another on the far side of the true step, and the second's weight in a blend that has it.

        Either alone has the drive off by up to 1e-3 of itself, which a minute's record would show.
        """
        drive = self.design.drive
        if drive.static:
            return Walk(0, 1), Walk(0, 1), 0.0
        step, least = self.tables.sample_time * self.tables.omega0 / drive.period, 5 * default_bins(self.design) // 8
        near = Walk(*close_ratio(step, least, 6000, _WALK))
        miss = near.stride / near.steps - step
        far = Walk(*close_ratio(step - math.copysign(1.5 * _WALK * step, miss), least, 6000, _WALK))
        return near, far, miss / (miss + step - far.stride / far.steps) if far != near else 0.0

    @cached_property
    def walked_gains(self) -> dict[Walk, Gains]:
        """With a row for each of a walk's steps. The nearest rows would beat against so short a walk."""
        return {
            walk: Gains(**{name: interpolate(table, grid(walk.steps)) for name, table in vars(self.gains).items()})
            for walk in self.walks[:2]
        }

    def spread(self, samples: float) -> list[int]:
        """The indices of pieces from all over the record that hold about this many samples.

        They step by the golden ratio, which cannot fall in with the cycle of a probe's tones.
        """
        count = min(max(4, math.ceil(len(self.pieces) * samples / self.samples)), _MOST_SPREAD)
        return sorted(np.argsort(np.arange(len(self.pieces)) * _GOLDEN % 1)[:count].tolist())

    def thinned(self, samples: float) -> Self:
        chosen = self.spread(samples)
        return self if len(chosen) == len(self.pieces) else replace(self, pieces=tuple(self.pieces[k] for k in chosen))

    @cached_property
    def visits(self) -> Array:
        """How many of the samples are nearest to each row of a candidate plant's filter."""
        bins = 1 if self.design.drive.static else default_bins(self.design)
        rows = (np.floor(piece.phase[self.lead :].astype(float) * bins + 0.5).astype(int) for piece in self.pieces)
        return np.sum([np.bincount(row % bins, minlength=bins) for row in rows], axis=0, dtype=float)

    def model(self, plant: Lab, correlation: float = 0.0) -> Model:
        """`plant` under this record's clock and drives, which the device set and no fit can move."""
        drive, trap = self.design.drive, plant.trap_modulation
        frequency = drive.frequency * self.tables.omega0
        plant = replace(
            plant,
            coupling=plant.coupling.model_copy(update={"frequency": frequency}),
            trap_modulation=trap and trap.model_copy(update={"frequency": drive.ratio * frequency, "ratio": None}),
            loop=plant.loop.model_copy(update={"sample_time": self.tables.sample_time}),
        )
        model = _CorrelatedModel(plant, self.parked, correlation)
        if (model.drive.static, model.drive.cycles, model.drive.pumps) != (drive.static, drive.cycles, drive.pumps):
            raise InputError("the lab file has other drives than the record was taken under; give the one that ran")
        return model

    @cached_property
    def starts(self) -> Start:
        """A record does not hold the estimate at a burst's start, but the outputs are linear in it, and give it away.

        This replays the step law for a trap period, with the unknown start as more columns beside the known part.
        """
        gains, signals, tables = self.gains, self.tables.signals, self.tables
        (bins, n, _), taps, count = gains.transition.shape, gains.taps.shape[1], len(self.pieces)
        period = 2 * math.pi / (tables.omega0 * tables.sample_time)
        length = self.lead + int(np.clip(period, 64, 2048))
        readings, outputs, phases = (
            np.array([getattr(piece, name).take(range(length), 0, mode="clip") for piece in self.pieces], dtype=float)
            for name in ("photocurrent", "output", "phase")
        )
        heard = self._within_limits(outputs)
        heard &= (np.arange(length) < np.array([len(piece.phase) for piece in self.pieces])[:, None])[..., None]
        outputs -= signals.bias
        state, normal = np.tile(np.eye(n, n + 1), (count, 1, 1)), np.zeros((count, n + 1, n + 1))
        for k in range(self.lead, length):
            nearest = np.rint(phases[:, k] * bins)
            b, past = nearest.astype(int) % bins, outputs[:, k - taps - 1 : k][:, ::-1, :, None]
            acting = past[:, -2:].reshape(count, 4, 1)
            mean = gains.offset[b] + gains.offset_slope[b] * (phases[:, k] * bins - nearest)[:, None]
            innovation = -gains.observation[b] @ state
            innovation[:, :, n:] += (readings[:, k] - mean)[..., None] - gains.feedthrough[b] @ acting
            state = gains.transition[b] @ state + gains.kalman[b] @ innovation
            state[:, :, n:] += gains.actuation[b] @ acting
            miss = gains.feedback[b] @ state
            miss[:, :, n:] += outputs[:, k, :, None] + (gains.taps[b] @ past[:, :-1]).sum(axis=1)
            miss *= heard[:, k, :, None]
            normal += miss.mT @ miss
        prior = np.diag([1e-6] * self.design.controlled + [1.0] * (n - self.design.controlled))

        def solved(noise: Array | float) -> Start:
            error = np.asarray(np.linalg.inv(normal[:, :n, :n] / noise + prior), dtype=float)
            return Start((-error @ normal[:, :n, n:] / noise)[:, :, 0], error)

        # Once more, with the noise that is really left, as from fixed-point arithmetic.
        rounding = signals.output_step**2 / 12
        full = np.hstack([solved(rounding).estimate, np.ones((count, 1))])[..., None]
        return solved(np.maximum(rounding, full.mT @ normal @ full / (2 * (length - self.lead))))


def require_one_loop(experiments: Sequence[Experiment]) -> None:
    """Records that are fitted together must be different ones, and share one true delay."""
    own = [(one.tables.delay - one.tables.lab.loop.external_delay) * one.tables.omega0 for one in experiments]
    if max(own) - min(own) > 0.05:
        raise InputError("the records were taken with different delays in the device; fit them one at a time")
    if len({one.pieces[0].photocurrent.tobytes() for one in experiments}) < len(experiments):
        raise InputError("the same record is given twice, and would count twice; leave one out")


def _cut(burst: Burst, begin: int, end: int) -> Burst:
    rows = slice(begin, end)
    return Burst(burst.first_sample + int(begin), burst.photocurrent[rows], burst.output[rows], burst.phase[rows])
