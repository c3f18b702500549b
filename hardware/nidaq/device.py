"""An NI card as a `Device`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...controller.compiled import Array
from ...controller.errors import InputError
from ...controller.interlock import Mode
from ...controller.lab.schema import Lab
from ...controller.tables import GainTables
from .. import guarded
from ..device import DeviceError, Status
from ..guarded import Guard
from ..guarded_device import GuardedDevice
from . import loop
from .card import Timing, open_card
from .codes import WATCHDOG_EXPIRED
from .drives import Drives, drives_of
from .native import new_record
from .port import WARM_UP
from .station import Station, patience
from .tasks import Tasks
from .worker import Worker

MISSED_LIMIT = 0.05
_DRIVE_ROWS = 4  # for each bin that a gain table may have
_TOO_SLOW = "close other programs, or raise loop.sample_time; see `levitangle nidaq-timing`"


class Lateness(NamedTuple):
    """Since the tables were loaded."""

    edges: int
    missed: int  # samples never read
    longest_gap: int
    late_writes: int  # outputs that were not there for their edge


class NiDaq(GuardedDevice):
    """See `open_nidaq`. Without `lab`, `release` does nothing until tables have been loaded."""

    name = "nidaq"
    outlives_host = False
    _worker: Worker | None

    def __init__(self, station: Station, lab: Lab | None = None, missed_limit: float = MISSED_LIMIT) -> None:
        if not 0 <= missed_limit <= 0.25:
            raise InputError(
                f"--missed-limit: must lie between 0 and 0.25, as a share of the edges, not {missed_limit}"
            )
        self._station, self._card, self._lab, self._missed_limit = station, station.card, lab, missed_limit
        self._loop, self._worker = new_record(loop.LOOP), None

    @property
    def notes(self) -> list[str]:
        """What the system refused of priority and pinning, and any missed edges."""
        edges, missed, gap, _ = self.lateness()
        late = [f"the PC missed {missed:,} of {edges:,} clock edges, at most {gap:,} in a row"] * bool(missed)
        return (self._worker.notes if self._worker else []) + late

    def lateness(self) -> Lateness:
        state = self._loop
        return Lateness(*map(int, (state.edge, state.missed, state.longest_gap, state.late_writes)))

    def overrides(self, lab: Lab) -> dict[str, Any]:
        return self._station.fit(lab).keys

    def nearest_sample_time(self, wanted: float) -> float:
        return self._card.coerce(Timing(wanted, wanted / 4))[0].sample_time

    def latency(self, lab: Lab) -> float:
        return self._station.timing(lab).latency

    def check(self, lab: Lab) -> None:
        changes = self.overrides(lab)
        super().check(lab)
        if changes:
            key, value = next(iter(changes.items()))
            raise InputError(f"{key}: must be {value} on {self._card}; design from device.fit(lab), which sets it")

    def now(self) -> float:
        return self._station.clock.now()

    def wait(self, seconds: float) -> None:
        self._station.clock.sleep(max(seconds, 0.0))

    def status(self) -> Status:
        status, worker = super().status(), self._worker
        if worker is None or worker.running:
            return replace(status, ready=status.ready and bool(self._loop.debt <= self._loop.patience))
        worker.stop()
        fault = f"the loop ended, at the safe levels: {worker.failure}" if worker.failure else ""
        return Status(Mode.IDLE, status.sample, tag=status.tag, fault=fault)

    def close(self) -> None:
        if self._worker is not None:
            self._worker.stop()

    @property
    def _running(self) -> bool:
        return self._worker is not None and self._worker.running

    def _fault(self, code: int) -> str:
        return f"the PC missed {self._loop.missed:,} clock edges, {self._loop.longest_gap:,} in a row; {_TOO_SLOW}"

    def _command(self, mode: Mode) -> None:
        if mode != Mode.IDLE or self._running:
            super()._command(mode)
        elif self._lab is not None:
            self.close()
            Tasks(self._card, self._station.layout(self.fit(self._lab))).rest()
            self._worker = self._guard = None

    def _until(self, done: Callable[[], bool], expected: float, between: Callable[[], None] | None = None) -> None:
        super()._until(lambda: done() or not self._running, expected, between)
        if not self._running:
            raise DeviceError(self.status().fault or f"{self._card} is closed; load tables to start it again")

    def _load(self, tables: GainTables, running: bool) -> None:
        if running:
            control = self._loaded().control
            if self._lab is None or tables.lab.drives != self._lab.drives:
                raise InputError("[drives] cannot change while the loop runs; stop it, then load these tables")
            played = self._played(tables.lab, self._drives.shape[1])
            if any(used and not place for used, place in zip(played.used, self._loop.drives, strict=True)):
                raise InputError("a drive cannot be added while the loop runs; stop it, then load these tables")
            self._until(lambda: not (control[guarded.REQUEST] or control[guarded.SWAPPING]), self._period)
            self._drives[1 - control[guarded.BANK]] = np.where(played.used, played.table, self._loop.parked)
        super()._load(tables, running)

    def _install(self, guard: Guard, tables: GainTables) -> None:
        lab, h = tables.lab, tables.sample_time
        fitted, played = self._station.fit(lab), self._played(lab, _DRIVE_ROWS * guarded.most_bins(guard))
        state, drives = new_record(loop.LOOP), np.array([played.table, played.table])
        state.padding, state.reach, state.bias = fitted.padding, fitted.output_range, tables.signals.bias
        state.drives, state.parked = (1 + np.cumsum(played.used)) * played.used, played.parked
        state.allowed, state.patience = self._missed_limit, patience(lab, h)
        state.held = state.written = tables.signals.safe - tables.signals.bias
        guard.history.reshape(-1, 2)[:] = state.held
        layout = self._station.layout(lab)
        state.reset_every, tasks = int(layout.watchdog / h / 4), Tasks(self._card, layout)

        tasks.port.stop = 1  # compile before any clock runs
        _run(tasks, state, guard, drives)
        tasks.port.stop = 0
        self.close()
        self._lab, self._sample_time, self._loop, self._drives = lab, h, state, drives
        clock, core = self._station.clock, self._station.core
        self._worker = Worker(tasks, lambda: _run(tasks, state, guard, drives), clock, core, forces=2)
        self._worker.start()
        self._until(lambda: state.turns > WARM_UP, (WARM_UP + 1) * h)

    def _played(self, lab: Lab, rows: int) -> Drives:
        """By the phase at the end of the sample just read; a row serves the phases up to the next."""
        lead = self.latency(lab) + lab.loop.sample_time / 2 + lab.drives.delay
        table = (played := drives_of(lab, 2 * rows, lead)).table
        return played._replace(table=table[1::2])


def open_nidaq(
    lab: Lab, card: str | None = None, *, core: int | None = -1, missed_limit: float = MISSED_LIMIT
) -> NiDaq:
    """The NI card of this name, such as "Dev1", or the only one. Nothing is driven until tables are loaded.

    The loop lives in this process, so the card cannot cool without it. `close`, and the end of the process by any
    signal that can be caught, park the drives and leave each output at its safe level.

    Args:
        lab: whose safe levels `release` takes when no loop runs, as after a process was killed.
        core: the processor core to ask for, at real-time priority; -1 is the last, and None asks for nothing.
        missed_limit: the share of clock edges that may be missed, beyond a trap period's worth, before it trips.
    """
    if not isinstance(lab, Lab):
        raise InputError(f"expected a lab, not {type(lab).__name__}; use open_nidaq(load_lab(...), card)")
    return NiDaq(Station(open_card(card), core), lab, missed_limit)


def _run(tasks: Tasks, state: Any, guard: Guard, drives: Array) -> None:
    """A watchdog that expired has taken the enable line low, but cooling can go on."""
    like = tuple(guard.estimate.tolist())
    while (code := loop.run(tasks.port, state, guard, drives, like)) in WATCHDOG_EXPIRED:
        if guard.control[guarded.MODE] == Mode.ENTANGLING:
            guard.control[[guarded.FAULT, guarded.MODE]] = loop.MISSED_EDGES, Mode.COOLING
        state.enabled = -1  # unknown, so that the loop writes it again
        tasks.rearm_watchdog()
    if code == loop.NO_COUNT:
        raise DeviceError("the card's counter ctr0 does not follow its sample clock; try a self-test in NI MAX")
    if code:
        tasks.check(code)
