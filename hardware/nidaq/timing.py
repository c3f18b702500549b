"""The rate and the jitter that a card and its PC hold, timed by a counter on the card itself."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...controller.compiled import Array, kernel
from ...controller.errors import InputError
from ...controller.lab.schema import Lab
from ..device import DeviceError
from . import port as driver
from .card import Timing
from .device import MISSED_LIMIT
from .port import WARM_UP, Port
from .station import Station, patience
from .tasks import STOPWATCH_RATE, Tasks
from .worker import Worker

FEWEST_TURNS, MOST_TURNS = 1000, 10_000_000
_EDGE, _WOKE, _WROTE = range(3)


@dataclass(frozen=True)
class Trial:
    """One rate. Times are in seconds, and count from the earliest that the loop ever woke after an edge."""

    sample_time: float
    woke: Array  # for each turn: the jitter
    wrote: Array  # and when its outputs were written
    missed: int
    longest_gap: int
    patience: float  # the edges in a row that the loop bears
    failure: str  # what ended it early
    notes: tuple[str, ...]

    @property
    def missed_share(self) -> float:
        return self.missed / (self.missed + len(self.woke)) if len(self.woke) else 1.0

    @property
    def held(self) -> bool:
        """Whether the loop would run without a trip, with a fivefold margin on the share of edges missed."""
        return not self.failure and self.missed_share <= MISSED_LIMIT / 5 and self.longest_gap <= self.patience

    @staticmethod
    def spread(times: Array) -> dict[str, float]:
        figures = np.percentile(times, (50, 99.9, 100)).tolist() if len(times) else [np.nan] * 3
        return dict(zip(("median", "p999", "worst"), figures, strict=True))


def time_loop(
    station: Station, lab: Lab, sample_time: float, duration: float, progress: Callable[[float], None]
) -> Trial:
    """Make the loop's calls on the channels of `lab`, a fitted one, with its outputs at their safe levels."""
    if not FEWEST_TURNS <= duration / sample_time * (1 + 1e-9) <= MOST_TURNS:
        raise InputError(
            f"--duration: must lie between {FEWEST_TURNS * sample_time:.3g} s and {MOST_TURNS * sample_time:.3g} s "
            f"at {1e-3 / sample_time:.4g} kHz"
        )
    card, clock, layout = station.card, station.clock, station.layout(lab)
    timing = card.coerce(Timing(sample_time, min(layout.timing.skew or sample_time, sample_time / 4)))[0]
    tasks = Tasks(card, layout._replace(timing=timing, watchdog=0.0, stopwatch=True))
    stamps = np.zeros((WARM_UP + round(duration / sample_time), 3), dtype=np.int64)
    _stamp(tasks.port, stamps[:0])  # compile before any clock runs
    worker = Worker(tasks, lambda: tasks.check(_stamp(tasks.port, stamps)), clock, station.core, forces=2)
    try:
        worker.start()
        if worker.failure and not tasks.port.edge:
            raise worker.failure
        while worker.running:
            clock.sleep(min(0.1, duration))
            progress(min(1.0, tasks.port.edge / len(stamps)))
    finally:
        worker.stop()
    if worker.failure and not isinstance(worker.failure, DeviceError):
        raise worker.failure

    stamps = stamps[WARM_UP:][stamps[WARM_UP:, _EDGE] > 0]
    gaps = np.maximum(np.diff(stamps[:, _EDGE]) - 1, 0)
    ticks = np.cumsum(np.diff(stamps[:, _WOKE:].ravel(), prepend=0) % 2**32).reshape(-1, 2)
    after_edge = ticks / STOPWATCH_RATE - stamps[:, :1] * timing.sample_time
    woke, wrote = (after_edge - (after_edge[:, 0].min() if len(stamps) else 0.0)).T
    failure, notes = str(worker.failure or ""), tuple(worker.notes)
    return Trial(
        timing.sample_time,
        woke,
        wrote,
        int(gaps.sum()),
        int(gaps.max(initial=0)),
        patience(lab, sample_time),
        failure,
        notes,
    )


@kernel
def _stamp(port: Port, stamps: NDArray[np.int64]) -> int:
    """The edges are counted before the first stamp, so that no stamp can seem to come before its edge."""
    for row in stamps:
        if port.stop or port.edge >= len(stamps):
            break
        code = driver.wait(port)
        code = code if code < 0 else driver.count_edges(port)
        code = code if code < 0 else driver.read_stopwatch(port)
        row[_WOKE] = port.count
        code = code if code < 0 else driver.read(port)
        code = code if code < 0 else driver.write(port)
        code = code if code < 0 else driver.read_stopwatch(port)
        if code < 0:
            return code
        row[_EDGE], row[_WROTE] = port.edge, port.count
    return 0
