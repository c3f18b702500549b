"""`levitangle calibrate`: its time and memory on long recordings, and whether its error bars are honest.

    python benchmarks/calibrate.py [spectrum] [record] [csv] [spectrum-errors] [record-errors]

The first two are the default. Each timing is of the whole command, in a process of its own.
"""

import json
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
from certify import UNEQUAL, designed
from timing import machine, verdict

from levitangle.analysis import fit
from levitangle.analysis.fit.experiment import Experiment
from levitangle.analysis.fit.parameters import Family
from levitangle.analysis.modes import find_modes
from levitangle.controller import design, load_lab
from levitangle.controller.mismatch import plant_lab
from levitangle.hardware import Supervisor
from levitangle.sim import simulate
from levitangle.sim.device import SimulatedDevice
from levitangle.sim.parked_run import record_parked

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.recordings import synthetic, trace_of
from support.simulated import loaded_rig

RATE = 2.5e6
MODES = [(61.8e3, 1000, (16e-3, 2e-3)), (149.8e3, 750, (8e-3, 0)), (166e3, 1000, (1e-3, 5e-3))]
SIZES = 2_500_000, 10**7
CHILD = """
import pathlib, sys, time
from levitangle.cli import main
status, process = main(sys.argv[1:]), pathlib.Path("/proc/self/status")
print(time.process_time(), process.read_text().partition("VmHWM:")[2].split()[0] if process.exists() else "nan")
sys.exit(status)
"""


def timed(file: Path, samples: int, *options: str) -> tuple[dict, float, float]:
    """The report, seconds, and the peak of resident bytes, which only Linux gives."""
    command, start = [sys.executable, "-c", CHILD, "calibrate", file.name, *options, "--json"], time.perf_counter()
    report, usage = subprocess.run(command, cwd=file.parent, capture_output=True, check=True).stdout.splitlines()
    wall, (cpu, memory) = time.perf_counter() - start, map(float, usage.split())
    print(
        f"{file.name}, {samples:>10,} samples: {wall:5.1f} s, {cpu:5.1f} s of CPU, {memory / 1e3:4.0f} MB", flush=True
    )
    return json.loads(report), wall, 1024 * memory


def scales(few: tuple[dict, float, float], many: tuple[dict, float, float]) -> bool:
    met = [verdict("seconds for ten million samples", many[1], 60, at_most=True)]
    met.append(verdict("time for four times the samples", many[1] / few[1], 4, at_most=True))
    return all([*met, verdict("memory for four times the samples", many[2] / few[2], 4, at_most=True)])


def three_modes() -> np.ndarray:
    return synthetic(0, SIZES[1], RATE, MODES, 4e-5, [(302e3, 1e-3)], channels=2)


def timed_spectrum(file: Path, samples: int) -> tuple[dict, float, float]:
    found = timed(file, samples, "--rate", str(RATE))
    np.testing.assert_allclose([mode["frequency_hz"] for mode in found[0]["modes"]], [m[0] for m in MODES], rtol=1e-3)
    return found


def spectrum(folder: Path) -> bool:
    volts, results = three_modes(), []
    for samples in SIZES:
        np.save(folder / "trace.npy", volts[:samples])
        results.append(timed_spectrum(folder / "trace.npy", samples))
    return scales(*results)


def csv(folder: Path) -> bool:
    np.savetxt(folder / "trace.csv", three_modes(), "%.6f", ",", header="CH1 (V),CH2 (V)", comments="")
    return verdict("seconds for ten million rows", timed_spectrum(folder / "trace.csv", SIZES[1])[1], 60, True)


def record(folder: Path) -> bool:
    """At 4 us a record holds every sample. The plant's g1 is 7% off the lab file's."""
    tables, results = design(load_lab("best-attractive", {"loop.sample_time": "4 us", "loop.delay": "0 ns"})), []
    for samples in SIZES:
        simulate(tables, samples * 4e-6, plant={"coupling.g1": "0.032 Omega0"}, record=folder / "record.h5")
        results.append(timed(folder / "record.h5", samples))
        report = results[-1][0]
        g1 = next(one for one in report["parameters"] if one["name"] == "coupling.g1")
        off = (g1["value"] - 0.032 * tables.omega0) / g1["error"]
        print(f"  g1 is {off:+.1f} standard errors off; the innovations' p is {report['p_values'][0]:.2g}")
    return scales(*results)


def record_errors(folder: Path, runs: int = 24) -> bool:
    """Random plants round an unequal pair with negative gains, each from a probe, a run, or both."""
    tables, errors = designed(UNEQUAL), defaultdict(list)
    for seed in range(runs):
        random = np.random.default_rng([seed, 2])

        def off(values: list[float], share: float, unit: str, random: np.random.Generator = random) -> list[str]:
            return [f"{x * (1 + share * random.uniform(-1, 1))} {unit}" for x in values]

        plant = {
            "particles.frequency": off([29.4, 27], 0.015, "kHz"),
            "particles.backaction_rate": off([1.47, 1.47], 0.2, "kHz"),
            "coupling.g0": off([5.88], 0.05, "kHz")[0],
            "coupling.g1": off([0.882], 0.2, "kHz")[0],
            "coupling.phase": f"{random.uniform(-15, 15)} deg",
            "detectors.crosstalk": (np.eye(2) + random.uniform(-0.05, 0.05, (2, 2)) * (1 - np.eye(2))).tolist(),
            "actuators.gain": off([10, -14], 0.2, "aN/V"),
            "loop.delay": off([320], 0.2, "ns")[0],
        }
        kinds = [("probe",), ("run",), ("run", "probe")][seed % 3]
        if "run" in kinds:
            simulate(tables, 0.5, seed=seed, plant=plant, record=folder / "run")
        if "probe" in kinds:
            with Supervisor(loaded_rig(tables, plant, seed=seed, kind=SimulatedDevice).device) as supervisor:
                supervisor.load(tables)
                record_parked(supervisor, tables, "probe", 0.25, folder / "probe")
        experiments = [Experiment.of(folder / kind) for kind in kinds]
        found = fit.calibrate(experiments)
        true = {one.name: one.start for one in Family(plant_lab(tables.lab, plant), experiments).parameters}
        for one in found.estimates:
            if one.name in true and one.status != "not fixed by the data":
                errors[" and ".join(kinds)].append(z := (one.value - true[one.name]) / one.error)
                if abs(z) > 3:
                    print(f"  seed {seed}: {one.name} ({one.status}) is {z:+.1f} standard errors off")
        print(*(f"  seed {seed}: {warning}\n" for warning in found.warnings), sep="", end="", flush=True)
    spreads = {kinds: float(np.sqrt(np.mean(np.square(z)))) for kinds, z in errors.items()}
    met = [
        verdict(f"{name}: rms of {len(errors[name])} errors over stated", x, 1.3, True) for name, x in spreads.items()
    ]
    return all(met)


def spectrum_errors(folder: Path, runs: int = 100) -> bool:
    """One mode with Q from 4 to 1,000 at 10 to 10,000 times its floor, and a spur, on one or two channels."""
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
    jobs = {job.__name__.replace("_", "-"): job for job in (spectrum, record, csv, spectrum_errors, record_errors)}
    if set(sys.argv[1:]) - set(jobs):
        sys.exit(__doc__)
    print(machine())
    with tempfile.TemporaryDirectory() as name:
        met = [jobs[job](Path(name)) for job in sys.argv[1:] or ("spectrum", "record")]
    sys.exit(not all(met))
