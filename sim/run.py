"""Close the loop on the simulated plant, and measure the true state."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np

from ..analysis.measurement import Measurement, jackknife, measure
from ..analysis.record import moment_bins, recording
from ..analysis.spectra import Spectra, SpectrumAverage
from ..controller.compiled import Array
from ..controller.errors import InputError, LevitangleError
from ..controller.lab.document import Overrides
from ..controller.mismatch import plant_lab
from ..controller.model import Model
from ..controller.storage import PathLike
from ..controller.tables import GainTables
from .engine import COLUMNS, OUTPUT, READING, Engine, FloatEngine
from .plant import OVER_RANGE, Plant, build_plant, noise_per_sample
from .tally import BurstPlan, Tally

MOST_SAMPLES = 10**11
DEFAULT_TRAP_PERIODS = 30_000
_CHUNK = 1 << 15
_LOST = 1e6  # zero-point lengths
_SETTLING = 12  # of the loop's slowest time constants, before measuring
_BLOCK = 12  # of them in a block at least, so that blocks are independent
_FEWEST_BLOCKS, _MOST_BLOCKS = 8, 64


class ParticlesLostError(LevitangleError):
    """The simulated particles left the trap."""


@dataclass(frozen=True)
class Run:
    """What a simulated run measured on the plant's true state. Errors are one standard error."""

    duration: float  # s
    seed: int
    unconditional: Measurement
    force_rms: float  # Omega0
    force_rms_error: float
    spectra: Spectra  # of the two readings, the two innovations and the two outputs
    warnings: tuple[str, ...]


def simulate(
    tables: GainTables,
    duration: float | None = None,
    *,
    backend: Literal["sim", "fixed", "rtl"] = "sim",
    seed: int = 0,
    plant: Overrides = (),
    record: PathLike | None = None,
    progress: Callable[[float], None] | None = None,
) -> Run:
    """Run `tables` against the stochastic plant for `duration` seconds, by default 30,000 trap periods.

    The loop first settles from rest, which is not counted. `backend` is floating point, the gateware's arithmetic,
    or the gateware itself. `plant` changes lab-file keys in the plant alone. `record` is a file to write, and
    `progress` is told the fraction done. Raises `ParticlesLostError` if the loop runs away; the record is then kept
    as far as it got.
    """
    samples, settling, blocks = schedule(tables, duration)
    if not (isinstance(seed, int | np.integer) and seed >= 0):
        raise InputError(f"seed: must be a whole number, 0 or more, not {seed!r}")
    model = Model(plant_lab(tables.lab, plant))
    particles, engine = build_plant(model), _engine(backend, tables)
    edges = [samples * block // blocks for block in range(blocks + 1)]
    bins, plan = moment_bins(tables), BurstPlan(samples, tables.sample_time)
    spectra = SpectrumAverage(tables.sample_time, tables.omega0 / (2 * math.pi), samples)
    true, clipped, fault = np.zeros((blocks, bins, 8, 8)), np.zeros(2), None

    with ExitStack() as stack:
        writer = stack.enter_context(recording(record, tables, engine.name)) if record is not None else None
        stretches = _Stretches(engine, particles, seed, tables.sample_time, stack.enter_context(ThreadPoolExecutor(1)))
        try:
            for _ in stretches.run(-settling, 0):
                particles.counters[OVER_RANGE] = 0
            for block, (begin, end) in enumerate(pairwise(edges)):
                tally = Tally(bins, tables.signals.bias, begin)
                for first, trace in stretches.run(begin, end):
                    tally.add(trace)
                    spectra.add(trace[:, READING.start : OUTPUT.stop])
                    some = trace[::16, OUTPUT]
                    at_limit = (some <= tables.signals.minimum) | (some >= tables.signals.maximum)
                    clipped += at_limit.any(axis=1).sum(), len(some)
                    if writer is not None:
                        for burst in plan.cut(trace, first):
                            writer.add_burst(burst)
                    if progress is not None:
                        progress((first + len(trace)) / samples)
                true[block] = tally.true
                if writer is not None:
                    writer.add_moments(tally.moments())
        except InputError:
            raise
        except LevitangleError as error:
            fault = error
    if fault is not None:
        raise fault

    def force_rms(total: Array) -> Array:
        return np.sqrt(np.mean(np.diag(total)[6:] * model.force_per_volt**2) / total[0, 0])

    force, force_error = jackknife(true.sum(axis=1), force_rms)
    over_range = particles.counters[OVER_RANGE] / samples
    return Run(
        duration=samples * tables.sample_time,
        seed=int(seed),
        unconditional=measure(true[:, :, :6, :6], tables.predicted.unconditional),
        force_rms=float(force),
        force_rms_error=float(force_error),
        spectra=spectra.result(),
        warnings=tuple(run_warnings(tables, samples, over_range, clipped[0] / clipped[1])),
    )


def _engine(backend: str, tables: GainTables) -> Engine:
    if backend == "fixed":
        from .fixed_engine import FixedEngine

        return FixedEngine(tables)
    if backend == "rtl":
        from .rtl_engine import RtlEngine

        return RtlEngine(tables)
    if backend != "sim":
        raise InputError(f'backend: must be "sim", "fixed" or "rtl", not {backend!r}')
    return FloatEngine(tables)


class _Stretches:
    """Runs the loop a chunk at a time, while a second thread draws the next chunk's noise."""

    def __init__(self, engine: Engine, plant: Plant, seed: int, sample_time: float, pool: ThreadPoolExecutor) -> None:
        self._engine, self._plant, self._sample_time, self._pool = engine, plant, sample_time, pool
        self._random = np.random.Generator(np.random.SFC64(seed))
        self._trace = np.empty((_CHUNK, COLUMNS))
        self._noise, spare = np.empty((2, _CHUNK, noise_per_sample(plant)))
        self._used, self._drawing = _CHUNK, pool.submit(self._draw, spare)

    def run(self, begin: int, end: int) -> Iterator[tuple[int, Array]]:
        """Each chunk's first sample and trace, which the next chunk overwrites."""
        while begin < end:
            if self._used == _CHUNK:
                drawn = self._drawing.result()
                self._used, self._noise, self._drawing = 0, drawn, self._pool.submit(self._draw, self._noise)
            length = min(end - begin, _CHUNK - self._used)
            self._engine.advance(self._plant, self._noise[self._used : self._used + length], self._trace[:length])
            if not np.abs(self._plant.state[:4]).max() < _LOST:
                time = (begin + length) * self._sample_time
                raise ParticlesLostError(
                    f"the particles were lost {f'within {time:.3g} s' if time > 0 else 'at once'}: the loop is "
                    "unstable on this plant; check the signs of the gains, the delay and the outputs' limits"
                )
            yield begin, self._trace[:length]
            begin, self._used = begin + length, self._used + length

    def _draw(self, out: Array) -> Array:
        return self._random.standard_normal(out=out)


def time_constant(tables: GainTables) -> float:
    """Of the closed loop's slowest mechanical mode, in samples."""
    return tables.predicted.decay_time(tables.states) / (tables.omega0 * tables.sample_time)


def schedule(tables: GainTables, duration: float | None) -> tuple[int, int, int]:
    """Samples to measure, samples to settle, and blocks."""
    h, memory = tables.sample_time, time_constant(tables)
    if duration is None:
        duration = min(DEFAULT_TRAP_PERIODS * 2 * math.pi / tables.omega0, 2e8 * h)
    shortest = max(4096 * tables.drive.cycles * h, 8 * tables.drive.period)
    if not shortest <= duration <= MOST_SAMPLES * h:
        raise InputError(
            f"duration: must lie between {shortest * 1.005:.3g} s and {MOST_SAMPLES * h:.3g} s for this lab, "
            f'but is {duration:g} s; give a time such as "1 s"'
        )
    samples = round(duration / h)
    settling = int(min(_SETTLING * memory, max(samples, 1e7)))
    return samples, settling, int(min(_MOST_BLOCKS, max(_FEWEST_BLOCKS, samples / (_BLOCK * memory))))


def run_warnings(tables: GainTables, samples: int, over_range: float, clipped: float) -> Iterator[str]:
    enough = _FEWEST_BLOCKS * _BLOCK * time_constant(tables)
    if samples < enough:
        yield f"this run is too short for its error bars to hold; run for {enough * tables.sample_time:.2g} s or more"
    for share, what, fix in (
        (over_range, "an input", "lower detectors.gain"),
        (clipped, "an output", "raise actuators.gain"),
    ):
        if share > 1e-4:
            yield f"{what} clipped in {share:.2%} of the samples, which the prediction leaves out; {fix}"
