"""Scan the drive frequency while the pair stays entangled, and record each point.

levitangle serve paper-attractive --backend redpitaya --virtual
python examples/scan_drive_frequency.py
"""

import argparse

from levitangle.hardware import Client

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("frequencies", nargs="*", type=float, default=[2.6, 2.66, 2.7, 2.74, 2.8, 2.9], help="in Omega0")
parser.add_argument("--port", type=int, default=29400)
parser.add_argument("--seconds", type=float, default=0.1, help="of data at each point")
arguments = parser.parse_args()

lab = Client(arguments.port)
folder = lab.record()["recording"]["folder"]
print("drive (Omega0)   mean E_N, model-based   predicted")
try:
    for frequency in arguments.frequencies:
        lab.load({"coupling.frequency": f"{frequency} Omega0"})  # the new tables take over at phase 0
        lab.entangle()  # does nothing once the modulation runs
        found = lab.measure(arguments.seconds)
        mean, error, predicted = found["mean"], found["mean_error"], found["predicted_mean"]
        print(f"{frequency:<16.3f} {mean:+.4f} +- {error:.4f}       {predicted:+.4f}", flush=True)
finally:
    lab.stop_recording()
    if lab.status()["state"] == "entangling":  # a trip stays on show
        lab.cool()
print(f"Each point is a record in {folder}, for `levitangle certify`.")
