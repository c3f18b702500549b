"""How often `certify` is wrong: false claims on separable states, and the coverage of its bounds.

    python benchmarks/certify.py [SHARE]

SHARE scales the number of runs; 1 takes several minutes. Most runs are 0.25 s at 494 ns, whose interval is a little
wider than that of 1 s at 64 ns. The truth is the exact steady state of the simulated plant under the gains that ran.
"""

import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.optimize import brentq

from levitangle.analysis import Certificate, certify
from levitangle.controller import GainTables, Lab, design, load_lab
from levitangle.controller.entanglement import Entanglement
from levitangle.controller.mismatch import plant_lab, steady_state
from levitangle.controller.model import Model
from levitangle.sim import simulate

DURATION, SHORT = 0.25, 0.04  # s
BOUNDARY = -0.002  # the true peak E_N of a separable run
REPULSIVE = {"coupling.g0": "-0.2 Omega0", "coupling.frequency": "0.7 Omega0", "regulator.theta": "0 deg"}
UNEQUAL = {
    "particles.mass": ["1.115 fg", "1.5 fg"],
    "particles.frequency": ["29.4 kHz", "27 kHz"],
    "detectors.gain": ["-50 mV/nm", "30 mV/nm"],
    "actuators.gain": ["10 aN/V", "-14 aN/V"],
    "coupling.frequency": "resonance",
}
PUMPED = {"trap_modulation.amplitude": "0.03 Omega0", "trap_modulation.phase": "40 deg"}
Change = Callable[[float], dict[str, object]]


def hotter(x: float) -> dict[str, object]:
    return {"particles.thermal_rate": f"{0.0025 + 0.2 * x} Omega0"}


def less_efficient(x: float) -> dict[str, object]:
    return {"detectors.efficiency": 0.5 - 0.45 * x}


def detuned(sign: int) -> Change:
    return lambda x: {"particles.frequency": f"{29.4 * (1 + sign * 0.05 * x)} kHz"}


def weaker_drive(x: float) -> dict[str, object]:
    return {"coupling.g1": f"{0.03 * (1 - x)} Omega0"}


def larger(lab: Lab) -> Change:
    """Every length, with the rates and gains to match, so that no sample changes."""

    def change(x: float) -> dict[str, object]:
        a, rates = 1 + 0.2 * x, ("backaction_rate", "thermal_rate")
        plant: dict[str, object] = {f"particles.{key}": f"{getattr(lab.particles, key)[0] * a**2} 1/s" for key in rates}
        gains = {"detectors.gain": f"{50 / a} mV/nm", "actuators.gain": f"{10 * a} aN/V"}
        return plant | gains | {"detectors.efficiency": 0.5 / a**4}

    return change


def designed(changes: dict[str, object]) -> GainTables:
    return design(load_lab("best-attractive", {"loop.sample_time": "493.6 ns", "actuators.gain": "10 aN/V"} | changes))


def truth(tables: GainTables, plant: dict[str, object]) -> Entanglement | None:
    return steady_state(Model(plant_lab(tables.lab, plant)), tables.periodic).unconditional


def heated_to(peak: float, changes: dict[str, object] | None = None) -> GainTables:
    """A lab that is right, and hot enough to have this peak E_N."""
    x = brentq(lambda x: designed(hotter(x)).predicted.unconditional.peak - peak, 0, 0.4, xtol=3e-4)
    return designed(hotter(x) | (changes or {}))


def at_the_boundary(tables: GainTables, change: Change) -> dict[str, object]:
    def above(x: float) -> float:
        state = truth(tables, change(x))
        return (state.peak if state else -1) - BOUNDARY

    return change(brentq(above, 0, 1, xtol=1e-4))


def runs(tables: GainTables, plant: dict[str, object], seeds: range, duration: float) -> list[Certificate]:
    with tempfile.TemporaryDirectory() as folder:
        record, found = Path(folder) / "record.h5", []
        for seed in seeds:
            simulate(tables, duration, seed=seed, plant=plant, record=record)
            found.append(certify(record))
    return found


def main(share: float) -> None:
    best, warm, barely, edge = designed({}), heated_to(0.15), heated_to(0.003), heated_to(BOUNDARY)
    vague = heated_to(0.06, {"detectors.gain_uncertainty": "3 %"})
    cases = [
        ("right", best, None, 40),
        ("right, separable", edge, None, 30),
        ("hotter", best, hotter, 20),
        ("hotter, short record", best, hotter, 20),
        ("hotter, repulsive pair", designed(REPULSIVE), hotter, 15),
        ("hotter, unequal pair with negative gains", designed(UNEQUAL), hotter, 15),
        ("hotter, trap modulated", designed(PUMPED), hotter, 10),
        ("less efficient", best, less_efficient, 10),
        ("less efficient", barely, less_efficient, 15),
        ("detuned upward", warm, detuned(1), 15),
        ("detuned downward", best, detuned(-1), 10),
        ("weaker modulation", warm, weaker_drive, 25),
        ("length scale 3% off, as stated", vague, larger(vague.lab), 15),
    ]
    print(
        "plant | lab file's peak | true peak | runs | entangled | not shown | rejected | bias | scatter | stated error"
    )
    separable, misses, first = Counter(), Counter(), 0
    for name, tables, change, count in cases:
        plant = at_the_boundary(tables, change) if change else {}
        true, seeds = truth(tables, plant), range(first, first := first + max(2, round(share * count)))
        assert true is not None
        found = runs(tables, plant, seeds, SHORT if "short" in name else DURATION)
        verdicts, states = Counter(one.verdict for one in found), [one for one in found if one.mean]
        if change is None:
            misses["runs of a right model"] += len(found)
            misses["of those, rejected"] += verdicts["model rejected"]
        if true.peak < 0:
            separable += verdicts
        for state in states:
            misses["intervals"] += 1
            for key in ("mean", "peak"):
                misses[f"{key}: truth below the lower bound"] += getattr(true, key) < getattr(state, key).lower
                misses[f"{key}: truth above the upper bound"] += getattr(true, key) > getattr(state, key).upper
        off = [state.peak.value - true.peak for state in states]
        row = [name, f"{tables.predicted.unconditional.peak:+.3f}", f"{true.peak:+.3f}", len(seeds)]
        row += [verdicts[key] for key in ("entangled", "not shown", "model rejected")]
        if states:
            row += [f"{np.mean(off):+.3f}", f"{np.std(off):.3f}", f"{np.mean([s.peak.error for s in states]):.3f}"]
        print(*row, sep=" | ", flush=True)
    print(f"separable runs called entangled: {separable['entangled']} of {separable.total()}")
    print(*(f"{key}: {count}" for key, count in misses.items()), sep="\n")
    print(f"{time.process_time():.0f} s of CPU")


if __name__ == "__main__":
    main(float(sys.argv[1]) if len(sys.argv) > 1 else 1.0)
