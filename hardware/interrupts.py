"""Ctrl-C and SIGTERM as exceptions that never land in the middle of a transfer."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK")  # those of them that the system has


class _Deferral(threading.local):
    """Handlers run in the main thread, and see its copy."""

    holds = 0
    pending = False


_deferral, _catchers, _previous = _Deferral(), set["Interrupts"](), dict[int, Any]()


class Interrupts:
    """Between `catch` and `restore`, each signal that would end the program raises `KeyboardInterrupt`.

    Several may overlap in any order: the signals go back with the last `restore`. They reach only the main thread, so
    in another `catch` does nothing. A signal that the program ignores, or handles itself, is left alone.
    """

    def catch(self) -> None:
        if not _in_main_thread():
            return
        _catchers.add(self)
        for number in (getattr(signal, name) for name in _NAMES if hasattr(signal, name)):
            if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                _previous[number] = signal.signal(number, _arrive)

    def restore(self) -> None:
        _catchers.discard(self)
        while _previous and not _catchers and _in_main_thread():
            number, handler = _previous.popitem()
            if signal.getsignal(number) is _arrive:
                signal.signal(number, handler)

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


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _arrive(*_: object) -> None:
    if not _deferral.holds:
        raise KeyboardInterrupt
    _deferral.pending = True
