"""How often `certify` is wrong: false claims on separable states, and the coverage of its bounds.

    python benchmarks/certify.py [SHARE]

SHARE scales the number of runs; 1 takes about nine minutes. Each run is 0.25 s at 494 ns, whose interval is a little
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

from levitangle.analysis.certificate import Certificate, certify
from levitangle.controller import GainTables, design, load_lab
from levitangle.controller.entanglement import Entanglement
from levitangle.controller.mismatch import plant_lab, steady_state
from levitangle.controller.model import Model
from levitangle.sim import simulate

DURATION, BOUNDARY = 0.25, -0.002  # s; the true peak E_N of a separable run
Change = Callable[[float], dict[str, object]]


def hotter(x: float) -> dict[str, object]:
    return {"particles.thermal_rate": f"{0.0025 + 0.2 * x} Omega0"}


def less_efficient(x: float) -> dict[str, object]:
    return {"detectors.efficiency": 0.5 - 0.45 * x}


def detuned(sign: int) -> Change:
    return lambda x: {"particles.frequency": f"{29.4 * (1 + sign * 0.05 * x)} kHz"}


def weaker_drive(x: float) -> dict[str, object]:
    return {"coupling.g1": f"{0.03 * (1 - x)} Omega0"}


def designed(changes: dict[str, object]) -> GainTables:
    return design(load_lab("best-attractive", {"loop.sample_time": "493.6 ns", "actuators.gain": "10 aN/V"} | changes))


def truth(tables: GainTables, plant: dict[str, object]) -> Entanglement | None:
    return steady_state(Model(plant_lab(tables.lab, plant)), tables.periodic).unconditional


def heated_to(peak: float) -> GainTables:
    """A lab that is right, and hot enough to have this peak E_N."""
    x = brentq(lambda x: designed(hotter(x)).predicted.unconditional.peak - peak, 0, 0.4, xtol=3e-4)
    return designed(hotter(x))


def at_the_boundary(tables: GainTables, change: Change) -> dict[str, object]:
    def above(x: float) -> float:
        state = truth(tables, change(x))
        return (state.peak if state else -1) - BOUNDARY

    return change(brentq(above, 0, 1, xtol=1e-5))


def runs(tables: GainTables, plant: dict[str, object], seeds: range) -> list[Certificate]:
    with tempfile.TemporaryDirectory() as folder:
        record, found = Path(folder) / "record.h5", []
        for seed in seeds:
            simulate(tables, DURATION, seed=seed, plant=plant, record=record)
            found.append(certify(record))
    return found


def main(share: float) -> None:
    best, warm, barely, edge = designed({}), heated_to(0.15), heated_to(0.003), heated_to(BOUNDARY)
    cases = [
        ("right model, entangled", best, None, 60),
        ("right model, separable", edge, None, 50),
        ("hotter", best, hotter, 20),
        ("hotter", warm, hotter, 30),
        ("less efficient", best, less_efficient, 10),
        ("less efficient", barely, less_efficient, 20),
        ("detuned upward", warm, detuned(1), 25),
        ("detuned downward", best, detuned(-1), 20),
        ("weaker modulation", warm, weaker_drive, 25),
    ]
    print(
        "plant | lab file's peak | true peak | runs | entangled | not shown | rejected | bias | scatter | stated error"
    )
    separable, misses, first = Counter(), Counter(), 0
    for name, tables, change, count in cases:
        plant = at_the_boundary(tables, change) if change else {}
        true, seeds = truth(tables, plant), range(first, first := first + max(2, round(share * count)))
        assert true is not None
        found = runs(tables, plant, seeds)
        verdicts, states = Counter(one.verdict for one in found), [one for one in found if one.mean]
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
        print(*row, plant, sep=" | ", flush=True)
    print(f"separable runs called entangled: {separable['entangled']} of {separable.total()}")
    print(*(f"{key}: {count}" for key, count in misses.items()), sep="\n")
    print(f"{time.process_time():.0f} s of CPU")


if __name__ == "__main__":
    main(float(sys.argv[1]) if len(sys.argv) > 1 else 1.0)
