"""Virtual time, shared by the host and the threads that run loops.

A loop in a thread of its own runs only while the host sleeps, and a card that follows the clock finishes its turn
before the next edge. So just one thread moves at a time, and a seeded run repeats exactly.
"""

import ctypes
import math
import threading
from collections.abc import Callable
from typing import Any

from .calls import TIMED_OUT, pass_time
from .memory import START_TIME

_NEVER = 1 << 62
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_ssize_t)


class VirtualClock:
    """`now` and `sleep` are the host's; the rest is the virtual driver's."""

    def __init__(self, state: Any) -> None:
        self._state, self._host, self._changed = state, threading.get_ident(), threading.Condition()
        self._paced = self._paused = self._followed = self._follower_waits = False
        self._callbacks = [_CALLBACK(function) for function in (self._pause, self._follow, self._hand_over)]
        state.pause, state.follow, self._hand_over_at = (ctypes.cast(f, ctypes.c_void_p).value for f in self._callbacks)
        state.horizon = _NEVER

    def now(self) -> float:
        return float(self._state.edge_time)

    def sleep(self, seconds: float) -> None:
        state, end = self._state, self.now() + seconds
        with self._changed:
            if self._paced:
                state.horizon = state.edge + max(0, math.ceil(seconds / state.period - 1e-9))
                try:
                    self._until(self._loop_rests)
                except KeyboardInterrupt:
                    state.horizon = state.edge if self._paced else _NEVER
                    self._until(self._loop_rests)
                    raise
                if self._paced:
                    return
        pass_time(state, max(0.0, end - self.now()))

    @property
    def ticks(self) -> bool:
        """Whether a sample clock runs."""
        return bool(self._state.leader)

    def call_on_each_edge(self, function: int, context: int) -> None:
        """Run a following card's turn as a C function, which is far quicker than waking a thread for it."""
        self._state.context, self._state.on_edge = context, function

    def started(self, card: int, period: float | None) -> None:
        """A card's inputs started, on their own clock of this period, or with None on another card's."""
        in_thread = threading.get_ident() != self._host
        with self._changed:
            if period is not None:
                state, self._paced = self._state, in_thread
                state.leader, state.period, state.horizon = card, period, state.edge if in_thread else _NEVER
                state.elapsed = START_TIME
            elif in_thread:
                self._followed = True
                self.call_on_each_edge(self._hand_over_at or 0, 0)

    def stopped(self, card: int) -> None:
        with self._changed:
            if card == (state := self._state).leader:
                state.leader, state.horizon, state.elapsed, self._paced = 0, _NEVER, 0.0, False
            elif self._followed:
                self._followed = False
                self.call_on_each_edge(0, 0)
            self._changed.notify_all()

    def _loop_rests(self) -> bool:
        return not self._paced or (self._paused and self._state.edge >= self._state.horizon)

    def _until(self, done: Callable[[], object]) -> None:
        """Call with the lock held. Short waits let Ctrl-C through on Windows."""
        self._changed.notify_all()
        while not self._changed.wait_for(done, 0.1):
            pass

    def _pause(self, _: int) -> int:
        with self._changed:
            self._paused = True
            self._until(lambda: self._state.edge < self._state.horizon)
            self._paused = False
        return 0

    def _follow(self, _: int) -> int:
        with self._changed:
            if not self._followed:
                return TIMED_OUT
            self._follower_waits = True
            self._changed.notify_all()
            while not self._changed.wait_for(lambda: not self._follower_waits, 0.5):
                if not self._state.leader:
                    self._follower_waits = False
                    return TIMED_OUT
        return 0

    def _hand_over(self, _: int) -> int:
        with self._changed:
            self._until(lambda: self._follower_waits or not self._followed)
            self._follower_waits = False
            self._until(lambda: self._follower_waits or not self._followed)
        return 0
