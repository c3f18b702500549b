"""The controller's step against a plain NumPy loop and against the same law in C."""

import ctypes
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from plain import PlainController
from timing import best_times, machine, verdict

from levitangle.controller import Controller, GainTables, design, load_lab
from levitangle.controller.loop import law_of

SAMPLES, SLOW_SAMPLES = 100_000, 300


def in_c(tables: GainTables, folder: Path, flags: str) -> Callable[[NDArray], NDArray]:
    library, source = folder / f"step{len(flags)}.so", Path(__file__).with_suffix(".c")
    options = [*flags.split(), f"-DSTATES={len(tables.states)}", "-shared", "-fPIC"]
    subprocess.run(["cc", *options, str(source), "-o", str(library), "-lm"], check=True)
    function, (rows, levels, counters, history, kept) = ctypes.CDLL(str(library)).run, law_of(tables)

    def run(samples: NDArray) -> NDArray:
        out = np.empty_like(samples)
        arguments = rows, *rows.shape, levels, counters, history, len(history) // 2, kept, samples, out, len(samples)
        function(*(ctypes.c_int64(x) if isinstance(x, int) else ctypes.c_void_p(x.ctypes.data) for x in arguments))
        return out

    return run


def main() -> bool:
    if shutil.which("cc") is None:
        sys.exit("This benchmark needs a C compiler called cc.")
    tables = design(load_lab("paper-attractive"))
    samples = np.random.default_rng(0).normal(0, 0.033, (SAMPLES, 2))
    ours, plain, single = Controller(tables), PlainController(tables), Controller(tables)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        generic, native = (in_c(tables, Path(folder), flags) for flags in ("-O3", "-O3 -march=native"))
        jobs = {
            "Controller.run": lambda: ours.run(samples),
            "C, -O3": lambda: generic(samples),
            "C, -O3 -march=native": lambda: native(samples),
            "NumPy": lambda: np.array([plain.step(row) for row in samples[:SLOW_SAMPLES]]),
            "Controller.step, from Python": lambda: np.array([single.step(row) for row in samples[:SLOW_SAMPLES]]),
        }
        first = [job() for job in jobs.values()]
        for outputs in first:
            np.testing.assert_allclose(outputs, first[0][: len(outputs)], atol=1.01 * tables.signals.output_step)
        times = [time / len(outputs) for time, outputs in zip(best_times(100, *jobs.values()), first, strict=True)]
    print(machine())
    for name, time in zip(jobs, times, strict=True):
        print(f"{name}: {time * 1e9:,.1f} ns a step")
    return all([
        verdict("NumPy / ours", times[3] / times[0], 300),
        verdict("ours / the faster C", times[0] / min(times[1:3]), 1.25, at_most=True),
    ])  # fmt: skip


if __name__ == "__main__":
    sys.exit(not main())
