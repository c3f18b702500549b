"""How time passes between two looks at a device."""

import time

from ..supervisor import Supervisor

_LOOK = 0.01  # s of wall time
_MOST_OWED = 0.25  # s of rest; what other threads spend must not halt the simulation


class Pace:
    """A real device runs by itself."""

    def __init__(self) -> None:
        self._due = 0.0

    def rest(self) -> float:
        """The seconds until the next look."""
        return self._due - time.monotonic()

    def advance(self, supervisor: Supervisor, running: bool) -> None:
        self._due = time.monotonic() + _LOOK


class VirtualPace(Pace):
    """A simulated device gets short slices: never ahead of the wall clock, and within `share` of a core."""

    def __init__(self, share: float) -> None:
        super().__init__()
        self._share, self._slice = share, 1e-4
        self._marks: tuple[float, float, float] | None = None

    def advance(self, supervisor: Supervisor, running: bool) -> None:
        began = time.monotonic()
        if running:  # with the loop open, the bursts are enough
            supervisor.wait(self._slice)
            taken = max(time.monotonic() - began, _LOOK / 2)
            self._slice = min(max(self._slice * _LOOK / taken, 1e-5), 2 * _LOOK)
        marks = time.monotonic(), supervisor.now(), time.process_time()
        wall, simulated, spent = self._marks or marks
        within_share = min(max(wall, self._due) + (marks[2] - spent) / self._share, marks[0] + _MOST_OWED)
        in_time = max(wall - _LOOK, self._due) + marks[1] - simulated
        self._due, self._marks = (
            max(within_share if self._share < 1 else 0, in_time, 0 if running else began + 0.05),
            marks,
        )
