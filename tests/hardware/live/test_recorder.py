"""Recordings: what they hold, and what is left of them after a crash or on a full disk."""

import errno
import random
import threading
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from levitangle.analysis.record import Burst, Event, Moments, load_record, record_in, recording, require_steady
from levitangle.controller.errors import InputError
from levitangle.hardware import Client
from levitangle.hardware.live import growing
from levitangle.hardware.live.growing import GrowingRecord
from levitangle.hardware.live.recorder import Recorder
from levitangle.hardware.live.stretch import Stretch
from support.designs import designed
from support.live import served, serving, unreported_samples, until

START, END = Event(1.0, 0, "start", "entangling"), Event(2.0, 0, "end", "asked for")


def block(k):
    sums = np.random.default_rng(k).normal(size=(128, 8, 8))
    sums[:, 0, 0] = 10
    return Moments.of(1280 * k, sums)


def burst(k, samples=20_000):
    rows = np.random.default_rng(k).normal(size=(samples, 5))
    return Burst(10**6 * k, rows[:, :2], rows[:, 2:4], rows[:, 4])


def parts(folder):
    return [load_record(path) for path in sorted(Path(folder).glob("0*.h5"))]


def test_a_growing_record_reads_as_a_runs_does_and_ends_as_one(tmp_path):
    live = GrowingRecord(tmp_path / "live.h5", designed(), "sim", "entangling", 128)
    with recording(tmp_path / "run.h5", designed(), "sim") as writer:
        for k in range(20):  # over several chunks of each kind
            assert live.add(block(k))
            assert live.add(burst(k))
            writer.add_moments(block(k))
            writer.add_burst(burst(k))
    expected, early = load_record(tmp_path / "run.h5"), load_record(live.path)
    live.close()
    live.finish()
    for found in (early, load_record(live.path)):
        assert found.tables.checksum == designed().checksum
        for one, other in zip([found.moments, *found.bursts], [expected.moments, *expected.bursts], strict=True):
            for name, value in vars(other).items():
                assert_array_equal(getattr(one, name), value)
    with h5py.File(live.path) as file:
        assert "filled" not in file
        assert (len(file["moments/count"]), file["bursts/phase"].fletcher32) == (20, True)


def test_a_writer_that_dies_at_any_write_leaves_only_whole_pieces(tmp_path, monkeypatch):
    live, write, seen = GrowingRecord(tmp_path / "live.h5", designed(), "sim", "cooling", 128), GrowingRecord._write, []

    def checked(self, offset, data):
        found = load_record(live.path)
        seen.append((found.moments is not None, len(found.bursts), found.events))
        write(self, offset, data)

    monkeypatch.setattr(GrowingRecord, "_write", checked)
    for piece in (START, block(0), burst(0)):
        live.add(piece)
    live.close()
    assert seen == [(False, 0, ())] * 2 + [(False, 0, (START,))] * 7 + [(True, 0, (START,))] * 5


def test_a_full_part_is_followed_by_another_and_a_slow_disk_leaves_a_reported_gap(tmp_path, monkeypatch):
    stretch, add, disk = Stretch("entangling", designed()), GrowingRecord.add, threading.Event()
    monkeypatch.setattr(growing, "_BINS_IN_ALL", 0)  # so that a part holds 128 blocks
    monkeypatch.setattr(GrowingRecord, "add", lambda *arguments: disk.wait(60) and add(*arguments))
    recorder = Recorder(tmp_path, "sim", stretch, START)
    for k in range(70):
        recorder.add(stretch, block(k))
    disk.set()
    for k in range(70, 150):
        until(lambda: recorder._queue.qsize() < 60)
        recorder.add(stretch, block(k))
    recorder.close(END)
    recorder.ended.result(60)
    first, second = parts(tmp_path)
    assert (len(first.moments.count), len(second.moments.count)) == (128, 16)
    gaps = [event[1:] for event in first.events + second.events if event.kind == "gap"]
    assert gaps == [(64 * 1280, "gap", "the disk was too slow", 6 * 1280)]


def test_modes_and_tables_are_never_mixed(tmp_path):
    first, second = designed(), designed("paper-attractive", "regulator.effort=1")
    with served(first, tmp_path) as live:
        client, files = live.client, []

        def new_part():
            files.append(until(lambda: (file := client.status()["recording"]["file"]) not in files and file))
            until(lambda: (moments := load_record(files[-1]).moments) is not None and len(moments.count) >= 2)

        files.append(client.record("day")["recording"]["file"])
        assert client.record()["recording"]["file"] == files[0]
        for change in (client.entangle, lambda: client.load(["regulator.effort=1"]), client.cool):
            change()
            new_part()
        client.entangle()
        client.inject("blocked-detector")
        until(lambda: client.status()["recording"]["file"].endswith("tripped.h5"))
        assert not client.stop_recording()["recording"]["active"]
        assert client.stop_recording()["state"] == "tripped"

    records = parts(tmp_path / "day")
    assert [(one.mode, one.tables.checksum) for one in records[:4]] == [
        ("idle", first.checksum),
        ("entangling", first.checksum),
        ("entangling", second.checksum),
        ("cooling", first.checksum),  # a retuning leaves the cooling gains as they were
    ]
    for one in records[1:4]:
        expected = (one.tables.cooled if one.mode == "cooling" else one.tables.predicted).excess
        blocks = np.einsum("kbii->k", one.moments.products).sum() / one.moments.count.sum()
        independent = one.moments.count.sum() * one.tables.sample_time / Stretch(one.mode, one.tables).memory
        assert blocks == pytest.approx(np.einsum("bii->b", expected).mean(), rel=4 * np.sqrt(2 / independent))
    events = [event for one in records for event in one.events]
    assert [event.text for event in events if event.kind == "state"] == ["cooling", "entangling"] * 2
    assert second.checksum in next(event.text for event in events if event.kind == "tables")
    assert "detector 1 fell" in next(event.text for event in events if event.kind == "trip")
    assert (events[0].kind, events[-1].kind, unreported_samples(records)) == ("start", "end", 0)

    notes = []
    assert record_in(tmp_path / "day", notes.append).name.endswith("entangling.h5")
    assert "only 000" in notes[0]
    for unsteady in (records[0], records[-1]):
        with pytest.raises(InputError, match="give a cooling or an entangling one"):
            require_steady(unsteady)


def test_a_full_disk_stops_the_recording_and_not_the_loop(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "")

    with served(designed(), tmp_path) as live:
        stretch = live.client.entangle()["stretch"]
        live.client.record()
        until(lambda: live.client.status()["recording"]["seconds"])
        with monkeypatch.context() as patch:
            patch.setattr(GrowingRecord, "_write", full)
            until(lambda: not live.client.status()["recording"]["active"])
        status = live.client.status()
        assert "No space left" in status["recording"]["error"]
        assert (status["state"], status["stretch"]) == ("entangling", stretch)
        assert load_record(status["recording"]["file"]).moments.count.sum() > 0
        assert live.client.record()["recording"]["folder"].endswith("recording-2")


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow), pytest.param(2, marks=pytest.mark.slow)])
def test_a_killed_server_loses_less_than_a_second(tmp_path, seed):
    with serving(tmp_path, "slow-trap", "--record") as (process, port):
        client = Client(port)
        client.entangle()
        file = until(lambda: (file := client.status()["recording"]["file"]).endswith("entangling.h5") and file)
        until(lambda: load_record(file).moments is not None)
        time.sleep(random.Random(seed).uniform(0, 1.5))
        status = client.status()
        process.kill()
    records = [one for one in parts(tmp_path / "recording-1") if one.moments is not None]
    blocks = np.hstack([one.moments.count.sum(axis=1) * one.tables.sample_time for one in records])
    last = records[-1]
    missing = status["sample"] - last.moments.first_sample[-1] - last.moments.count[-1].sum()
    assert (last.mode, missing * last.tables.sample_time < 1) == ("entangling", True)
    assert blocks.sum() > status["recording"]["seconds"] - 1e-6


def test_a_write_that_fails_inside_hdf5_is_an_error_and_spoils_nothing(tmp_path):
    resource = pytest.importorskip("resource")
    live = GrowingRecord(tmp_path / "live.h5", designed(), "sim", "entangling", 128)
    live.add(burst(0))
    live.close()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    for size in (100_000, 500_000):  # within the tables, and within the bursts
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
        try:
            for attempt in (live.finish, lambda: GrowingRecord(tmp_path / "next.h5", designed(), "sim", "idle", 128)):
                with pytest.raises(InputError, match="File too large"):
                    attempt()
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [path.name for path in tmp_path.iterdir()] == ["live.h5"]
    assert len(load_record(live.path).bursts) == 1


def test_an_unfinished_part_of_version_1_still_opens(tmp_path):
    """Its layout is that of tests/data/record-v1.h5, with `filled` and spare rows."""
    path = tmp_path / "record.h5"
    path.write_bytes((Path(__file__).parents[2] / "data" / "record-v1.h5").read_bytes())
    with h5py.File(path, "r+") as file:
        file["filled"] = [1, 0, 1]
        layout = [("time", "f8"), ("sample", "i8"), ("kind", "S8"), ("text", "S992"), ("samples", "i8")]
        file["events"] = np.array([(1.0, 2, "gap", "why", 3)] * 2, layout)
    found = load_record(path)
    assert (found.moments.count.sum(), found.bursts, found.events) == (512, [], (Event(1.0, 2, "gap", "why", 3),))
