"""Tables of text, as instruments and people write them."""

import itertools

import numpy as np
import pytest

from levitangle.analysis.traces import read_trace, text
from levitangle.controller import InputError

VOLTS = np.random.default_rng(0).normal(size=(60, 2)).round(4) * [1, 3]


def rows(form, times=range(60)):
    """`form` may use the index k, the time t in seconds and us, and the channels a and b in volts and millivolts."""
    return "".join(
        form.format(k=k, t=k * 4e-6, us=k * 4, a=a, b=b, ma=1e3 * a, mb=1e3 * b) + "\n"
        for k, (a, b) in zip(times, VOLTS, strict=False)
    )


PLAIN, INDEXED = rows("{t:.6f},{a:.4f},{b:.4f}"), rows("{k},{a:.4e},{b:.4e},")
FORMS = {
    "no header": PLAIN,
    "title": "Run 12, by the window\n\ntime,x,y\n" + PLAIN + "\nEnd of data\n",
    "units in names": "Time (µs),x [mV],y_mV\n" + rows("{us},{ma:.1f},{mb:.1f}"),
    "units in a row": "X,CH1,CH2,\n(us),mV,Volt,\n" + rows("{us},{ma:.1f},{b:.4f},"),
    "spaced units": "t (u s),x (M V),y (mV rms)\n" + rows("{us},{ma:.1f},{mb:.1f}"),
    "grouped rate": "Rate: 250,000 Hz\nx,y\n" + rows("{a},{b}"),
    "exponent beside commas": "Rate: 2,500e5\nx;y\n" + rows("{a};{b}").replace(".", ","),
    "double spaced": "dt,4,µ s\nx,y\n\n" + rows("{a},{b}\n"),
    "rule under names": "t/us,x (V),y (V)\n-,-,-\n" + rows("{us},{a},{b}"),
    "step beside units": "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-3e-7,4e-06\n" + INDEXED,
    "settings above": "Model,MSO64\nSample Interval,4.0e-06\nRecord Length,60\n\nIndex,a,b\n" + INDEXED,
    "rate in a comment": "# Sample rate: 250 kS/s\n# x y\n" + rows("{a:9.4f} {b:9.4f}"),
    "settings beside": "Record Length,60,Points" + rows(",,,{t},{a},{b}")[2:],
    "numbered names": "x-axis,1,2\nsecond,Volt,Volt\n" + PLAIN,
    "pandas": ",time,x,y\n" + rows("{k},{t},{a},{b}"),
    "time last": "x,y,Time [s]\n" + rows("{a},{b},{t}"),
    "newest first": "t,x,y\n" + "".join(reversed(PLAIN.splitlines(keepends=True))),
    "thousands": "t (us),x (mV),y (mV)\n" + rows('{us},"{ma:,.1f}","{mb:,.1f}"'),
    "quoted commas": "t,x,y\n" + rows('"{t:.6f}";"{a}";"{b}"').replace(".", ",").replace(";", ","),
    "typographic": "t\uff08us\uff09,x,y\n" + rows("{us},{a},{b}").replace("-", "−"),
}


def read(tmp_path, content, encoding="utf-8", **options):
    (tmp_path / "a.csv").write_bytes(content.encode(encoding))
    return read_trace(tmp_path / "a.csv", **options)


@pytest.mark.parametrize("form", FORMS)
def test_each_form(form, tmp_path):
    trace = read(tmp_path, FORMS[form])
    assert trace.rate == 250_000
    assert trace.stretches[0] == pytest.approx(VOLTS)


@pytest.mark.parametrize("form", ["no header", "units in names", "step beside units", "settings above"])
def test_any_mix_of_dialects(form, tmp_path):
    marks = [",.", ";.", ";,", "\t.", "\t,", "|."]
    encodings = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]
    ends = ["\n", "\r\n", "\r", "\n\n", ",\n", "\n,,\n", " \n"]
    mixes = list(itertools.product(marks, encodings, ends, [True, False]))
    for k in np.random.default_rng(1).choice(len(mixes), 20):
        mark, encoding, end, final = mixes[k]
        content = FORMS[form][:-1].replace("\n", end) + end * final
        trace = read(tmp_path, content.translate(str.maketrans(",.", mark)), encoding)
        assert trace.rate == 250_000, mixes[k]
        assert trace.stretches[0] == pytest.approx(VOLTS), mixes[k]


def changed(line, new):
    lines = ["Time (s),x,y", *PLAIN.splitlines(), ""]
    return "\n".join([*lines[: line - 1], new, *lines[line:]])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("time,x\n", "is empty"),
        (PLAIN[:200], "truncated"),
        (PLAIN[:-3], "truncated: its last line, 60"),
        (PLAIN[:-12], "truncated: its last line, 60"),
        ("Record Length,100\nt,x,y\n" + PLAIN, "60 of the 100 rows"),
        (changed(2, "n/a,1.5,2.5"), "line 2, column 1 holds 'n/a'"),
        (changed(3, "0.000004,,2.5"), "line 3, column 2 holds a gap"),
        (changed(30, "0.000112,#DIV/0!,1"), "line 30, column 2"),
        (changed(30, "0.000112,1.5"), "line 30 is truncated"),
        (changed(30, ""), "unevenly sampled: the step after sample 28"),
        (rows("{k},{a},{b}", [*range(20), *range(21, 61)]), "unevenly sampled"),
        (rows("{t},{a}", np.arange(60) + 0.2 * VOLTS[:, 0]), "unevenly sampled"),
        (INDEXED, "--rate"),
        ("Time (fortnights),x,y\n" + PLAIN, "no known unit of time"),
        (rows("{t},{a:.4f}").replace("-0.", "(0.").replace("-1.", "(1."), "not a number"),
        ("".join(f"{1 + k % 3},{137 + 7 * k}\n" for k in range(60)), "one number or two; give --decimal"),
        ("".join(f"{k}\t{1 + k % 3},{137 + 7 * k}\n" for k in range(60)), "decimals or thousands; give --decimal"),
        (changed(2, "0.000000,0.12x57,1"), "line 2, column 2"),
        (changed(30, "0.000112,1.5,2,5"), "line 30 holds more numbers"),
        ("Rate: 2,5 kHz\nx,y\n" + rows("{a},{b}"), "states no sample rate"),
        ("Sample interval,4,usek\nx,y\n" + rows("{a},{b}"), "states no sample rate"),
        ("1.5," * 100_000, "a row for each sample"),
    ],
    ids=range(22),
)
def test_a_fault_is_named(content, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content)


@pytest.mark.parametrize("line", [3, 30])
@pytest.mark.parametrize("row", ["", '""', "# paused", "-", "overload", "0.1 0.2"])
def test_without_a_time_axis_no_row_is_passed_over(row, line, tmp_path):
    lines = ["x (mV)", *rows("{ma}").splitlines(), ""]
    with pytest.raises(InputError, match=f"line {line}"):
        read(tmp_path, "\n".join([*lines[: line - 1], row, *lines[line:]]), rate=1)


def test_a_stray_quote_hides_no_rows(tmp_path):
    assert read(tmp_path, rows("{t:.6f},{a},{b},").replace("\n0.000220", '"\n0.000220')).samples == 60


def test_an_unknown_unit_is_not_taken_for_volts_in_silence(tmp_path):
    trace = read(tmp_path, "t (s),x (mA),y (V)\n" + PLAIN)
    assert (trace.units, "x is in 'mA'" in trace.warnings[0]) == (("mA", "V"), True)


def test_one_column_of_decimal_commas(tmp_path):
    assert read(tmp_path, rows("{a:.4f}").replace(".", ","), rate=1).stretches[0][:, 0] == pytest.approx(VOLTS[:, 0])
    assert read(tmp_path, "1,137\n2,250\n" * 20, rate=1, decimal=",").stretches[0][1] == [2.25]


@pytest.mark.parametrize("digits", ["{:.6f}", "{:.4e}", "{:.5f}"])
def test_rounded_times_are_not_uneven(digits, tmp_path, monkeypatch):
    monkeypatch.setattr(text, "_BLOCK", 2000)
    noise = np.random.default_rng(3).normal(size=3000)
    trace = read(tmp_path, "t (s),x\n" + "".join(f"{digits.format(k / 3e5)},{x}\n" for k, x in enumerate(noise)))
    assert trace.rate == pytest.approx(3e5, rel=1e-4)
    assert np.array_equal(trace.stretches[0][:, 0], noise)


def test_random_edits_never_shift_the_samples_unnoticed(tmp_path):
    random, content, outcomes = np.random.default_rng(4), FORMS["step beside units"], set()
    for _ in range(120):
        at = random.integers(100, len(content) - 60)
        edited = content[:at] + random.choice([*',;\n"x -', ""]) + content[at + random.integers(0, 3) :]
        try:
            trace = read(tmp_path, edited)
        except InputError as error:
            outcomes.add("refused")
            assert "damaged" not in str(error)
        else:
            outcomes.add("read")
            assert trace.rate == 250_000
            assert np.sum(~np.isclose(trace.stretches[0], VOLTS).all(axis=1)) <= 1
    assert outcomes == {"read", "refused"}


@pytest.mark.parametrize(
    ("setting", "rate"),
    [("Sample Rate,2.5,MSPS", 2.5e6), ("Sample Rate,2.5,(kHz)", 2.5e3), ("Sample interval,2,msec", 500)],
)
def test_a_settings_unit_may_stand_in_a_cell_of_its_own(tmp_path, setting, rate):
    rows = np.random.default_rng(0).normal(size=(300, 2))
    np.savetxt(tmp_path / "a.csv", rows, delimiter=",", header=f"{setting}\nCH1,CH2", comments="")
    assert read_trace(tmp_path / "a.csv").rate == pytest.approx(rate)


def test_a_detector_called_t_is_no_second_time_axis(tmp_path):
    rows = np.column_stack([np.arange(300) * 1e-6, np.random.default_rng(0).normal(size=(300, 2))])
    np.savetxt(tmp_path / "a.csv", rows, delimiter=",", header="Time (s),T,R", comments="")
    assert read_trace(tmp_path / "a.csv").channels == ("T", "R")
