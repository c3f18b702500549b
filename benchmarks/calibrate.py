"""`levitangle calibrate` on long recordings: its time and its memory, and how they grow.

Each size runs the whole command in a process of its own. With `--coverage N`, this instead fits N random recordings
and compares the errors that the fit states with those that it makes.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from timing import machine, verdict

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.recordings import synthetic, trace_of

RATE = 2.5e6
MODES = [(61.8e3, 1000, (16e-3, 2e-3)), (149.8e3, 750, (8e-3, 0)), (166e3, 1000, (1e-3, 5e-3))]
CHILD = """
import pathlib, sys, time
from levitangle.cli import main
status, process = main(sys.argv[1:]), pathlib.Path("/proc/self/status")
print(time.process_time(), process.read_text().partition("VmHWM:")[2].split()[0] if process.exists() else "nan")
sys.exit(status)
"""


def calibrate(file: Path) -> tuple[float, float, float]:
    """Wall seconds, CPU seconds, and the peak of resident bytes, which only Linux gives."""
    command = [sys.executable, "-c", CHILD, "calibrate", file.name, "--rate", str(RATE), "--json"]
    start = time.perf_counter()
    report, usage = subprocess.run(command, cwd=file.parent, capture_output=True, check=True).stdout.splitlines()
    found = [mode["frequency_hz"] for mode in json.loads(report)["modes"]]
    np.testing.assert_allclose(found, [mode[0] for mode in MODES], rtol=1e-3)
    cpu, memory = map(float, usage.split())
    return time.perf_counter() - start, cpu, 1024 * memory


def speed(csv: bool) -> bool:
    print(f"Two channels, {machine()}")
    volts, results = synthetic(0, 10**7, RATE, MODES, 4e-5, [(302e3, 1e-3)], channels=2), []
    with tempfile.TemporaryDirectory() as folder:
        for samples in (2_500_000, 10**7):
            np.save(file := Path(folder, "trace.npy"), volts[:samples])
            wall, cpu, memory = calibrate(file)
            print(f"NPY, {samples:>10,} samples: {wall:5.1f} s, {cpu:5.1f} s of CPU, {memory / 1e6:4.0f} MB")
            results.append((wall, cpu, memory))
        if csv:
            np.savetxt(file := Path(folder, "trace.csv"), volts, "%.6f", ",", header="CH1 (V),CH2 (V)", comments="")
            wall, cpu, _ = calibrate(file)
            print(f"CSV, {len(volts):>10,} samples: {wall:5.1f} s, {cpu:5.1f} s of CPU")
    (_, few_cpu, few_memory), (_, cpu, memory) = results
    return all(
        [
            verdict("seconds for ten million samples", results[1][0], 60, at_most=True),
            verdict("CPU time for four times the samples", cpu / few_cpu, 4, at_most=True),
            verdict("memory for four times the samples", memory / few_memory, 4, at_most=True),
        ]
    )


def coverage(runs: int) -> bool:
    """One mode with Q from 4 to 1,000 at 10 to 10,000 times its floor, and a spur, on one or two channels."""
    from levitangle.analysis.modes import find_modes

    errors, miscounted = [], 0
    for seed in range(runs):
        random, channels = np.random.default_rng([seed, 1]), 1 + seed % 2
        frequency, height = random.uniform(5e4, 3e5), 10 ** random.uniform(1, 4)
        width = np.exp(random.uniform(np.log(300), np.log(frequency / 4)))
        rms = 1e-5 * np.sqrt(np.pi / 2 * height * width)
        mode, spur = (frequency, width, rms * np.array([1, -0.6][:channels])), (random.uniform(1e4, 4.9e5), 0.01)
        found = find_modes(trace_of(synthetic(seed, 50_000, 1e6, [mode], 1e-5, [spur], channels), 1e6)).modes
        if len(found) != 1:
            miscounted += 1
            continue
        off = found[0].frequency - frequency, found[0].linewidth - width, abs(found[0].rms[0]) - rms
        errors.append(np.divide(off, (found[0].frequency_error, found[0].linewidth_error, found[0].rms_error[0])))
    print(f"{miscounted} of {runs} recordings gave a wrong number of modes")
    names, spreads = ("frequency", "linewidth", "rms"), np.sqrt(np.mean(np.square(errors), axis=0))
    bound = round(1 + 3 / np.sqrt(2 * runs), 2)
    met = [verdict(f"{name}: rms error over stated", x, bound, True) for name, x in zip(names, spreads, strict=True)]
    return all(met)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--csv", action="store_true", help="also time a CSV file")
    parser.add_argument("--coverage", type=int, metavar="N")
    options = parser.parse_args()
    sys.exit(not (coverage(options.coverage) if options.coverage else speed(options.csv)))
