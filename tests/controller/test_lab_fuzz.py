"""Seeded abuse of lab files and of `--set`: the right lab or one line, and soon."""

import itertools
import random
import subprocess
import sys
import tomllib

import pytest
import tomlkit

from levitangle.controller import InputError, load_lab
from levitangle.controller.lab import quantities as q
from levitangle.controller.lab.load import parse_lab

TEXT = load_lab("coulomb-pair").text
KINDS = [kind for kind in vars(q).values() if isinstance(kind, q.Kind)]


def test_the_usual_units_mean_what_they_mean_to_pint(monkeypatch):
    prefixes, usual = [*q._PREFIXES, "K", "x"], q._usual_factor
    units = [prefix + base for prefix in prefixes for base in ("Hz", "s", "g", "m", "Pa", "K", "C", "rad", "N", "V")]
    units += [f"{a}{top}/{b}{bottom}" for top, bottom in ("Vm", "NV") for a in prefixes for b in prefixes]
    units += [f"{one}/{prefix}{base}" for one in ("", "1") for prefix in prefixes for base in "sV"]
    monkeypatch.setattr(q, "_usual_factor", lambda unit, kind: None)
    found = {pair: usual(*pair) for pair in itertools.product([*units, "deg", "kg/m^3", "g/mm^3"], KINDS)}
    assert sum(map(bool, found.values())) > 400
    for (unit, kind), factor in found.items():
        if factor:
            assert q._conversion.__wrapped__(unit, kind) == (pytest.approx(factor, rel=1e-14, abs=0), 0, 0), unit


def test_the_usual_lab_file_needs_no_pint():
    script = "from levitangle.controller import load_lab; import sys; load_lab('paper-attractive'); print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert ("tomllib" in modules, "pint" in modules) == (True, False)


@pytest.mark.parametrize(("text", "kind"), [("200 cps", q.RATE), ("53 qe", q.CHARGE), ("1 sr", q.ANGLE)])
def test_a_unit_that_pint_would_misread_is_refused(text, kind):
    with pytest.raises(InputError, match="is not a unit"):
        q.parse(text, kind)


def restyled(style):
    """TEXT with each section as an inline table, or as dotted keys."""

    def written(value):
        if isinstance(value, dict):
            return "{" + ", ".join(f"{key} = {written(item)}" for key, item in value.items()) + "}"
        return f"[{', '.join(map(written, value))}]" if isinstance(value, list) else tomlkit.item(value).as_string()

    data = tomllib.loads(TEXT)
    if style == "inline":
        return "".join(f"{name} = {written(table)}\n" for name, table in data.items())
    lines = [f"{name}.{key} = {written(value)}\n" for name, table in data.items() for key, value in table.items()]
    return "".join(random.Random(0).sample(lines, len(lines)))


@pytest.mark.parametrize("style", ["inline", "dotted"])
@pytest.mark.parametrize(
    "setting",
    [
        "detectors.efficiency.1=0.3",
        "particles.radius.2=50 nm",
        "stray.pickup.1.amplitude=8 mV",
        'stray.forces=[{harmonic = 0, amplitude = "1 aN"}]',
        "detectors.resonances=none",
        "converters.input_bits=12",
    ],
)
def test_a_change_does_not_depend_on_how_the_file_is_written(style, setting):
    assert parse_lab(restyled(style), "lab", [setting]) == parse_lab(TEXT, "lab", [setting]) != parse_lab(TEXT)


def test_the_last_of_several_changes_stands():
    changes = ["detectors.efficiency=0.1", "detectors.efficiency.2=0.2", "detectors.efficiency=0.3"]
    assert parse_lab(TEXT, "lab", changes).detectors.efficiency == (0.3, 0.3)


@pytest.mark.parametrize(
    ("line", "setting"),
    [
        ("a" + ".a" * 100_000 + " = 1", "loop.delay=0"),
        ("x = " + "[" * 150 + "]" * 150, "loop.delay=0"),
        ("x = " + "[" * 5000, "loop.delay=0"),
        ("", "particles.frequency=0x" + "f" * 5000),
        ("", "particles.radius.0000000019=1 nm"),
        ("", "redpitaya.image=\udc80"),
    ],
    ids=range(6),
)
def test_absurd_text_gets_a_short_message(line, setting):
    with pytest.raises(InputError) as refusal:
        parse_lab(f"{line}\n{TEXT}", "lab", [setting])
    assert len(str(refusal.value)) < 300


def test_slips_of_the_keyboard_give_a_lab_or_one_line():
    chance, loaded = random.Random(0), 0
    for _ in range(300):
        at = chance.randrange(len(TEXT))
        slip = chance.choice([*"\"'[]{}=.,#\n\\-+e0 9%^/", "", "e300", "e-300"])
        try:
            loaded += bool(parse_lab(TEXT[:at] + slip + TEXT[at + chance.choice([0, 1, 2, 20]) :]))
        except InputError as error:
            assert "\n" not in str(error)
    assert 0 < loaded < 300
