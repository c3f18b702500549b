"""A run on a device: entangle under the supervisor, keep a record, and measure the true state if it is emulated."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np

from ..analysis.measurement import Measurement, jackknife, measure
from ..analysis.record import BYTES_PER_SAMPLE, MOST_BURST_BYTES, Burst, Moments, recording
from ..analysis.spectra import Spectra, SpectrumAverage
from ..controller.compiled import Array
from ..controller.errors import LevitangleError
from ..controller.lab.schema import Lab
from ..controller.model import Model
from ..controller.storage import PathLike
from ..controller.tables import GainTables
from ..hardware.gather import burst_length, gather, unbroken
from ..hardware.supervisor import Supervisor
from .bench import Bench
from .run import Run, run_warnings, schedule

_FEWEST_BLOCKS, _MOST_BLOCKS = 8, 32  # for the error bars; each costs a transfer
_LONGEST_BLOCK = 1.0  # s, between readings of the moments


@dataclass(frozen=True)
class DeviceRun:
    """Sums have the shape (block, bin, 6, 6) that `measure` takes.

    Attributes:
        estimated: of the filter's estimate, with its predicted error added. They hold only if the model does.
        true: of the emulated plant's state; None with real particles.
        output_power: for each burst, 1 and then each output's mean square above its bias, in V^2.
        spectra: of the two readings and the two outputs.
    """

    tables: GainTables
    duration: float  # s
    estimated: Array
    true: Array | None
    output_power: Array
    spectra: Spectra
    warnings: tuple[str, ...]

    def inferred(self) -> Measurement:
        return measure(self.estimated, self.tables.predicted.unconditional)

    def measured(self, plant: Lab, seed: int) -> Run:
        """As `simulate` reports it."""
        assert self.true is not None
        weights = Model(plant).force_per_volt ** 2 / 2
        force, error = jackknife(self.output_power, lambda total: np.sqrt(total[1:] @ weights / total[0]))
        state = measure(self.true, self.tables.predicted.unconditional)
        return Run(self.duration, seed, state, float(force), float(error), self.spectra, self.warnings)


def run_device(
    supervisor: Supervisor,
    tables: GainTables,
    duration: float | None = None,
    *,
    bench: Bench | None = None,
    record: PathLike | None = None,
    progress: Callable[[float], None] | None = None,
) -> DeviceRun:
    """Entangle under `tables`, which the device already has, for `duration` seconds after settling.

    A link that is too slow for all the blocks gets fewer, and the run lasts longer only if even the fewest need it.
    After a trip, a failure or an interrupt, the record is kept as far as it got.
    """
    samples, settling, blocks = schedule(tables, duration)
    h, blocks = tables.sample_time, min(blocks, _MOST_BLOCKS)
    readings = blocks * math.ceil(samples * h / blocks / _LONGEST_BLOCK)
    fewest = min(blocks, _FEWEST_BLOCKS) * readings // blocks
    length = burst_length(supervisor, h, samples * h / readings)
    sums, stopped = _Sums(tables, blocks, readings, length), None

    with ExitStack() as stack:
        writer = None if record is None else stack.enter_context(recording(record, tables, supervisor.device.name))
        try:
            supervisor.entangle()
            supervisor.hold(settling * h)
            supervisor.moments()
            _true_moments(supervisor, bench)
            kept = 0
            for piece in gather(supervisor, samples * h, readings, length):
                with supervisor.interrupts.held():
                    if isinstance(piece, Moments):
                        sums.add_block(piece, _true_moments(supervisor, bench))
                        if writer is not None:
                            writer.add_moments(piece)
                    else:
                        sums.add_burst(piece)
                        if writer is not None and kept < MOST_BURST_BYTES * (sums.readings + 1) / readings:
                            kept += length * BYTES_PER_SAMPLE
                            for stretch in unbroken(piece):
                                writer.add_burst(stretch)
                if progress is not None:
                    progress(min(sums.samples / samples, sums.readings / fewest, 1))
                if sums.samples >= samples and sums.readings >= fewest:
                    break
        except (LevitangleError, KeyboardInterrupt) as error:
            stopped = error
    if stopped is not None:
        raise stopped
    return sums.result(samples)


def _true_moments(supervisor: Supervisor, bench: Bench | None) -> Array | None:
    with supervisor.interrupts.held():
        return None if bench is None else bench.moments()


class _Sums:
    """Folds any number of readings into a fixed number of blocks, so that memory stays flat."""

    def __init__(self, tables: GainTables, blocks: int, readings: int, length: int) -> None:
        self._tables, self._per_block, self.readings, self.samples = tables, readings // blocks, 0, 0
        self._estimated, self._true = list[Array](), list[Array]()
        self._output_power, self._bursts, self._clipped = np.zeros((4 * blocks, 3)), 0, np.zeros(2)
        self._spectra = SpectrumAverage(tables.sample_time, tables.omega0 / (2 * math.pi), 8 * length)

    def add_block(self, moments: Moments, true: Array | None) -> None:
        estimated = moments.inferred(self._tables.predicted.conditional.covariance)
        for kept, new in ((self._estimated, estimated), (self._true, true)):
            if new is not None:
                kept.append(kept.pop() + new if self.readings % self._per_block else new)
        self.readings += 1
        self.samples += int(moments.count.sum())

    def add_burst(self, burst: Burst) -> None:
        signals, volts = self._tables.signals, np.nan_to_num(burst.photocurrent)
        power = np.mean((burst.output - signals.bias) ** 2, axis=0)
        self._output_power[self._bursts % len(self._output_power)] += 1, *power
        margin = signals.output_step
        at_limit = (burst.output < signals.minimum + margin) | (burst.output > signals.maximum - margin)
        self._clipped += (np.abs(volts) > 0.999 * signals.input_range).any(axis=1).mean(), at_limit.any(axis=1).mean()
        self._spectra.add(np.hstack([volts, burst.output], dtype=float))
        self._bursts += 1

    def result(self, asked: int) -> DeviceRun:
        duration, (over_range, clipped) = self.samples * self._tables.sample_time, self._clipped / self._bursts
        warnings = list(run_warnings(self._tables, self.samples, over_range, clipped))
        if self.samples > 1.25 * asked:
            warnings.append(f"this run lasted {duration:.2g} s, since reading the device for its error bars takes that")
        return DeviceRun(
            tables=self._tables,
            duration=duration,
            estimated=np.array(self._estimated),
            true=np.array(self._true) if self._true else None,
            output_power=self._output_power[: self._bursts],
            spectra=self._spectra.result(),
            warnings=tuple(warnings),
        )
