"""The core's twin: the same registers and the same bits as the gateware, a sample at a time."""

import zlib
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from ...controller.compiled import kernel
from ...controller.errors import InputError
from ..moments import BINS as MOMENT_BINS
from ..register_map import LAYOUT
from ..registers import REGION_BYTES, Port, RegisterValues, Words
from . import formats as f
from .formats import Build, Table
from .registers import BURST_WINDOWS, CORE, MODULATING, RUNNING, SEAL, TABLE_WINDOWS, TICKET_BITS
from .twin_oscillator import is_locked
from .twin_state import COLUMNS, Integers, M, R, TwinState, step_clocks, wrap
from .twin_step import at_rail, step

_TABLES = {name: table for table, name in TABLE_WINDOWS.items()}


class SimulatedCore(Port, Protocol):
    """A core behind whose registers time passes only in `run` and `run_words`.

    Both return a row for each sample, with the columns named in `twin_state`. See `twin_step.step` for `edges`.
    """

    build: Build

    @property
    def step_clocks(self) -> int: ...

    def run(self, sums: ArrayLike, edges: ArrayLike | None = None) -> Integers:
        """Samples as the sums of their ADC words, shape (n, 2); the words are as equal as can be."""
        ...

    def run_words(self, words: ArrayLike, edges: ArrayLike | None = None) -> Integers:
        """Samples as their ADC words, shape (n, step_clocks, 2)."""
        ...


class Twin(SimulatedCore):
    """Kernels may also step it themselves, with `twin_step.step(twin.state, ...)`."""

    def __init__(self, states: int = 4, build: int = 0) -> None:
        self.build, self._values = Build(states), RegisterValues(CORE)
        self.state = TwinState(
            registers=self._values.values,
            memory=np.zeros(len(M), np.int64),
            tables=np.zeros((len(Table), f.BINS, self.build.drive + 1), np.int32),
            rates=np.zeros(len(Table), np.int64),
            totals=np.zeros(states, np.int64),
            operands=np.zeros(f.LANES * (self.build.state_slots + 2), np.int64),
            history=np.zeros((f.HISTORY, 2), np.int64),
            policy=np.zeros(3, np.int64),
            moments=np.zeros((2, MOMENT_BINS, len(f.MOMENT_TERMS)), np.int64),
            burst=np.zeros((self.build.burst_samples, len(BURST_WINDOWS)), np.int64),
            seen=np.zeros(COLUMNS, np.int64),
        )
        self.state.registers[[R.layout, R.build, R.states]] = LAYOUT, build, states
        memory = self.state.memory
        memory[[M.least_step, M.latency, M.tuned]] = self.build.step_clocks, self.build.latency_clocks, Table.A
        memory[[M.phase, M.phase_before, M.phase_before_that]] = f.PHASE_ORIGIN
        memory[M.sample_phase] = f.PHASE_ORIGIN >> f.PHASE_BITS - 32
        self._loading, self._filled, self._checksum = Table.NONE, 0, 0

    @property
    def step_clocks(self) -> int:
        return int(_python(step_clocks)(self.state))

    def run(self, sums: ArrayLike, edges: ArrayLike | None = None) -> Integers:
        sums, edges = checked_samples(sums, edges, self.step_clocks)
        return self._run(sums, np.zeros(len(sums), np.bool_), edges)

    def run_words(self, words: ArrayLike, edges: ArrayLike | None = None) -> Integers:
        words = checked_words(words, self.step_clocks)
        sums, edges = checked_samples(words.sum(axis=1), edges, self.step_clocks)
        return self._run(sums, np.isin(words, (f.LOWEST_CODE, f.HIGHEST_CODE)).any(axis=(1, 2)), edges)

    def _run(self, sums: Integers, over_range: ArrayLike, edges: Integers) -> Integers:
        rows = np.empty((len(sums), COLUMNS), np.int64)
        _run(self.state, sums, np.asarray(over_range), edges, rows)
        return rows

    def read(self, address: int, count: int) -> Words:
        first, words = address % REGION_BYTES // 4, np.zeros(count, np.uint32)
        self.state.registers[R.locked] = _python(is_locked)(self.state)
        for k in range(min(count, CORE.end // 4 - first)):
            words[k] = self._values.read(4 * (first + k))
        for name, index, part in _overlaps(first, count):
            held = self._window(name)[index:][: part.stop - part.start]
            words[part][: len(held)] = held.astype(np.uint32)
        return words

    def write(self, address: int, words: Words) -> None:
        first = address % REGION_BYTES // 4
        for k in range(min(len(words), CORE.end // 4 - first)):
            self._write_register(4 * (first + k), int(words[k]))
        for name, index, part in _overlaps(first, len(words)):
            if name in _TABLES:
                self._write_table(_TABLES[name], index, np.asarray(words[part], "<u4"))

    def _window(self, name: str) -> Integers:
        state = self.state
        if name == "moments":
            return np.ascontiguousarray(state.moments[state.memory[M.moments_bank] ^ 1].T, "<i8").view("<u4").ravel()
        if name in BURST_WINDOWS:
            return state.burst[:, BURST_WINDOWS.index(name)]
        table = _TABLES[name]
        if table == Table.COOLING:
            return state.tables[table, 0, :-1].astype(np.int64)
        rate = state.rates[table] >> f.RATE_WORD_BITS * np.arange(f.RATE_WORDS) & (1 << f.RATE_WORD_BITS) - 1
        return np.concatenate([state.tables[table].T.ravel(), rate])

    def _protected(self) -> set[int]:
        """The tables that are live, wanted, in the pipeline, or the fallback of one; all, while a command waits."""
        r = self.state.registers
        if r[R.command] % 2**TICKET_BITS != r[R.ticket]:
            return set(TABLE_WINDOWS)
        used = {int(r[R.live]), int(r[R.wanted]), int(self.state.memory[M.finished])} - {Table.NONE}
        return used | {Table.COOLING} if used else used

    def _write_register(self, offset: int, word: int) -> None:
        register, r, protected = self._values.at(offset), self.state.registers, self._protected()
        guard = register.guard if register else ""
        if (guard == RUNNING and protected) or (guard == MODULATING and protected - {Table.COOLING}):
            return
        self._values.write(offset, word)
        if guard in (RUNNING, MODULATING):
            r[R.sealed] &= 0 if guard == RUNNING else 1 << Table.COOLING
            self._loading = Table.NONE
        elif guard == SEAL and word == self._checksum and self._whole():
            r[R.sealed] |= 1 << self._loading
            r[R.checksum_cooling + self._loading - Table.COOLING] = word

    def _whole(self) -> bool:
        return self._loading != Table.NONE and self._filled == self.build.table_words(self._loading)

    def _write_table(self, table: Table, index: int, words: Words) -> None:
        """Word 0 opens a table. After that, only the next word in order is taken."""
        if index == 0 and table not in self._protected():
            self._loading, self._filled, self._checksum = table, 0, 0
            self.state.registers[R.sealed] &= ~(1 << table)
        if table != self._loading or index > self._filled:
            return
        words = words[self._filled - index : self.build.table_words(table) - index]
        held = self._window(TABLE_WINDOWS[table])
        held[self._filled :][: len(words)] = _python(wrap)(words.astype(np.int64), f.COEFFICIENT_BITS)
        self._filled, self._checksum = self._filled + len(words), zlib.crc32(words.tobytes(), self._checksum)
        if table == Table.COOLING:
            self.state.tables[table, 0, :-1] = held
        else:
            self.state.tables[table] = held[: -f.RATE_WORDS].reshape(-1, f.BINS).T
            rate = held[-f.RATE_WORDS :] & (1 << f.RATE_WORD_BITS) - 1
            self.state.rates[table] = (rate << f.RATE_WORD_BITS * np.arange(f.RATE_WORDS)).sum()


def checked_words(words: ArrayLike, clocks: int) -> Integers:
    words = np.asarray(words)
    shaped = words.dtype.kind == "i" and words.shape[1:] == (clocks, 2)
    if not shaped or ((words < f.LOWEST_CODE) | (words > f.HIGHEST_CODE)).any():
        raise InputError(f"ADC words must be 14-bit integers of shape (n, {clocks}, 2); round and clip them")
    return np.ascontiguousarray(words, np.int64)


def checked_samples(sums: ArrayLike, edges: ArrayLike | None, clocks: int) -> tuple[Integers, Integers]:
    sums = np.asarray(sums)
    shaped = sums.dtype.kind == "i" and sums.shape[1:] == (2,)
    if not shaped or ((sums < f.LOWEST_CODE * clocks) | (sums > f.HIGHEST_CODE * clocks)).any():
        raise InputError(f"samples must be sums of {clocks} 14-bit integers, of shape (n, 2); round and clip them")
    edges = np.full(len(sums), -1) if edges is None else np.asarray(edges)
    if edges.dtype.kind != "i" or edges.shape != (len(sums),) or (edges >= clocks).any():
        raise InputError(f"edges must be a clock below {clocks} for each sample; give -1 where there is none")
    return np.ascontiguousarray(sums, np.int64), np.ascontiguousarray(edges, np.int64)


def _overlaps(first: int, count: int) -> list[tuple[str, int, slice]]:
    """For each window that these words touch: its name, the first index in it, and which of the words."""
    found = []
    for name, window in CORE.windows.items():
        start, stop = max(first, window.offset // 4), min(first + count, window.offset // 4 + window.words)
        if start < stop:
            found.append((name, start - window.offset // 4, slice(start - first, stop - first)))
    return found


def _python(function: Any) -> Any:
    """A subroutine as plain Python."""
    return getattr(function, "py_func", function)


@kernel
def _run(core: TwinState, sums: Integers, over_range: Integers, edges: Integers, rows: Integers) -> None:
    clocks = step_clocks(core)
    for k in range(len(sums)):
        railed = over_range[k] or at_rail(sums[k, 0], clocks) or at_rail(sums[k, 1], clocks)
        step(core, sums[k, 0], sums[k, 1], railed, edges[k])
        for column in range(COLUMNS):
            rows[k, column] = core.seen[column]
