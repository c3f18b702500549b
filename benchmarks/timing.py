"""Timing and reporting for the benchmarks."""

import platform
import time
from collections.abc import Callable


def best_times(rounds: int, *jobs: Callable[[], object]) -> list[float]:
    """Each job's shortest wall time in seconds. The jobs take turns, so that a busy spell hits them alike."""
    best = [float("inf")] * len(jobs)
    for _ in range(rounds):
        for k, job in enumerate(jobs):
            start = time.perf_counter()
            job()
            best[k] = min(best[k], time.perf_counter() - start)
    return best


def machine() -> str:
    return f"{platform.machine()} {platform.system()}, Python {platform.python_version()}"


def verdict(name: str, ratio: float, target: float, at_most: bool = False) -> bool:
    """Print a ratio beside its target, and return whether it is met."""
    met = ratio <= target if at_most else ratio >= target
    print(
        f"{name}: {ratio:,.2f} (target {'at most' if at_most else 'at least'} {target:,g}) {'ok' if met else 'MISSED'}"
    )
    return met
