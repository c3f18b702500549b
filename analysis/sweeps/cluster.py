"""Applying one function to many items, on a Dask cluster."""

from collections.abc import Generator, Sequence
from importlib import metadata
from typing import Any, TypeVar

from ...controller.errors import InputError, LevitangleError
from ...controller.extras import missing_extra
from .workers import Portions, Work, timed_map

T = TypeVar("T")
R = TypeVar("R")

CONNECT_SECONDS = 5.0
WORKER_SECONDS = 120.0  # to wait for a first worker, which a batch queue may still be starting


def spread_on_cluster(
    address: str, function: Work[T, R], items: Sequence[T]
) -> Generator[list[tuple[T, R]], None, None]:
    """As `workers.spread`, on the workers of the scheduler at `address`."""
    with _connect(address) as client:
        from distributed import as_completed

        portions, running = Portions(items, 1.0), as_completed(loop=client.loop)
        try:
            _check_workers(client, address)
            while True:
                room = 2 * max(1, sum(client.nthreads().values()))  # workers may come and go
                while running.count() < room and (portion := portions.take()):
                    running.add(client.submit(_Call(function, portion), pure=False))
                if running.is_empty():
                    return
                finished: Any = next(running)
                results, seconds = finished.result()
                portions.learn(len(results), seconds)
                yield results
        except LevitangleError:
            raise
        except Exception as error:  # Dask has no common base for a lost worker, scheduler or connection
            raise LevitangleError(
                f"the cluster at {address} failed ({type(error).__name__}: {str(error)[:120]}); "
                "mend it and repeat the command, which resumes"
            ) from None


class _Call:
    """One portion's work. Dask would search plain arguments, item by item, for keys of other tasks."""

    def __init__(self, function: Work[Any, Any], portion: Sequence[Any]) -> None:
        self._function, self._portion = function, portion

    def __call__(self) -> Any:
        return timed_map(self._function, self._portion)


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise missing_extra("--scheduler", "cluster") from None
    try:
        if not address.rpartition(":")[2].isdecimal() or int(address.rpartition(":")[2]) > 65535:
            raise ValueError
        return Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (ValueError, TypeError):
        raise InputError(f"--scheduler: {address[:80]!r} is not an address; write it like tcp://HOST:8786") from None
    except OSError:
        raise LevitangleError(
            f"no Dask scheduler answers at {address[:80]}; check the address, or start one with `dask scheduler`"
        ) from None


def _check_workers(client: Any, address: str) -> None:
    """Another version could give other numbers."""
    try:
        client.wait_for_workers(1, timeout=WORKER_SECONDS)
    except TimeoutError:
        raise LevitangleError(f"the scheduler has no workers; start some with `dask worker {address}`") from None
    ours = metadata.version("levitangle")
    if any(theirs != ours for theirs in client.run(metadata.version, "levitangle", on_error="return").values()):
        raise LevitangleError(f"a worker of the cluster lacks levitangle {ours}; install that version on all of them")
