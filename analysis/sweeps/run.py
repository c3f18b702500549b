"""Running a sweep."""

from collections.abc import Callable, Iterable
from contextlib import closing
from pathlib import Path
from typing import Literal

import numpy as np

from ...controller.errors import InputError
from ...controller.lab import document
from ...controller.lab.document import Overrides
from ...controller.lab.schema import Lab
from ...controller.storage import PathLike, refuse_to_overwrite
from .checkpoint import Checkpoint
from .cluster import spread_on_cluster
from .grid import Grid
from .point import Outcome, PointSolver
from .result import Map, Sweep, check_suffix
from .workers import MOST_WORKERS, spread


def sweep(
    lab: Lab | PathLike,
    vary: Iterable[str],
    *,
    overrides: Overrides = (),
    only: Literal["conditional"] | None = None,
    out: PathLike | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[float], None] | None = None,
) -> Sweep:
    """Solve the ideal loop of a lab, a lab file or a preset, over one to three ranges "KEY=START:STOP:COUNT UNIT".

    With `out`, the result is saved there, and the same call resumes after an interruption. The work goes to at
    most `workers` processes, by default one a core, or to the Dask `scheduler`. `progress` gets the fraction done.

    >>> found = sweep("paper-attractive", ["detectors.efficiency=0.25:0.5:2"], only="conditional")
    >>> found.conditional.mean.round(3).tolist()
    [0.01, 0.223]
    """
    if only not in (None, "conditional"):
        raise InputError(f'only: must be "conditional" or None, not {only!r}')
    if workers is not None and not 1 <= workers <= MOST_WORKERS:
        raise InputError(f"--workers: must lie between 1 and {MOST_WORKERS}, not {workers}")
    name, text = (lab.name, lab.text) if isinstance(lab, Lab) else document.read(lab)
    if changes := document.settings(overrides):
        text = document.edited(text, changes)
    grid = Grid(text, vary)
    solver = PointSolver(grid, regulated=only is None)
    table = _Table(grid)
    checkpoint = None
    if out is not None:
        _check_output(lab, Path(out))
        checkpoint = Checkpoint(Path(out), solver)
        table.fill(checkpoint.open())

    todo = np.flatnonzero(~table.known).tolist()
    done = resumed = grid.size - len(todo)
    portions = spread(solver, todo, workers) if scheduler is None else spread_on_cluster(scheduler, solver, todo)
    try:
        with closing(portions):
            for finished in portions:
                table.fill(finished)
                done += len(finished)
                if checkpoint:
                    checkpoint.add(finished)
                if progress:
                    progress(done / grid.size)
    finally:
        if checkpoint and not done:
            checkpoint.remove()

    columns = table.values.reshape(-1, *grid.shape)
    unconditional, force = (Map(*columns[2:4]), columns[4]) if solver.regulated else (None, None)
    failures = dict(sorted(table.failures.items()))
    result = Sweep(grid.axes, Map(*columns[:2]), unconditional, failures, force, name, text, resumed)
    if out is not None and checkpoint:
        result.save(out)
        checkpoint.remove()
    return result


def _check_output(lab: Lab | PathLike, out: Path) -> None:
    """Refuse now what would otherwise fail only after all the work."""
    check_suffix(out)
    if out.is_dir():
        raise InputError(f"{out}: is a folder; give a file's name")
    if not isinstance(lab, Lab):
        refuse_to_overwrite(lab, out)


class _Table:
    """The outcomes so far: a row for each number of an `Outcome`, and a column for each point."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self.values = np.full((len(Outcome._fields) - 1, grid.size), np.nan)
        self.known = np.zeros(grid.size, bool)
        self.failures: dict[tuple[int, ...], str] = {}

    def fill(self, finished: Iterable[tuple[int, Outcome]]) -> None:
        for point, outcome in finished:
            self.values[:, point], self.known[point] = outcome[:-1], True
            if outcome.failure:
                self.failures[self._grid.indices(point)] = " ".join(outcome.failure.split())
