"""The one interface to whatever runs the loop: the simulator, a Red Pitaya or an NI card.

A device enforces `controller.interlock` by itself, so no sequence of these calls can run the modulation without its
table. All waiting goes through the device's own clock, and so the same host code runs in real and in virtual time.
A device belongs to one thread.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from ..analysis.record import Burst, Moments
from ..controller.errors import InputError, LevitangleError
from ..controller.interlock import Cause, Mode, explain, state_name
from ..controller.lab.load import parse_lab
from ..controller.lab.schema import Lab
from ..controller.model import Model
from ..controller.tables import GainTables

_SAME_TIME = 1e-6  # relative; a crystal is no better
_TIME_UNITS = (1e9, "ns"), (1e6, "us"), (1e3, "ms")


class DeviceError(LevitangleError):
    """The device, its driver or the link to it failed."""


@dataclass(frozen=True)
class Status:
    """A device at one moment.

    Attributes:
        mode: what drives the outputs. The modulation runs in `Mode.ENTANGLING`, and in no other.
        sample: how many samples the device has taken, in any mode; bursts and moments count the same way.
        cause: why it tripped. It stays until the next `cool` or `release`.
        findings: what the interlock found in its latest window, and `LOST_LOCK` while a reference is missing.
        ready: whether the particles are seen and cold, and the reference locked, so that the modulation may start.
        tag: `tag_of` the periodic table that is live, or that would go live; 0 for none.
        fault: a trip of the back end's own, such as missed clock edges, as "what happened; what to check".
    """

    mode: Mode
    sample: int
    cause: Cause = Cause(0)
    findings: Cause = Cause(0)
    ready: bool = False
    tag: int = 0
    fault: str = ""

    @property
    def tripped(self) -> bool:
        return bool(self.cause or self.fault)

    @property
    def state(self) -> str:
        """idle, cooling, entangling or tripped."""
        return state_name(self.mode, self.tripped)

    @property
    def reasons(self) -> list[str]:
        """For each cause of a trip, what happened and what to check."""
        return explain(self.cause) + ([self.fault] if self.fault else [])


class Probe(NamedTuple):
    """A square wave about the safe levels: + `volts` on the two outputs, then - `volts`, each for `half_period`."""

    volts: tuple[float, float]
    half_period: int  # samples


def tag_of(tables: GainTables) -> int:
    """32 bits of the checksum, never 0, by which a host that reconnects knows its tables."""
    return int(tables.checksum[:8], 16) or 1


class Device(ABC):
    """A back end implements the abstract methods; the public ones add the refusals that all devices share.

    Each command is safe to repeat, and has taken effect when it returns. A failure of the link or the driver raises
    `DeviceError` within seconds. Opening a device that is already running does not disturb it.

    Attributes:
        name: the back end's name, as `--backend` takes it.
        outlives_host: whether the loop goes on after `close`, or after this process dies.
        longest_burst: in samples.
        tables: those last loaded through this object.
        during_burst: called now and then while a burst is awaited or examined. It may raise, to abandon the burst.
    """

    name: str
    outlives_host: bool
    longest_burst: int
    tables: GainTables | None = None
    during_burst: Callable[[], None] | None = None

    def overrides(self, lab: Lab) -> dict[str, Any]:
        """The dotted keys of `lab` that must change for a design to fit this hardware, such as a coerced rate."""
        return {}

    @abstractmethod
    def nearest_sample_time(self, wanted: float) -> float:
        """The sample time nearest to `wanted` that the device can run, in seconds."""

    @abstractmethod
    def latency(self, lab: Lab) -> float:
        """The device's own least delay for `lab`, from the end of a sample to the start of its output, in seconds."""

    @abstractmethod
    def status(self) -> Status: ...

    @abstractmethod
    def now(self) -> float:
        """Seconds on the device's clock, from any origin. Use it, and never the host's, for time-outs."""

    @abstractmethod
    def wait(self, seconds: float) -> None:
        """Let at least this long pass on the device's clock."""

    @abstractmethod
    def moments(self) -> Moments:
        """The sums since the last call, with no gap, over the samples taken while cooling or entangling."""

    @abstractmethod
    def close(self) -> None:
        """Let go of the device; safe to repeat. One that cannot outlive its host parks, then takes the safe levels."""

    @abstractmethod
    def _load(self, tables: GainTables, running: bool) -> None:
        """See `load`. If `running` and `self.tables` is None, the back end must check that they suit what runs."""

    @abstractmethod
    def _command(self, mode: Mode) -> None:
        """Ask for `mode`. IDLE and COOLING clear a trip; ENTANGLING begins within a period, and only if ready."""

    @abstractmethod
    def _burst(self, samples: int, probe: Probe | None) -> Burst: ...

    def fit(self, lab: Lab) -> Lab:
        """`lab` as it must be designed for this device."""
        changes = self.overrides(lab)
        fitted = parse_lab(lab.text, lab.name, changes) if changes else lab
        self.check(fitted)
        return fitted

    def check(self, lab: Lab) -> None:
        """Refuse a lab whose tables this device cannot run safely. A back end may add refusals of its own."""
        loop = lab.loop
        nearest = self.nearest_sample_time(loop.sample_time)
        if not math.isclose(nearest, loop.sample_time, rel_tol=_SAME_TIME):
            raise InputError(
                f"loop.sample_time: the tables are for {format_time(loop.sample_time)}, but the nearest that "
                f"{self.name} can run is {format_time(nearest)}; set that, and design again"
            )
        least = loop.external_delay + self.latency(lab)
        if loop.delay < least * (1 - _SAME_TIME):
            raise InputError(
                f"loop.delay: the tables are for {format_time(loop.delay)}, but {self.name} and "
                f"loop.external_delay take {format_time(least)}; set at least that, and design again"
            )
        drive = Model(lab, parked=True).drive
        if drive.mode_frequencies_squared(drive.interaction.parked)[1] <= 1e-9:
            raise InputError(
                f"coupling.parked: at g = {drive.interaction.parked:.3g} Omega0 the pair is unstable whenever the "
                "feedback stops; park it above -0.25 Omega0"
            )

    def load(self, tables: GainTables) -> None:
        """Load tables, whole or not at all.

        While the loop runs, only the periodic table and its drive change, at phase 0 and with the estimate kept. The
        cooling gains are what a trip falls back on, so they change only while the outputs are at their safe levels.
        """
        if not isinstance(tables, GainTables):
            raise InputError(f"expected gain tables, not {type(tables).__name__}; use design(...) or load_tables(...)")
        self.check(tables.lab)
        status = self.status()
        running = status.mode != Mode.IDLE
        if running and self.tables is not None:
            _check_retune(self.tables, tables)
        if not (running and status.tag == tag_of(tables)):
            self._load(tables, running)
        self.tables = tables

    def cool(self) -> None:
        """Park the modulation and run the cooling gains. Clears a trip."""
        if not self.status().tag:
            raise InputError(f"{self.name} has no tables; load them first")
        self._command(Mode.COOLING)

    def entangle(self) -> None:
        """Start the modulation and its table together, at phase 0, if the status is `ready`; if not, nothing happens.

        The particles may warm up at any moment, so only the status afterwards tells. `Supervisor.entangle` waits.
        """
        status = self.status()
        if status.mode == Mode.COOLING and status.ready and not status.tripped:
            self._command(Mode.ENTANGLING)

    def park(self) -> None:
        """Stop the modulation, if it runs, and go on cooling. Any other state stays as it is."""
        status = self.status()
        if status.mode != Mode.IDLE and not status.tripped:
            self._command(Mode.COOLING)

    def release(self) -> None:
        """Park the modulation, then put the outputs at their safe levels. Clears a trip."""
        self._command(Mode.IDLE)

    def burst(self, samples: int, probe: Probe | None = None) -> Burst:
        """Capture consecutive samples from now on, in any mode. A probe needs an idle loop, and ends with the burst.

        A sample that a software loop missed has NaN for its readings.
        """
        if self.tables is None:
            raise InputError(f"{self.name} has no tables; load them first")
        if not 1 <= samples <= self.longest_burst:
            raise InputError(f"a burst on {self.name} holds 1 to {self.longest_burst:,} samples, not {samples:,}")
        if probe is not None:
            if self.status().mode != Mode.IDLE:
                raise InputError("a probe needs the loop open; release it first")
            if not (np.isfinite(probe.volts).all() and 1 <= probe.half_period < 1 << 16):
                raise InputError("a probe needs finite volts, and a half period of 1 to 65,535 samples")
        return self._burst(samples, probe)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _check_retune(live: GainTables, new: GainTables) -> None:
    """The estimate, the outputs in flight and the cooling gains all stay, so they must mean the same under `new`."""
    levels = [np.hstack(list(vars(tables.signals).values())) for tables in (live, new)]
    for what, same in (
        ("loop.sample_time", math.isclose(live.sample_time, new.sample_time, rel_tol=_SAME_TIME)),
        ("loop.delay", math.isclose(live.delay, new.delay, rel_tol=_SAME_TIME)),
        ("the filter's states", live.states == new.states),
        ("the converters' or actuators' levels", np.array_equal(levels[0], levels[1])),
        ("the parked coupling", math.isclose(live.drive.parked_coupling, new.drive.parked_coupling, abs_tol=0.02)),
    ):
        if not same:
            raise InputError(f"{what} cannot change while the loop runs; stop it, then load these tables")


def format_time(seconds: float, digits: int = 7) -> str:
    scale, unit = next((pair for pair in _TIME_UNITS if abs(seconds) * pair[0] < 1000), (1, "s"))
    return f"{float(f'{seconds * scale:.{digits}g}'):.12g} {unit}"
