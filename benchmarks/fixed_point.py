"""What the gateware's fixed point costs against floating point, on the same noise, and how fast its twin runs.

python benchmarks/fixed_point.py [SECONDS]
"""

import sys
import time

from levitangle.controller import design, load_lab
from levitangle.gateware.core.quantiser import quantise
from levitangle.sim.run import simulate

PRESETS = ("paper-attractive", "paper-repulsive", "best-attractive", "fast-trap", "coulomb-pair", "laser-feedback")


def main(duration: float = 0.1) -> None:
    print("| preset | mean E_N lost, simulated | by the exact covariance | twin's time over float's |")
    print("|---|---|---|---|")
    for preset in PRESETS:
        tables, means, seconds = design(load_lab(preset)), [], []
        for backend in ("sim", "fixed"):
            simulate(tables, 0.001, backend=backend)  # compile
            start = time.process_time()
            means.append(simulate(tables, duration, backend=backend).unconditional.mean)
            seconds.append(time.process_time() - start)
        cells = f"{means[0] - means[1]:+.6f}", f"{quantise(tables).cost:+.6f}"
        print(f"| {preset} | {' | '.join(cells)} | {seconds[1] / seconds[0]:.1f} |", flush=True)


if __name__ == "__main__":
    main(*map(float, sys.argv[1:2]))
