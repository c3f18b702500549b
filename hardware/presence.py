"""Whether each detector still shows a particle.

A detector that has lost its particle keeps its shot noise, which is nearly all of its power, so the interlock sees no
change. But its readings no longer follow the filter's predictions: their regression on them falls from 1 to 0. That
takes a few thousand radians of the motion to show, and so it is watched from the host, on bursts.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..analysis.record import Burst
from ..controller import step as law
from ..controller.compiled import Array, kernel
from ..controller.simd import Values, read, write
from ..controller.tables import GainTables
from .guarded import push_outputs

_HALFWAY = 0.25  # the regression below which a particle counts as lost; low, to bear with a poor model
_EVIDENCE = 20 / (2 * (1 - _HALFWAY))  # a particle that is there reaches this once in e^20 attempts
_TWO = (0.0, 0.0)


class Presence:
    """A cumulative-sum test on each channel, for bursts taken while entangling under `tables`."""

    def __init__(self, tables: GainTables) -> None:
        gains, signals, phase_step = tables.periodic, tables.signals, tables.sample_time / tables.drive.period
        unmoved = {name: np.array(getattr(gains, name)) for name in ("transition", "actuation", "kalman")}
        for matrix in unmoved.values():
            matrix[:, :4] = 0.0
        empty_trap = replace(gains, **unmoved, feedthrough=np.zeros_like(gains.feedthrough))
        self._with, self._without = (law.pack(which, signals, phase_step) for which in (gains, empty_trap))
        self._noise, self._bias = np.einsum("kii->ki", gains.innovation_covariance).mean(axis=0), signals.bias
        self._evidence = np.zeros(2)

    def lost(self, burst: Burst, between: Callable[[], None] | None = None) -> list[int]:
        """Take in a burst. Returns the channels, from 0, that by now show no particle.

        `between` is called before each replay, and may raise to leave the burst out.
        """
        states, filling = len(self._with.estimate), len(self._with.history) // 4
        if len(burst.phase) <= 2 * (filling + states):
            return []
        # The filter's state at the burst's start is the one from which a replay gives the recorded outputs.
        starts = np.vstack([np.zeros(states), 0.1 * np.eye(states)])
        seen, empty = (
            np.array([self._replay(which, start, burst, between)[filling:] for start in starts])
            for which in (self._with, self._without)
        )
        responses = (seen[1:, :, 2:] - seen[0, :, 2:]).reshape(states, -1)
        missing = (burst.output[filling:] - seen[0, :, 2:]).reshape(-1)
        start = np.linalg.lstsq(responses.T, missing, rcond=1e-3)[0]
        innovation, reading = (
            runs[0, :, :2] + np.tensordot(start, runs[1:, :, :2] - runs[0, :, :2], 1) for runs in (seen, empty)
        )
        predicted = reading - innovation
        gathered = (predicted * (_HALFWAY * predicted - reading)).sum(axis=0) / self._noise
        self._evidence = np.fmax(0.0, self._evidence + gathered)
        return np.flatnonzero(self._evidence > _EVIDENCE).tolist()

    def _replay(self, which: law.Law, start: Array, burst: Burst, between: Callable[[], None] | None) -> Array:
        """For each sample, the two innovations and the two outputs that the law asks for."""
        if between is not None:
            between()
        which.counters[law.PHASE], which.history[:] = int(float(burst.phase[0]) % 1 * 2**law.PHASE_BITS), 0.0
        samples = np.hstack([burst.photocurrent, burst.output - self._bias], dtype=float)
        _replay(which, tuple(start.tolist()), samples)
        return samples


@kernel
def _replay(which: law.Law, estimate: Values, samples: Array) -> None:
    """Each row comes with the readings and the outputs above their bias, and is overwritten."""
    for k in range(len(samples)):
        y1, y2 = read(samples[k], 0, _TWO)
        newest = which.counters[law.NEWEST]
        estimate, innovation, outputs = law.step(which, estimate, y1, y2)
        which.counters[law.NEWEST] = newest
        push_outputs(which.counters, which.history, read(samples[k], 2, _TWO))
        write(samples[k], 0, innovation + outputs)
