"""What a run keeps of its trace: moments by phase, and bursts of raw samples."""

from collections.abc import Iterator

import numpy as np

from ..analysis.record import BYTES_PER_SAMPLE, BYTES_PER_SECOND, MOST_BURST_BYTES, Burst, Moments
from ..controller.compiled import Array, kernel
from ..controller.simd import add_outer, read
from .engine import ESTIMATE, INNOVATION, OUTPUT, READING, START_PHASE, TRUE

_BURST_SAMPLES = 1 << 15
_TRUE, _ESTIMATE, _INNOVATION, _OUTPUT = TRUE.start, ESTIMATE.start, INNOVATION.start, OUTPUT.start
_TWO, _FOUR = (0.0, 0.0), (0.0, 0.0, 0.0, 0.0)


class Tally:
    """Sums over one block of time, with bin b centred on phase b / bins.

    `true` sums z z' for z = (1, phase off the bin's centre, true state, outputs above their bias).
    """

    def __init__(self, bins: int, bias: Array, first_sample: int) -> None:
        self.true, self._seen = np.zeros((bins, 8, 8)), np.zeros((bins, 8, 8))
        self._bias, self._first_sample = bias, first_sample

    def add(self, trace: Array) -> None:
        _add(trace, self._bias, self.true, self._seen)

    def moments(self) -> Moments:
        """The part that a real device has too."""
        return Moments.of(self._first_sample, self._seen)


@kernel
def _add(trace: Array, bias: Array, true: Array, seen: Array) -> None:
    bins = len(true)
    for k in range(len(trace)):
        row = trace[np.uint64(k)]
        position = row[START_PHASE] * bins
        nearest = int(position + 0.5)
        index, place = np.uint64(nearest if nearest < bins else 0), (1.0, position - nearest)
        add_outer(true[index], place + read(row, _TRUE, _FOUR) + (row[_OUTPUT] - bias[0], row[_OUTPUT + 1] - bias[1]))
        add_outer(seen[index], place + read(row, _ESTIMATE, _FOUR) + read(row, _INNOVATION, _TWO))


class BurstPlan:
    """Evenly spaced bursts: at most 5 MB for each second of the run, as a board's link allows, and 256 MB in all."""

    def __init__(self, samples: int, sample_time: float) -> None:
        allowed = int(min(BYTES_PER_SECOND * samples * sample_time, MOST_BURST_BYTES) / BYTES_PER_SAMPLE)
        self._length = max(1, min(_BURST_SAMPLES, allowed))
        self._spacing = self._length if allowed >= samples else -(-samples // max(1, allowed // self._length))

    def cut(self, trace: Array, first_sample: int) -> Iterator[Burst]:
        """The parts of `trace` that fall in a burst."""
        for start in range(-(first_sample % self._spacing), len(trace), self._spacing):
            rows = trace[max(0, start) : max(0, start + self._length)]
            if len(rows):
                yield Burst(first_sample + max(0, start), rows[:, READING], rows[:, OUTPUT], rows[:, START_PHASE])
