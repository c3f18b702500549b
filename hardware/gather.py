"""Reading a running loop for a while: its moments without gaps, and bursts as often as a link allows."""

import math
from collections.abc import Iterator

import numpy as np

from ..analysis.record import BYTES_PER_SAMPLE, BYTES_PER_SECOND, Burst, Moments
from .supervisor import Supervisor

_LONGEST_BURST = 0.2  # s; an interrupt waits for the end of one


def burst_length(supervisor: Supervisor, sample_time: float, block: float = math.inf) -> int:
    """A power of two that suits the device, and blocks of `block` seconds."""
    most = min(supervisor.device.longest_burst, max(256, min(_LONGEST_BURST, block / 2) / sample_time))
    return 1 << int(math.log2(most))


def gather(supervisor: Supervisor, duration: float, blocks: int, samples: int) -> Iterator[Burst | Moments]:
    """Bursts of `samples`, and the moments at the end of each block, over at least `duration` seconds from now.

    The first block begins at the last call of `moments`. Raises `TripError` in place of a block that a trip spoilt.
    """
    began = due = supervisor.now()
    for block in range(1, blocks + 1):
        end = began + duration * block / blocks
        while True:  # a burst in every block, however short
            supervisor.hold(due - supervisor.now())
            due = supervisor.now() + samples * BYTES_PER_SAMPLE / BYTES_PER_SECOND
            burst = supervisor.burst(samples)
            supervisor.hold(0)
            yield burst
            if max(due, supervisor.now()) >= end:
                break
        supervisor.hold(end - supervisor.now())
        moments = supervisor.moments()
        supervisor.hold(0)
        yield moments


def unbroken(burst: Burst) -> Iterator[Burst]:
    """The stretches of a burst between the samples that a software loop missed."""
    taken = np.isfinite(burst.photocurrent).all(axis=1)
    for begin, end in np.flatnonzero(np.diff(taken, prepend=False, append=False)).reshape(-1, 2).tolist():
        rows = slice(begin, end)
        yield Burst(burst.first_sample + begin, burst.photocurrent[rows], burst.output[rows], burst.phase[rows])
