"""What the stages of an acceptance test share: the supervisor, the bench, and a log of the true amplitude."""

import math

import numpy as np

from ...controller.compiled import Array
from ...controller.errors import LevitangleError
from ...controller.interlock import Mode, limits_for
from ...controller.model import POSITIONS, Model
from ...controller.tables import GainTables
from ...hardware.device import Status
from ...hardware.supervisor import Supervisor
from ..bench import Bench, Setup
from .report import Report


class CheckFailedError(LevitangleError):
    """A stage's verdict of failure, with its reason."""


class Trial:
    """Times are in seconds, and lengths in zero-point lengths.

    Attributes:
        window: the time over which the interlock judges.
        orbit: the largest |X| that stray forces alone cause.
    """

    def __init__(self, supervisor: Supervisor, bench: Bench, setup: Setup, tables: GainTables) -> None:
        self.supervisor, self.bench, self.setup, self.tables = supervisor, bench, setup, tables
        self.limits, self.trap_period = limits_for(tables), 2 * math.pi / tables.omega0
        self.window = self.limits.window * tables.sample_time
        self.orbit = max(float(np.abs(gains.orbit[:, POSITIONS]).max()) for gains in (tables.periodic, tables.cooling))
        bound = tables.signals.input_range / np.abs(Model(tables.lab).volts_per_length).max()
        self.report = Report(tables, supervisor.device.name, float(bound))
        self._log, self._began = list[tuple[float, float]](), 0.0

    def new_pair(self, displacement: Array | float = 0.0) -> None:
        """With the loop open, start a pair at this state about its equilibrium."""
        self.supervisor.stop()
        with self.supervisor.interrupts.held():
            self.bench.start(self.tables.cooling.orbit[0] + displacement)

    def begin(self, name: str) -> None:
        """Start a new log of the amplitude."""
        self._log = self.report.amplitudes[name] = []
        self._began = self.supervisor.now()

    def step(self, seconds: float) -> Status:
        """Let time pass, whatever the state, and log the amplitude."""
        self.supervisor.wait(seconds)
        with self.supervisor.interrupts.held():
            peak = self.bench.peak()
        self._log.append((self.elapsed, peak))
        return self.supervisor.poll()

    def entangle(self) -> None:
        """As `Supervisor.entangle`, with the amplitude logged."""
        self.supervisor.request(Mode.ENTANGLING)
        self.step(0.0)  # over a slow link, the pair may be cold by the first look
        while self.supervisor.goal is not None:
            self.step(max(self.trap_period, self.elapsed / 50))

    @property
    def elapsed(self) -> float:
        return self.supervisor.now() - self._began

    @property
    def peak(self) -> float:
        return max(peak for _, peak in self._log)
