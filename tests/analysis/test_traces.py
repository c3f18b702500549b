"""Every format gives back the samples and the rate that went in, and a bad file gives its cause."""

import pickle
import struct

import h5py
import numpy as np
import pytest
from nptdms import ChannelObject, TdmsWriter
from scipy.io import savemat

from levitangle.analysis import load_record
from levitangle.analysis.traces import read_trace, read_traces
from levitangle.analysis.traces.units import parse_rate
from levitangle.controller import InputError
from support.recordings import DATA, real

RATE = 250_000.0
VOLTS = np.random.default_rng(0).integers(-30_000, 30_000, (200, 2)) / 2**15
TIMES = np.arange(200) / RATE


def lecroy(path, volts=VOLTS[:, 0], order="<", prefix=b"", source=0, segments=1):
    head = bytearray(346)
    head[:8], head[196], head[244] = b"WAVEDESC", ord("V"), ord("S")
    fields = [
        ("h", 32, 1),
        ("h", 34, order == "<"),
        ("i", 36, 346),
        ("i", 48, 16 * segments),
        ("i", 60, 2 * len(volts)),
    ]
    fields += [("i", 116, len(volts)), ("i", 144, segments), ("f", 156, 2**-15), ("f", 160, 2**-10)]
    for kind, offset, value in [*fields, ("f", 176, 1 / RATE), ("h", 344, source)]:
        struct.pack_into(order + kind, head, offset, value)
    path.write_bytes(prefix + head + bytes(16 * segments) + (volts * 2**15 + 32).astype(order + "i2").tobytes())
    return path


def tdms(path):
    with TdmsWriter(str(path)) as writer:
        for half in np.split(VOLTS * 1e3, 2):
            properties = {"wf_increment": 1 / RATE, "unit_string": "mV"}
            writer.write_segment([ChannelObject("run", f"ai{k}", half[:, k].copy(), properties) for k in (0, 1)])


def hdf5(path):
    with h5py.File(path, "w") as file:
        file.attrs["Sample rate (kHz)"] = RATE / 1e3
        file["scope/a"], file["scope/b"], file["short"] = VOLTS[:, 0], VOLTS[:, 1] * 1e3, [1, 2, 3]
        file["scope/b"].attrs["units"] = np.bytes_("mV")
        file["scope/loop"], file["elsewhere"] = file["scope"], h5py.ExternalLink("other.h5", "/")


def mat73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["data"], file["Fs"], file["note"] = VOLTS.T, [[RATE]], np.full((300, 1), 65, np.uint16)
        file["note"].attrs["MATLAB_class"] = np.bytes_("char")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


WRITERS = {
    "a.tdms": tdms,
    "a.h5": hdf5,
    "v73.mat": mat73,
    "v7.mat": lambda path: savemat(path, {"run": {"A": VOLTS[:, :1], "B": VOLTS[:, 1], "Tinterval": 1 / RATE}}),
    "rows.npy": lambda path: np.save(path, np.vstack([TIMES, VOLTS.T])),
    "fields.npy": lambda path: np.save(path, np.rec.fromarrays([TIMES * 1e3, *VOLTS.T], names="t_ms,a,b")),
    "rate.npz": lambda path: np.savez_compressed(path, volts=VOLTS, sample_rate=RATE),
    "time.npz": lambda path: np.savez(path, x=VOLTS[:, 0], y=VOLTS[:, 1], time=TIMES.astype(np.float32)),
    "a.trc": lecroy,
    "big.raw": lambda path: lecroy(path, order=">", prefix=b"C1:WF ALL,#9000000762"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_back_its_samples_and_names_a_cut(name, tmp_path):
    WRITERS[name](path := tmp_path / name)
    trace = read_trace(path)
    assert trace.rate == pytest.approx(RATE, rel=1e-6)
    assert trace.stretches[0] == pytest.approx(VOLTS[:, : 1 if name.endswith(("trc", "raw")) else 2], abs=1e-12)
    whole = path.read_bytes()
    for share in (0.2, 0.6, 0.95):
        path.write_bytes(whole[: int(share * len(whole))])
        with pytest.raises(InputError, match="truncated"):
            read_trace(path)
    path.write_bytes(b"")
    with pytest.raises(InputError, match="is empty"):
        read_trace(path)


@pytest.mark.parametrize("name", ["a.tdms", "rows.npy", "rate.npz", "a.trc"])
def test_random_damage_is_read_or_refused(name, tmp_path):
    WRITERS[name](path := tmp_path / name)
    whole, random, refused = np.frombuffer(path.read_bytes(), np.uint8), np.random.default_rng(1), 0
    for _ in range(40):
        damaged = whole.copy()
        damaged[random.integers(0, 350, 4)] = random.integers(0, 256, 4)
        path.write_bytes(damaged.tobytes())
        try:
            assert np.isfinite(read_trace(path).stretches[0]).all()
        except InputError as error:
            refused += 1
            assert "\n" not in str(error)
    assert refused


def test_a_mat_file_that_crashes_scipy_is_refused(tmp_path):
    savemat(path := tmp_path / "a.mat", {"A": VOLTS})
    tag = struct.pack("=2i", 9, VOLTS.nbytes)  # 9 is the type for doubles, and no type is 0
    path.write_bytes(path.read_bytes().replace(tag, struct.pack("=2i", 0, VOLTS.nbytes)))
    with pytest.raises(InputError, match="damaged"):
        read_trace(path, RATE)


def test_our_own_record_and_not_our_tables():
    record, trace = load_record(DATA / "record-v1.h5"), read_trace(DATA / "record-v1.h5", channels=["2"])
    assert trace.rate == pytest.approx(1 / record.tables.sample_time)
    assert np.array_equal(trace.stretches[-1][:, 0], record.bursts[-1].photocurrent[:, 1])
    with pytest.raises(InputError, match="gain tables, not a recording"):
        read_trace(DATA / "gains-v1.h5")


def test_nothing_is_unpickled(tmp_path, monkeypatch):
    objects = np.array([{"rate": 1}] * 50)
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "b.npz", settings=objects, volts=VOLTS)
    monkeypatch.setattr(pickle, "load", lambda *_, **__: pytest.fail("unpickled"))
    with pytest.raises(InputError, match="pickled"):
        read_trace(tmp_path / "a.npy")
    assert read_trace(tmp_path / "b.npz", RATE).samples == 200


def test_channels_and_rate_are_chosen_or_asked_for(tmp_path):
    np.savez(path := tmp_path / "a.npz", left=VOLTS[:, 0], right=VOLTS[:, 1], other=-VOLTS[:, 0])
    with pytest.raises(InputError, match="--rate"):
        read_trace(path)
    assert "out of left, right, other" in read_trace(path, RATE).warnings[0]
    assert np.array_equal(read_trace(path, RATE, ["Right", "1"]).stretches[0], VOLTS[:, ::-1])
    with pytest.raises(InputError, match="one of left, right, other"):
        read_trace(path, RATE, ["4"])
    assert "overrides" in read_trace(lecroy(tmp_path / "a.trc"), 1e3).warnings[0]
    assert {parse_rate(text) for text in ("2500000", "2.5e6", "2.5 MHz", "2.5MS/s", "2500 kSa/s", "2.5M")} == {2.5e6}
    for text in ("0", "-1", "fast", "2 V", "2,5 MHz"):
        with pytest.raises(InputError, match="--rate"):
            parse_rate(text)


def test_several_files_follow_each_other_unless_they_name_different_channels(tmp_path):
    first, second = lecroy(tmp_path / "1.trc"), lecroy(tmp_path / "2.trc", VOLTS[:, 1], source=1)
    assert np.array_equal(read_traces([first, second]).stretches[0], VOLTS)
    assert [len(part) for part in read_traces([first, lecroy(tmp_path / "3.trc", segments=2)]).stretches] == [
        200,
        100,
        100,
    ]
    assert read_traces([first, first], side_by_side=True).stretches[0].shape == (200, 2)
    tdms(tmp_path / "a.tdms")
    with pytest.raises(InputError, match="one at a time"):
        read_traces([first, tmp_path / "a.tdms"])


@pytest.mark.parametrize("step", [1e-9, 0.05, 0.4])
def test_clipping_is_told_from_coarse_steps(step, tmp_path):
    noise = np.round(np.random.default_rng(2).standard_normal(50_000) / step) * step
    np.save(tmp_path / "whole.npy", noise)
    np.save(tmp_path / "clipped.npy", noise.clip(None, 0.8 if step > 0.1 else 2.4))
    assert not read_trace(tmp_path / "whole.npy", RATE).warnings
    assert "is clipped" in read_trace(tmp_path / "clipped.npy", RATE).warnings[0]


@pytest.mark.parametrize(("value", "cause"), [(np.nan, "gaps: sample 8"), (9.9e37, "clipped"), (None, "constant")])
def test_samples_that_are_no_readings(value, cause, tmp_path):
    np.save(tmp_path / "a.npy", np.ones(200) if value is None else np.where(np.arange(200) == 7, value, VOLTS[:, 0]))
    with pytest.raises(InputError, match=cause):
        read_trace(tmp_path / "a.npy", RATE)


@pytest.mark.parametrize(
    ("name", "rate", "channels", "samples"),
    [
        ("levitated-particle-lecroy.raw", 2.5e6, 1, 250_002),
        ("lecroy-pulse.trc", 1e9, 1, 502),
        ("ni-raw.tdms", 5e4, 7, 2000),
        ("rigol-ds1054z.csv", 2e9, 4, 1200),
        ("rigol-ds1102e.csv", 5e5, 2, 600),
        ("tektronix-mso64.csv", 2.5e10, 1, 50_000),
    ],
)
def test_real_files(name, rate, channels, samples):
    trace = read_trace(real(name))
    assert (trace.rate, len(trace.available), trace.samples, set(trace.units)) == (rate, channels, samples, {"V"})
    assert not any("clipped" in warning for warning in trace.warnings)
