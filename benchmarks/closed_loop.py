"""The whole simulated run against a plain NumPy closed loop, and against real time."""

import sys

from plain import PlainLoop
from timing import best_times, machine, verdict

from levitangle.controller import design, load_lab
from levitangle.sim import simulate

DURATION, SLOW_SAMPLES = 2.0, 20_000


def main() -> bool:
    tables = design(load_lab("paper-attractive"))
    plain = PlainLoop(tables)
    simulate(tables, 0.01)
    ours, slow = best_times(3, lambda: simulate(tables, DURATION), lambda: plain.run(SLOW_SAMPLES))
    ours, slow = ours / (DURATION / tables.sample_time), slow / SLOW_SAMPLES
    print(machine())
    print(f"simulate, with set-up and analysis: {ours * 1e9:.1f} ns a step, {1e-6 / ours:.1f} million steps a second")
    print(f"NumPy, the loop alone: {slow * 1e9:,.0f} ns a step")
    print(f"speed over real time: {tables.sample_time / ours:.2f}")
    return verdict("NumPy / ours", slow / ours, 100)


if __name__ == "__main__":
    sys.exit(not main())
