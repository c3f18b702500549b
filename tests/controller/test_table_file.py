"""The gain-table file and its exports."""

import csv
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.io import loadmat

from levitangle.controller import Controller, InputError, load_tables
from levitangle.controller.export import export_csv, export_mat, export_npz
from levitangle.controller.storage import replacing
from support.designs import designed


@pytest.fixture
def saved(tmp_path):
    designed("coulomb-pair").save(tmp_path / "gains.h5")
    return tmp_path / "gains.h5"


def test_round_trip(saved):
    tables, loaded = designed("coulomb-pair"), load_tables(saved)
    samples = np.random.default_rng(0).normal(0, 0.03, (500, 2))
    assert (loaded.checksum, loaded.lab, loaded.lab.text) == (tables.checksum, tables.lab, tables.lab.text)
    assert_array_equal(Controller(loaded).run(samples), Controller(tables).run(samples))
    with h5py.File(saved) as file:
        assert (file.attrs["version"], file["periodic/kalman"].attrs["unit"]) == (1, "1/V")


def test_format_version_1_still_opens_and_runs():
    tables = load_tables(Path(__file__).parents[1] / "data" / "gains-v1.h5")
    assert tables.predicted.unconditional.mean == pytest.approx(0.1450, abs=1e-4)
    assert Controller(tables).run(np.full((3, 2), 0.1))[-1] == pytest.approx([62 / 8192, 62 / 8192])


def test_any_damage_is_refused_or_harmless(saved):
    content, random = saved.read_bytes(), np.random.default_rng(0)
    for length in (0, 7, 2000, len(content) // 2, len(content) - 1):
        saved.write_bytes(content[:length])
        with pytest.raises(InputError, match=r"truncated.*levitangle design"):
            load_tables(saved)
    refused = 0
    for place in random.integers(0, len(content), 25):
        saved.write_bytes(content[:place] + bytes([content[place] ^ 0x10]) + content[place + 1 :])
        try:
            assert load_tables(saved).checksum == designed("coulomb-pair").checksum
        except InputError:
            refused += 1
    assert refused > 12


def test_an_edit_or_a_later_version_is_refused(saved):
    with h5py.File(saved, "r+") as file:
        file["periodic/feedback"][0, 0, 0] *= -1
    with pytest.raises(InputError, match="checksum"):
        load_tables(saved)
    with h5py.File(saved, "r+") as file:
        file.attrs["version"] = 2
    with pytest.raises(InputError, match="upgrade"):
        load_tables(saved)


def test_a_failed_write_leaves_the_old_file(saved):
    before = saved.read_bytes()
    with pytest.raises(InputError, match="No space"), replacing(saved) as temporary:
        temporary.write_bytes(b"half")
        raise OSError(28, "full")
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_exports_hold_the_same_numbers(tmp_path):
    tables = designed("coulomb-pair")
    with np.load(export_npz(tables, tmp_path / "t.npz")[0], allow_pickle=False) as npz:
        assert_array_equal(npz["periodic_taps"], tables.periodic.taps)
        assert (dict(npz["units"])["drive_distance"], npz["lab_text"]) == ("m", tables.lab.text)

    mat = loadmat(export_mat(tables, tmp_path / "t.mat")[0], simplify_cells=True)
    assert_array_equal(mat["periodic"]["kalman"], tables.periodic.kalman)
    assert (mat["sample_time"], mat["units"]["periodic"]["kalman"]) == (tables.sample_time, "1/V")

    periodic, cooling, ideal, constants = (
        list(csv.DictReader(path.read_text().splitlines())) for path in export_csv(tables, tmp_path / "t.csv")
    )
    assert [float(row["kalman_3_2 (1/V)"]) for row in periodic] == list(tables.periodic.kalman[:, 2, 1])
    assert float(cooling[0]["feedback_1_2 (V)"]) == tables.cooling.feedback[0, 0, 1]
    assert float(ideal[64]["lqr_gain_2_4 (Omega0)"]) == tables.ideal.lqr_gain[64, 1, 3]
    assert {row["name"]: row["value"] for row in constants}["delay"] == repr(tables.delay)
