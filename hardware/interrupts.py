"""Ctrl-C and SIGTERM as exceptions that never land in the middle of a transfer."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")  # those of them that the system has


class Interrupts:
    """Between `catch` and `restore`, each signal that would end the program raises `KeyboardInterrupt`.

    Signals reach only the main thread, so in another this does nothing. A signal that the program ignores, or
    handles itself, is left alone.
    """

    def __init__(self) -> None:
        self._previous: dict[int, Any] = {}
        self._holds, self._pending = 0, False

    def catch(self) -> None:
        if threading.current_thread() is not threading.main_thread():
            return
        for number in (getattr(signal, name) for name in _NAMES if hasattr(signal, name)):
            if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                self._previous[number] = signal.signal(number, self._arrive)

    def restore(self) -> None:
        while self._previous:
            signal.signal(*self._previous.popitem())

    @contextmanager
    def held(self) -> Iterator[None]:
        """Put off any interrupt until the block has ended."""
        self._holds += 1
        try:
            yield
        finally:
            self._holds -= 1
            if self._pending and not self._holds:
                self._pending = False
                raise KeyboardInterrupt

    def _arrive(self, *_: object) -> None:
        if not self._holds:
            raise KeyboardInterrupt
        self._pending = True
