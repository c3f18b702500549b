"""The whole `sweep` command on a 100 x 100 conditional map, against `solve_ivp`.

With --full, also a map of 100,000 points and the `paper` command.
"""

import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.append(str(Path(__file__).parents[1] / "tests"))

import numpy as np
from timing import best_times, machine, verdict

from support.plain_riccati import conditional_mean

ACCURACY = 1e-5
SAMPLES = 8


def command(folder: str, *arguments: str) -> dict:
    line = [sys.executable, "-m", "levitangle.cli", *arguments, "--json"]
    return json.loads(subprocess.run(line, cwd=folder, check=True, capture_output=True).stdout)


def conditional_map(folder: str, rows: int) -> dict:
    ranges = f"coupling.g1=0:0.1:{rows} Omega0", "coupling.frequency=1:3.5:100 Omega0"
    return command(folder, "sweep", "paper-attractive", "--only=conditional", *(f"--vary={text}" for text in ranges))


def plain(points: list[tuple[float, float]], method: str, rtol: float) -> np.ndarray:
    return np.array([conditional_mean(0.2, g1, frequency, rtol=rtol, method=method) for g1, frequency in points])


def main(full: bool) -> bool:
    print(f"{machine()}, {os.cpu_count()} cores")
    with tempfile.TemporaryDirectory() as folder:
        report = conditional_map(folder, 100)
        rows, columns = np.random.default_rng(0).integers(100, size=(2, SAMPLES))
        rows[0], columns[0] = 99, 69  # the most squeezed state of the map
        g1, frequency = (np.array(axis["values"]) for axis in report["axes"])
        points = list(zip(g1[rows], frequency[columns], strict=True))
        exact = plain(points, "DOP853", 1e-10)
        error = np.abs(np.array(report["conditional"]["mean"])[rows, columns] - exact).max()

        # solve_ivp, with its default method, gets the loosest tolerance at which it is accurate enough.
        rtol = next(r for r in (1e-6, 1e-7, 1e-8, 1e-9) if np.abs(plain(points, "RK45", r) - exact).max() <= ACCURACY)
        jobs = partial(plain, points, "RK45", rtol), *(partial(conditional_map, folder, n) for n in (10, 100))
        baseline, small, whole = best_times(3 if full else 1, *jobs)
        print(f"solve_ivp at rtol = {rtol:g}: {baseline / SAMPLES:.3f} s a point")
        print(f"sweep: {small:.1f} s for 1,000 points, {whole:.1f} s for 10,000")
        print(f"largest error at {SAMPLES} points: {error:.1e}")
        met = [
            verdict("error over 1e-5", error / ACCURACY, 1, at_most=True),
            verdict("speed over solve_ivp", baseline / SAMPLES / (whole / 10_000), 1000),
            verdict("time for 10,000 points over 1,000", whole / small, 10, at_most=True),
        ]
        if full:
            large, paper = best_times(1, partial(conditional_map, folder, 1000), partial(command, folder, "paper"))
            met.append(verdict("time for 100,000 points over 10,000", large / whole, 10, at_most=True))
            met.append(verdict("seconds for `paper`", paper, 300, at_most=True))
    return all(met)


if __name__ == "__main__":
    sys.exit(0 if main("--full" in sys.argv) else 1)
