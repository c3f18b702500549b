"""The live server under abuse, under kill -9, and over time: `python benchmarks/live.py [stop] [kills] [soak]`."""

import random
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import psutil
import zmq

from levitangle.analysis import load_record
from levitangle.hardware import Client

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.live import kill_a_client, raw_socket, send_rubbish, serving, unreported_samples, until


def stop(data: Path) -> bool:
    """From the call to the reply that says idle, on a new connection, while entangling and recording.

    On a busy machine the server's CPU time meanwhile, over all its threads, shows what a quiet one would take.
    """
    with serving(data, "--record") as (process, port):
        server = psutil.Process(process.pid)
        client, refused, pause = Client(port), [], random.Random(0)
        loads = (f"regulator.effort={0.1 + 0.001 * k}" for k in range(10_000))

        def timed(meanwhile: Callable[[], object] = lambda: None) -> tuple[float, float]:
            client.entangle()
            time.sleep(pause.uniform(0.05, 0.5))
            other = threading.Thread(target=meanwhile)
            other.start()
            time.sleep(pause.uniform(0.01, 0.05))
            spent, began = sum(server.cpu_times()[:2]), time.perf_counter()
            assert client.stop()["state"] == "idle"
            taken, spent = time.perf_counter() - began, sum(server.cpu_times()[:2]) - spent
            other.join()
            return 1e3 * taken, 1e3 * spent

        with raw_socket(client.status()["telemetry_port"], zmq.SUB, rcvhwm=1, rcvbuf=1024, subscribe=b""):
            for command in ("entangle", "load", "cool", "status") * 3:
                kill_a_client(port, {"command": command})
            times = {
                "undisturbed": [timed() for _ in range(20)],
                "during a design": [timed(lambda: client.load([next(loads)])) for _ in range(20)],
                "during a flood": [timed(lambda k=k: refused.append(send_rubbish(port, 500, k))) for k in range(20)],
            }
    print(f"{sum(refused):,} of 10,000 bad messages refused, with a stalled subscriber and 12 killed clients")
    for name, taken in times.items():
        (median, _), (worst, spent) = np.median(taken, axis=0), np.max(taken, axis=0)
        print(f"stop, {name}: median {median:.0f} ms, worst {worst:.0f} ms; at most {spent:.0f} ms of the server's CPU")
    return sum(refused) == 10_000 and all(wall < 100 for taken in times.values() for wall, _ in taken)


def kills(data: Path) -> bool:
    """Slow-trap runs in real time, so what is missing is the wall time since the end of the last block."""
    chance, missing = random.Random(0), []
    for k in range(20):
        with serving(data / str(k), "slow-trap", "--record") as (process, port):
            client = Client(port)
            client.entangle()
            until(lambda client=client: client.status()["recording"]["seconds"])
            time.sleep(chance.uniform(0, 2))
            status, asked = client.status(), time.monotonic()
            process.kill()
            since = time.monotonic() - asked + status["age"]
        last = [load_record(path) for path in sorted((data / str(k)).glob("*/0*.h5"))][-1]
        end = last.moments.first_sample[-1] + last.moments.count[-1].sum()
        missing.append((status["sample"] - end) * last.tables.sample_time + since)
    print(f"20 kills: every record opened; at most {max(missing):.2f} s were missing")
    return max(missing) <= 1


def soak(data: Path) -> bool:
    """Ten minutes of recording on a quarter of a core, with a retuning or a change of state every 30 s."""
    with serving(data, "--record", "--cpu", "0.25") as (process, port):
        client, memory, missed, frames = Client(port), [], 0, 0
        changes = [lambda: client.load(["regulator.effort=0.12"]), client.cool, client.entangle, client.load]
        client.entangle()
        began = time.monotonic()
        for frame in client.telemetry():
            missed, frames = missed + frame["missed"], frames + 1
            assert frame["status"]["state"] != "tripped", frame["status"]["reasons"]
            if (elapsed := time.monotonic() - began) >= 600:
                break
            memory.append((elapsed, psutil.Process(process.pid).memory_info().rss / 1e6))
            if frames % 120 == 0:
                threading.Thread(target=changes[(frames // 120 - 1) % 4]).start()
                print(f"{elapsed:.0f} s: {memory[-1][1]:.1f} MB", flush=True)
        recording = client.stop_recording()["recording"]
    paths = sorted(Path(recording["folder"]).glob("*.h5"))
    unreported = unreported_samples([load_record(path) for path in paths])
    # The allocator keeps or returns some 6 MB at each change, so the peaks are compared.
    early, late = (max(size for when, size in memory if start <= when < start + 120) for start in (240, 480))
    print(
        f"soak: peak {early:.1f} MB in minutes 5 and 6, {late:.1f} MB in 9 and 10; {missed} of {frames} frames missed"
    )
    print(f"{len(paths)} parts, {recording['seconds']:.0f} s of data, {recording['gaps']} gaps reported")
    print(f"{unreported} samples are in no block and in no reported gap")
    return late < 1.02 * early and not unreported and not recording["error"]


if __name__ == "__main__":
    parts = {part.__name__: part for part in (stop, kills, soak)}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"{unknown.pop()}: no such part; use {', '.join(parts)}")
    with tempfile.TemporaryDirectory() as folder:
        passed = [parts[name](Path(folder) / name) for name in sys.argv[1:] or parts]
    sys.exit(not all(passed))
