"""Applying one function to many items, on all the cores of this computer.

This process works too, and starts the others only once the work promises to outlast their start. They are fresh
interpreters that talk through pipes. Unlike those of `multiprocessing`, they never import the user's script, and
they end with this process even if it is killed.
"""

import os
import pickle
import queue
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from typing import IO, Any, Generic, TypeAlias, TypeVar

T = TypeVar("T")
R = TypeVar("R")
Work: TypeAlias = Callable[[Sequence[T]], list[R]]
"""From a portion of the items to their results."""

MOST_WORKERS = 256
_START_SECONDS = 2.0  # about what a worker takes to load its libraries
_QUICKEST_SECONDS = 4e-4  # for an item, until one has been timed
_SERVE = f"import gc, sys; gc.set_threshold(100_000); sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"


def cores() -> int:
    """How many this process may use."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def timed_map(function: Work[T, R], items: Sequence[T]) -> tuple[list[tuple[T, R]], float]:
    """Each item with its result, and the seconds that they took."""
    start = time.perf_counter()
    return list(zip(items, function(items), strict=True)), time.perf_counter() - start


class Portions(Generic[T]):
    """Hands out items in portions that take about `seconds`, whether one item takes a millisecond or a minute."""

    def __init__(self, items: Sequence[T], seconds: float) -> None:
        self._items, self._seconds = items, seconds
        self._next, self._size, self._pace = 0, 1, _QUICKEST_SECONDS
        self._lock = threading.Lock()

    def take(self) -> Sequence[T]:
        """Empty once all are handed out."""
        with self._lock:
            portion = self._items[self._next : self._next + self._size]
            self._next += len(portion)
        return portion

    def learn(self, count: int, seconds: float) -> None:
        self._pace = max(seconds / count, 1e-9)
        self._size = max(1, min(8 * count, int(self._seconds / self._pace)))

    @property
    def seconds_left(self) -> float:
        """For one worker, at the latest pace."""
        return (len(self._items) - self._next) * self._pace


def spread(
    function: Work[T, R], items: Sequence[T], workers: int | None = None
) -> Generator[list[tuple[T, R]], None, None]:
    """Lists of (item, result) as they finish, in any order. `function` must pickle. Close this to stop early."""
    portions = Portions(items, 0.1)
    inbox: queue.SimpleQueue[tuple[Sequence[T], list[tuple[T, R]] | None]] = queue.SimpleQueue()
    others: list[_Worker] = []
    left, spare = len(items), (workers or cores()) - 1
    try:
        while left:
            try:
                while len(others) < min(spare, int(portions.seconds_left / _START_SECONDS)):
                    others.append(_Worker(function, portions, inbox))
            except OSError:  # no more processes are to be had
                spare = len(others)
            portion, results = portions.take() if inbox.empty() else (), None
            while not portion:
                with suppress(queue.Empty):  # on Windows, an endless wait would not hear Ctrl-C
                    portion, results = inbox.get(timeout=0.2)
            if results is None:  # our own, or one that a worker failed at; a real error then shows here
                results, seconds = timed_map(function, portion)
                if left < len(items):  # the first item also loads the compiled code, so its pace says nothing
                    portions.learn(len(portion), seconds)
            left -= len(portion)
            yield results
    finally:
        for worker in others:
            worker.stop()


class _Worker:
    """Another process, and the thread that feeds it."""

    def __init__(self, function: Callable[..., Any], portions: Portions[Any], inbox: "queue.SimpleQueue[Any]") -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-c", _SERVE, *sys.path],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        )
        self._thread = threading.Thread(target=self._feed, args=(function, portions, inbox), daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._process.kill()
        self._thread.join()
        with suppress(OSError), self._process:  # leaving the block closes the pipes and reaps the process
            pass

    def _feed(self, function: Callable[..., Any], portions: Portions[Any], inbox: "queue.SimpleQueue[Any]") -> None:
        requests, replies, portion = self._process.stdin, self._process.stdout, ()
        assert requests is not None and replies is not None
        try:
            _send(function, requests)
            pickle.load(replies)  # it is ready; so nobody ever waits for a worker that is still starting
            while portion := portions.take():
                _send(portion, requests)
                results, seconds = pickle.load(replies)
                portions.learn(len(portion), seconds)
                inbox.put((portion, results))
        except Exception:
            if portion:
                inbox.put((portion, None))


def _send(message: Any, pipe: IO[bytes]) -> None:
    pickle.dump(message, pipe)
    pipe.flush()


def serve() -> None:
    """A worker's life: take a function, warm up, and answer portions until the pipe closes."""
    from ...controller import load_lab
    from ...controller.ideal import IdealLoop
    from ...controller.lab.document import DEFAULT_PRESET

    requests, replies = sys.stdin.buffer, sys.stdout.buffer
    sys.stdout = sys.stderr
    function = pickle.load(requests)
    IdealLoop(load_lab(DEFAULT_PRESET)).conditional()
    _send(None, replies)
    with suppress(EOFError):
        while True:
            _send(timed_map(function, pickle.load(requests)), replies)
