"""A bench as the live server sees it."""

from collections.abc import Sequence

from ..controller.errors import InputError
from ..controller.tables import GainTables
from .bench import Bench, Fault
from .hil import setup_for


class BenchEmulation:
    """The plant is that of the loaded lab, with the keys in `plant` changed. A fault outlasts a new pair."""

    def __init__(self, bench: Bench, plant: Sequence[str] = ()) -> None:
        self._bench, self._plant = bench, plant
        self._tables: GainTables | None = None
        self._faults: set[tuple[Fault, int]] = set()

    def restart(self, tables: GainTables) -> None:
        if tables is not self._tables:
            self._bench.load(setup_for(tables.lab, self._plant), tables)
            self._tables = tables
        self._bench.start(tables.cooling.orbit[0])
        for fault in self._faults:
            self._bench.inject(*fault)

    def inject(self, fault: str, channel: int) -> None:
        known = {one.value.replace(" ", "-"): one for one in sorted(self._bench.faults)}
        if fault == "none":
            self._bench.clear()
            self._faults.clear()
        elif fault in known:
            self._bench.inject(known[fault], channel)
            self._faults.add((known[fault], channel))
        else:
            raise InputError(f"{fault}: these particles have no such fault; use {', '.join(known)} or none")
