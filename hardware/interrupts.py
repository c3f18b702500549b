"""Ctrl-C and SIGTERM as exceptions that never land in the middle of a transfer."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK")  # those of them that the system has


class _Deferral(threading.local):
    """Shared by every `Interrupts`, so that they may nest. Handlers run in the main thread, and see its copy."""

    holds = 0
    pending = False


_deferral = _Deferral()


class Interrupts:
    """Between `catch` and `restore`, each signal that would end the program raises `KeyboardInterrupt`.

    Signals reach only the main thread, so in another this does nothing. A signal that the program ignores, or
    handles itself, is left alone.
    """

    def __init__(self) -> None:
        self._previous: dict[int, Any] = {}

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
        _deferral.holds += 1
        try:
            yield
        finally:
            _deferral.holds -= 1
            if _deferral.pending and not _deferral.holds:
                _deferral.pending = False
                raise KeyboardInterrupt

    def _arrive(self, *_: object) -> None:
        if not _deferral.holds:
            raise KeyboardInterrupt
        _deferral.pending = True
