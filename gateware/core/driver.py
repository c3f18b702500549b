"""The host's side of the core's protocols, over any `Port`. Nothing here waits: the caller lets time pass."""

import zlib
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...controller.compiled import Array
from ...controller.errors import InputError, LevitangleError
from ...controller.interlock import Cause, Mode
from .. import moments
from ..register_map import LAYOUT
from ..registers import Port, View
from . import formats as f
from .formats import Table
from .quantiser import FixedTables, Scales, scales_of
from .registers import BURST_WINDOWS, CLEAR, CORE, FORCE, IDENTITY, RUNNING, TABLE_SHIFT, TABLE_WINDOWS, TICKET_BITS

COMMAND_STEPS = 3  # samples after which a command has been taken, and a stop or a return to cooling is complete
_LAST_TICKET = 2**TICKET_BITS - 1


class CoreStatus(NamedTuple):
    live: Table
    wanted: Table
    cause: Cause
    findings: Cause
    sealed: frozenset[Table]
    ready: bool
    locked: bool
    pending: bool  # the last command has not been taken yet
    refused: bool
    samples: int
    energy: float  # the mean of X1^2 + P1^2 + X2^2 + P2^2 of the estimate, over the last window
    power: tuple[float, float]  # the mean of each squared innovation over it, in squared ADC codes

    @property
    def mode(self) -> Mode:
        return Mode(min(self.live, Table.A))


class CoreMoments(NamedTuple):
    """The tables that were live, then the fields of the record's `Moments`."""

    tables: frozenset[Table]
    first_sample: int
    phase: Array
    count: Array  # pyright: ignore[reportIncompatibleMethodOverride]
    total: Array
    products: Array
    innovation_power: Array


class CoreBurst(NamedTuple):
    """The tables that were live, then the fields of the record's `Burst`."""

    tables: frozenset[Table]
    first_sample: int
    photocurrent: Array
    output: Array
    phase: Array


def checksum(words: NDArray[np.int32]) -> int:
    """What seals a table: the CRC-32 of its little-endian words."""
    return zlib.crc32(words.astype("<i4").tobytes())


class Driver:
    """Making one checks the core's identity, and writes nothing. It keeps no state but the core's own."""

    def __init__(self, port: Port) -> None:
        self.registers = View(port, CORE)
        found = self.registers.read("identity", "layout", "states")
        if found["identity"] != IDENTITY:
            raise LevitangleError("the FPGA does not hold levitangle's gateware; load the image of `gateware build`")
        if found["layout"] != LAYOUT:
            raise LevitangleError("the FPGA's image is from another version of levitangle; run `gateware build` again")
        self.build = f.Build(found["states"])

    def status(self) -> CoreStatus:
        r = self.registers.read("command", "limit_window", "state_scales", *list(CORE.registers)[: CORE.index("seal")])
        window = max(r["limit_window"], f.SHORTEST_WINDOW)
        per_power = window * 4**f.READING_POINT
        return CoreStatus(
            live=Table(r["live"]),
            wanted=Table(r["wanted"]),
            cause=Cause(r["cause"]),
            findings=Cause(r["findings"]),
            sealed=_tables(r["sealed"]),
            ready=bool(r["ready"]),
            locked=bool(r["locked"]),
            pending=r["command"] % 2**TICKET_BITS != r["ticket"],
            refused=bool(r["refused"]),
            samples=r["samples"],
            energy=r["energy"] * 2**f.NARROWING / 4 ** (r["state_scales"] & 0xFF) / window,
            power=(r["power_1"] / per_power, r["power_2"] / per_power),
        )

    def scales(self) -> Scales:
        """Those of the tables on the core, for `quantise`."""
        return scales_of(self.registers.read("coarse", "state_scales", "drive_span"), self.build)

    def load(self, fixed: FixedTables, label: int = 0) -> Table:
        """Load, read back and seal what the core's mode allows. Returns the bank that now holds the periodic table.

        Idle, that is everything. While cooling, it is the periodic table and the settings of the modulation and the
        interlocks. While entangling, it is the periodic table alone, into the spare bank.
        """
        if fixed.build != self.build:
            raise InputError(f"the tables are for {fixed.build.states} states, not {self.build.states}; quantise again")
        status = self.status()
        busy = {status.live, status.wanted}
        if status.pending or busy >= {Table.A, Table.B}:
            raise LevitangleError("the core has not finished its last command; let it, then load again")
        loop = {name: value for name, value in fixed.settings.items() if CORE.registers[name].guard == RUNNING}
        if busy == {Table.NONE}:
            self._set(fixed.settings | {"ignored": 0})
            self._load_table(Table.COOLING, fixed.cooling, label)
        elif changed := [name for name, value in self.registers.read(*loop).items() if value != loop[name]]:
            raise InputError(f"the new tables change {changed[0]}, which a running loop keeps; stop it, then load them")
        elif max(busy) == Table.COOLING:
            self._set({name: value for name, value in fixed.settings.items() if name not in loop})
        bank = Table.B if Table.A in busy else Table.A
        self._load_table(bank, fixed.periodic, label)
        return bank

    def label(self, table: Table) -> int:
        """The 64 bits that `load` was given. They mean nothing unless the table is sealed."""
        return self.registers[f"label_{TABLE_WINDOWS[table]}"]

    def read_table(self, table: Table) -> NDArray[np.int32]:
        return self.registers.read_window(TABLE_WINDOWS[table], self.build.table_words(table)).view(np.int32)

    def command(self, table: Table, *, clear: bool = False, force: bool = False) -> None:
        """Ask for `table` to be live. `clear` forgets the latched causes; `force` does not wait until it is cold."""
        taken = self.registers.read("ticket", "command")
        ticket = max(taken["command"] + 1 & _LAST_TICKET, 1)
        ticket = ticket % _LAST_TICKET + 1 if ticket == taken["ticket"] else ticket
        self.registers["command"] = ticket | table << TABLE_SHIFT | CLEAR * clear | FORCE * force

    def request_moments(self) -> None:
        """Freeze the sums at the next sample, and begin new ones."""
        self.registers["moments_request"] = (self.registers["moments_done"] + 1) % 2**TICKET_BITS

    def moments(self, fixed: FixedTables) -> CoreMoments | None:
        """The frozen sums, or None if they are not frozen yet."""
        r = self.registers.read("moments_request", "moments_done", "moments_tables", "moments_first")
        if r["moments_request"] != r["moments_done"]:
            return None
        terms = moments.unpack(self.registers.read_window("moments", len(f.MOMENT_TERMS) * moments.WORDS_PER_TERM))
        sums, narrow = np.zeros((moments.BINS, 7, 7)), 2**f.NARROWING
        for (i, j), term in zip(f.MOMENT_TERMS, terms, strict=True):
            sums[:, i, j] = term
        total = sums[:, :4, 6]
        # The second factor was rounded down, on average by half of the step that it kept.
        upper = np.triu(narrow * sums[:, :4, :4] + (narrow - 1) / 2 * total[:, :, None])
        unit, middle = fixed.units.state[0], (np.arange(moments.BINS) + 0.5) / moments.BINS - 0.5 / f.BINS
        return CoreMoments(
            tables=_tables(r["moments_tables"]),
            first_sample=r["moments_first"],
            phase=(middle + _phase_step(fixed)) % 1,  # an estimate stands for the end of its sample
            count=sums[:, 6, 6],
            total=total * unit,
            products=(upper + np.triu(upper, 1).mT) * unit**2,
            innovation_power=sums[:, [4, 5], [4, 5]] * fixed.units.reading**2,
        )

    def request_burst(self, probe: tuple[int, int] = (0, 0), period: float = 0, samples: int | None = None) -> None:
        """Begin a burst. From its second sample `probe`, in DAC codes, is added to the outputs, unless entangling.

        With a `period`, in samples, it is a square wave that starts positive. It lasts as long as the burst, or for
        `samples`, and then ends by itself.
        """
        if period and not period >= 2:
            raise InputError(f"a probe's period must be 2 samples or more, not {period}; lengthen it")
        r, last = self.registers, self.registers.read("burst_request", "burst_done")
        r["probe_samples"] = self.build.burst_samples - 1 if samples is None else samples
        r["probe_1"], r["probe_2"], r["probe_rate"] = *probe, -int(-(2**32) // period) if period else 0
        r["burst_request"] = min({1, 2, 3} - set(last.values()))

    def burst(self, fixed: FixedTables, samples: int | None = None) -> CoreBurst | None:
        """The burst, or its first `samples`; None until the buffer is full."""
        r = self.registers.read("burst_request", "burst_done", "burst_tables", "burst_first", "burst_phase")
        if r["burst_request"] != r["burst_done"]:
            return None
        count, tables = min(samples or self.build.burst_samples, self.build.burst_samples), _tables(r["burst_tables"])
        *channels, bins = (self.registers.read_window(name, count).view(np.int32) for name in BURST_WINDOWS)
        words, spare = np.stack(channels, axis=1), 32 - f.READING_BITS
        # A free-running phase is known exactly. One that followed a reference is known to the nearest bin.
        phase = (r["burst_phase"] + 0.5) / 2**32 + _phase_step(fixed) * np.arange(count)
        if np.abs((phase * f.BINS - bins - 0.5 + f.BINS / 2) % f.BINS - f.BINS / 2).max() > 0.501:
            phase = (bins + 0.5) / f.BINS
        return CoreBurst(
            tables=tables,
            first_sample=r["burst_first"],
            photocurrent=(words << spare >> spare) * fixed.units.reading,
            output=(words >> f.READING_BITS) * fixed.units.output + fixed.wiring.output_offset,
            phase=np.asarray(phase - 0.5 / f.BINS, float) % 1,
        )

    def _set(self, settings: dict[str, int]) -> None:
        for name, value in settings.items():
            self.registers[name] = value
        if self.registers.read(*settings) != settings:
            raise LevitangleError("the core did not take its settings; let its last command finish, then load again")

    def _load_table(self, table: Table, words: NDArray[np.int32], label: int) -> None:
        name = TABLE_WINDOWS[table]
        self.registers.write_window(name, words)
        if not np.array_equal(self.read_table(table), words):
            raise LevitangleError(f"table {name} reads back wrongly, so it was not sealed; check the link, and reload")
        self.registers[f"label_{name}"] = label
        self.registers["seal"] = checksum(words)
        found = self.registers.read("sealed", f"checksum_{name}")
        if table not in _tables(found["sealed"]) or found[f"checksum_{name}"] != checksum(words):
            raise LevitangleError(f"the core did not seal table {name}; check that no other host writes, and reload")


def _tables(mask: int) -> frozenset[Table]:
    return frozenset(table for table in Table if mask >> table & 1)


def _phase_step(fixed: FixedTables) -> float:
    """Periods in a sample."""
    rate = sum(int(word) << f.RATE_WORD_BITS * k for k, word in enumerate(fixed.periodic[-f.RATE_WORDS :]))
    return rate * fixed.settings["step_clocks"] / 2**f.PHASE_BITS
