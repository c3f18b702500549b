"""The controller, for a loop that Python drives."""

from functools import partial
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from . import step
from .compiled import Array
from .errors import InputError
from .tables import GainTables


class Controller:
    """The Kalman filter and regulator of `tables`. It starts at rest, at phase 0, with the modulation running.

    Sample k is the mean detector voltage over [k h, (k + 1) h). The voltages returned for it must act on the
    particles from (k + 1) h + delay, for h. They are rounded to the DAC's step and clipped to the limits.
    A reading that is NaN, infinite or over 16 times the ADC's range is skipped: the filter coasts on that channel.

    With `cooling=True` it runs the static gains instead, for a parked modulation.

    >>> from levitangle.controller import design, load_lab
    >>> loop = Controller(design(load_lab("paper-attractive")))
    >>> loop.run(np.zeros((1000, 2))).shape
    (1000, 2)
    """

    def __init__(self, tables: GainTables, *, cooling: bool = False) -> None:
        self._law = law_of(tables, cooling)
        self._run = partial(cast(Any, step.run), *self._law, (0.0,) * len(self._law.estimate))
        self._run(np.empty(0), np.empty(0))  # compile now, not at the first sample

    def step(self, volts: ArrayLike) -> Array:
        """One sample, shape (2,), to the two outputs; all in volts."""
        sample, outputs = _real(volts), np.empty(2)
        if sample.shape != (2,):
            raise InputError(f"step takes the two detector voltages, shape (2,), not {sample.shape}")
        self._run(sample, outputs)
        return outputs

    def run(self, samples: ArrayLike) -> Array:
        """`step` for each row of `samples`, shape (n, 2), in one compiled call."""
        rows = _real(samples)
        if rows.ndim != 2 or rows.shape[1] != 2:
            raise InputError(f"run takes one row of two voltages for each sample, shape (n, 2), not {rows.shape}")
        outputs = np.empty(rows.shape)
        self._run(rows.reshape(-1), outputs.reshape(-1))
        return outputs

    @property
    def phase(self) -> float:
        """Of the modulation at the start of the next sample, as a fraction of the period."""
        return int(self._law.counters[step.PHASE]) / 2**step.PHASE_BITS

    @property
    def estimate(self) -> Array:
        """The state at that moment, (X1, P1, X2, P2, ...), about the orbit that stray forces cause."""
        return self._law.estimate.copy()

    @property
    def skipped(self) -> int:
        """How many samples had an unusable reading."""
        return int(self._law.counters[step.SKIPPED])

    @property
    def clipped(self) -> int:
        """How many samples drove an output to its limit."""
        return int(self._law.counters[step.CLIPPED])


def law_of(tables: GainTables, cooling: bool = False) -> step.Law:
    """A fresh controller, for kernels that call `step.step` themselves."""
    if not isinstance(tables, GainTables):
        raise InputError(f"expected gain tables, not {type(tables).__name__}; use design(...) or load_tables(...)")
    gains = tables.cooling if cooling else tables.periodic
    return step.pack(gains, tables.signals, tables.sample_time / tables.drive.period)


def _real(values: ArrayLike) -> Array:
    try:
        return np.asarray(values).astype(float, order="C", casting="same_kind", copy=False)
    except (TypeError, ValueError):
        raise InputError("samples must be real numbers, in volts") from None
