"""Records for calibration, taken with the modulation parked: safe however wrong the lab file's mechanics are."""

import math
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from itertools import cycle
from typing import Literal

import numpy as np

from ..analysis.fit.probe import PROBE_PERIODS, probe_tones
from ..analysis.record import BYTES_PER_SAMPLE, BYTES_PER_SECOND, MOST_BURST_BYTES, Burst, Moments, recording
from ..controller.errors import LevitangleError
from ..controller.storage import PathLike
from ..controller.tables import GainTables
from ..hardware.device import Probe
from ..hardware.gather import burst_length, gather, unbroken
from ..hardware.supervisor import Supervisor
from ..hardware.wiring import loop_opened
from .run import schedule

_BLOCKS = 16
_NEAR_THE_RAIL = 0.9  # of the ADC's range


def record_parked(
    supervisor: Supervisor,
    tables: GainTables,
    mode: Literal["cooling", "probe"],
    duration: float | None,
    record: PathLike,
    progress: Callable[[float], None] | None = None,
) -> float:
    """Record under the cooling gains, or probe with the loop open, on a device that has `tables`.

    A probe ends early if the motion nears the ADC's range, and a loop that was cooling then cools again. Returns the
    seconds recorded. After a fault or an interrupt, the record is kept as far as it got.
    """
    samples, settling, _ = schedule(tables, duration)
    h, stopped, kept = tables.sample_time, None, 0
    length = burst_length(supervisor, h, min(samples, samples * h * BYTES_PER_SECOND / BYTES_PER_SAMPLE) * h / 6)
    if mode == "probe":
        length = min(length, max(512, round(PROBE_PERIODS * 2 * math.pi / (tables.omega0 * h))))
    with recording(record, tables, supervisor.device.name, mode) as writer:
        try:
            with loop_opened(supervisor, tables) if mode == "probe" else nullcontext():
                if mode == "cooling":
                    supervisor.cool()
                    supervisor.hold(4 * settling * h)
                    supervisor.moments()
                    pieces = gather(supervisor, samples * h, _BLOCKS, length)
                else:
                    pieces = _probed(supervisor, tables, samples * h, length)
                began = supervisor.now()
                for piece in pieces:
                    with supervisor.interrupts.held():
                        if isinstance(piece, Moments):
                            writer.add_moments(piece)
                        elif (kept := kept + length * BYTES_PER_SAMPLE) <= MOST_BURST_BYTES:
                            for stretch in unbroken(piece):
                                writer.add_burst(stretch)
                    if progress is not None:
                        progress(min(1.0, (supervisor.now() - began) / (samples * h)))
                return supervisor.now() - began
        except (LevitangleError, KeyboardInterrupt) as error:
            stopped = error
    raise stopped


def _probed(supervisor: Supervisor, tables: GainTables, duration: float, length: int) -> Iterator[Burst]:
    pauses, end = np.random.default_rng(0), supervisor.now() + duration
    for count, tone in enumerate(cycle(probe_tones(tables, length))):
        due = supervisor.now() + length * BYTES_PER_SAMPLE / BYTES_PER_SECOND
        burst = supervisor.burst(length, Probe(*tone))
        hot = np.nanmax(np.abs(burst.photocurrent)) > _NEAR_THE_RAIL * tables.signals.input_range
        if hot and not count:
            raise LevitangleError("an input reaches the ADC's range at once; lower its gain or offset, or cool first")
        yield burst
        if hot or max(due, supervisor.now()) >= end:
            return
        # The pause varies, so that the probes' kicks do not add up in phase.
        supervisor.wait(max(0.0, due - supervisor.now()) + pauses.uniform(0, 20) / tables.omega0)
