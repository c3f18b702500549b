"""Cheap records for fits: at 500 ns a simulated second costs a fraction of one."""

import tempfile
from functools import cache
from pathlib import Path

from levitangle.analysis.record import load_record
from levitangle.sim import simulate
from support.designs import designed

COARSE = ("loop.sample_time=493.6 ns", "actuators.gain=10 aN/V")


def coarse_tables(*overrides):
    return designed("best-attractive", *COARSE, *overrides)


@cache
def recorded(duration, seed=0, lab=(), plant=()):
    """The record of a simulated run of `best-attractive`, in memory."""
    with tempfile.TemporaryDirectory() as folder:
        simulate(coarse_tables(*lab), duration, seed=seed, plant=plant, record=Path(folder) / "record.h5")
        return load_record(Path(folder) / "record.h5")


def repeated(option, values):
    return [word for value in values for word in (option, value)]
