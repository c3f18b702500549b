"""Reading lab files: units, encodings, overrides, and the messages for mistakes."""

import contextlib
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from levitangle.controller import InputError, load_lab
from levitangle.controller.lab import quantities as q
from levitangle.controller.lab.document import presets
from levitangle.controller.lab.schema import SECTIONS
from levitangle.controller.model import Model

TEXT = load_lab("paper-attractive").text


@pytest.mark.parametrize(
    ("text", "kind", "si"),
    [
        ("29.4 kHz", q.RATE, 2 * math.pi * 29.4e3),
        ("29.4kHz", q.RATE, 2 * math.pi * 29.4e3),
        ("5 mHz", q.RATE, 2 * math.pi * 5e-3),
        ("18.5 1/s", q.RATE, 18.5),
        ("18.5/ms", q.RATE, 18.5e3),
        ("18.5 s⁻¹", q.RATE, 18.5),
        ("3 krad/s", q.RATE, 3e3),
        ("−0.2 Omega0", q.RATE, -200),
        ("0.2*Ω₀", q.RATE, 200),
        ("0.2/Omega0", q.TIME, 2e-4),
        ("0.32 \u00b5s", q.TIME, 3.2e-7),
        ("0.32\u202f\u03bcs", q.TIME, 3.2e-7),
        ("3.2E-1 us", q.TIME, 3.2e-7),
        ("180°", q.ANGLE, math.pi),
        ("1 mrad", q.ANGLE, 1e-3),
        ("1.85 g/cm³", q.DENSITY, 1850),
        ("20 °C", q.TEMPERATURE, 293.15),
        ("22 C", q.TEMPERATURE, 295.15),
        ("2.2 g/cm3", q.DENSITY, 2200),
        ("8000 phonons/s", q.RATE, 8000),
        ("1e-10 mbar", q.PRESSURE, 1e-8),
        ("-53 e", q.CHARGE, -53 * 1.602176634e-19),
        ("50 mV / nm", q.VOLTS_PER_METRE, 5e7),
        ("57 nV/√Hz", q.NOISE, 57e-9),
        ("57 nV/rtHz", q.NOISE, 57e-9),
        ("5 %/V", q.PER_VOLT, 0.05),
        (0, q.RATE, 0),
    ],
)
def test_quantities(text, kind, si):
    assert q.parse(text, kind, omega0=1000) == pytest.approx(si, rel=1e-12, abs=0)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp1251"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_any_editors_encoding(tmp_path, encoding, line_end):
    typed = TEXT.replace("320 ns", "0.32 µs").replace("180 deg", "180°").replace("\n", line_end)
    (tmp_path / "lab.toml").write_bytes(typed.encode(encoding))
    assert load_lab(tmp_path / "lab.toml") == load_lab("paper-attractive", ["loop.delay=0.32 us"])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"29.4 kHz"', "29.4", 'particles.frequency: 29.4 has no unit.*"29.4 kHz"'),
        ('"29.4 kHz"', '"29.4 kg"', "particles.frequency: 'kg' is not a unit of a frequency"),
        ('"29.4 kHz"', '"29,4 kHz"', "particles.frequency: .*decimal point"),
        ('"29.4 kHz"', '"1 Omega0"', "particles.frequency: Omega0 is not defined"),
        ('"29.4 kHz"', "29.4 kHz", "not valid TOML at `frequency = 29.4 kHz`.*quotes"),
        ('"29.4 kHz"', '["29.4 kHz"]', "particles.frequency: takes one value or a list of two"),
        ('"1.115 fg"', '"-1 fg"', "particles.mass: must not be negative"),
        ('"1.115 fg"', '"nan fg"', "particles.mass: .*finite number"),
        ('"1.115 fg"', '"1 fg^9^9^9"', "particles.mass: .*not a unit"),
        ('mass = "1.115 fg"', "", "particles.mass: is missing; add it, or density"),
        ("efficiency =", "efficency =", "detectors.efficency: unknown key; did you mean detectors.efficiency"),
        ("[detectors]", "[detector]", "detector: unknown key; did you mean detectors"),
        ("[loop]", "", "regulator.sample_time: unknown key; did you mean loop.sample_time"),
        ("efficiency = 0.5", "efficiency = 50", "detectors.efficiency: .*write 0.5"),
        ("efficiency = 0.5", "efficiency = true", "detectors.efficiency: "),
        ("efficiency = 0.5", "efficiency = 0.5\nefficiency = 0.4", "remove the repeated one"),
        ('"320 ns"', '"320 ms"', "loop.delay: .*limit of 1024 samples.*check the unit"),
        ('"64 ns"', '"64 us"', "loop.sample_time: .*check the unit"),
        ('"180 deg"', '"180"', "regulator.theta: 180 has no unit"),
        ('"180 deg"', '"50 %"', "regulator.theta: '%' is not a unit of an angle"),
        ('"5 aN/V"', '"0 aN/V"', "actuators.gain: must not be zero"),
        ('"electrode"', '"laser"', "actuators.bias: is missing"),
        ('cost = "epr"', 'cost = "best"', 'regulator.cost: must be "epr" or "energy" or "negativity"'),
        ('g1 = "0.03 Omega0"', 'distance = "3 um"', "coupling.distance: says the same as g0"),
        ("[particles]", "format = 2\n[particles]", "upgrade levitangle"),
    ],
)
def test_mistakes_name_the_key_and_the_fix(tmp_path, old, new, message):
    assert old in TEXT
    (tmp_path / "lab.toml").write_text(TEXT.replace(old, new, 1))
    with pytest.raises(InputError, match=message):
        load_lab(tmp_path / "lab.toml")


@pytest.mark.parametrize(
    ("preset", "setting", "message"),
    [
        ("coulomb-pair", "coupling.geometry=none", 'coupling.geometry: is missing.*"across" or "along"'),
        ("coulomb-pair", "particles.charge=none", "particles.charge: is missing"),
        ("coulomb-pair", "particles.thermal_rate=1 Hz", r"particles.thermal_rate: follows from \[gas\]"),
        ("coulomb-pair", "stray.pickup.1.amplitud=1 mV", "did you mean stray.pickup.1.amplitude"),
        ("coulomb-pair", "stray.pickup.2.amplitude=1 mV", "count from 1"),
        ("coulomb-pair", "detectors.crosstalk=[[0, 0.02], [0, 0]]", "detectors.crosstalk: is singular"),
        ("laser-feedback", "actuators.bias=1 V", "actuators.bias: must lie between"),
        ("laser-feedback", "actuators.power_slope=300 %/V", "negative within the limits"),
        ("paper-attractive", "regulator.force_budget=1", 'only with cost = "negativity"'),
        ("paper-attractive", "coupling.g00=1 Hz", "did you mean coupling.g0"),
        ("paper-attractive", "coupling.g0", "gives no value"),
        ("paper-attractive", "loop.external_delay=1 us", "raise loop.delay"),
        ("paper-atractive", "loop.delay=0", "did you mean paper-attractive"),
    ],
)
def test_mistaken_overrides(preset, setting, message):
    with pytest.raises(InputError, match=message):
        load_lab(preset, [setting])


def test_a_laser_is_never_released_at_zero_power():
    assert load_lab("laser-feedback", ["actuators.safe_level=none"]).actuators.levels(0).safe == 0.5
    with pytest.raises(InputError, match="too little to trap"):
        load_lab("laser-feedback", ["actuators.power_slope=none", "actuators.safe_level=0 V"])


def test_overrides_are_written_into_the_text_and_keep_its_comments():
    lab = load_lab(
        "paper-attractive", ["coupling.g0=0.1 Omega0", "particles.mass.2=2 fg", "actuators.limit=[2 V, 3 V]"]
    )
    assert lab.coupling.g0 == pytest.approx(0.1 * lab.omega0)
    assert lab.particles.mass == pytest.approx((1.115e-18, 2e-18), abs=0)
    assert lab.actuators.limit == (2, 3)
    assert 'g0 = "0.1 Omega0"' in lab.text
    assert lab.text.count("#") == TEXT.count("#")


def test_one_particles_value_can_be_set_or_removed_alone():
    lab = load_lab("laser-feedback", ["actuators.bandwidth.1=none", "detectors.offset.2=1 V"])
    assert lab.actuators.bandwidth == (None, pytest.approx(2 * math.pi * 5e5))
    assert lab.detectors.offset == (0, 1)


@pytest.mark.parametrize("line", ["password = s3cret", "host = root:s3cret@board"])
def test_a_syntax_error_does_not_repeat_a_password(tmp_path, line):
    (tmp_path / "lab.toml").write_text(f"{TEXT}[redpitaya]\n{line}\n")
    with pytest.raises(InputError, match="not valid TOML") as refusal:
        load_lab(tmp_path / "lab.toml")
    assert "s3cret" not in str(refusal.value)


def test_other_files_are_refused(tmp_path):
    (tmp_path / "binary").write_bytes(bytes(range(256)))
    (tmp_path / "huge").write_text("# " * 10**6)
    for name in ("binary", "huge", "."):
        with pytest.raises(InputError, match=r"not a lab file|cannot be read"):
            load_lab(tmp_path / name)


def test_every_promised_preset_is_shipped_with_comments():
    names = "best-attractive coulomb-pair fast-trap laser-feedback paper-attractive paper-repulsive slow-trap"
    assert list(presets()) == names.split()
    assert all(load_lab(name).text.count("#") >= 5 for name in presets())


KEYS = [f"{name}.{key}" for name, section in SECTIONS.items() for key in section.model_fields]
UNITS = ["", "Omega0", "Hz", "s", "V", "m", "deg", "kg", "N", "e", "K", "Pa", "V/m", "N/V", "%", "/", "^", "("]
SCALARS = st.one_of(
    st.builds("{} {}".format, st.floats() | st.sampled_from([0, 1, -1, 1e-9]), st.sampled_from(UNITS)),
    st.floats(),
    st.integers(),
    st.booleans(),
    st.text(max_size=12),
    st.none(),
)


@settings(max_examples=300)
@given(st.sampled_from(list(presets())), st.sampled_from(KEYS), SCALARS | st.lists(SCALARS, max_size=3))
def test_any_value_gives_a_finite_model_or_a_message(preset, key, value):
    with contextlib.suppress(InputError):
        model = Model(load_lab(preset, {key: value}))
        assert math.isfinite(model.drive.period + model.W.sum() + model.B.sum())


@pytest.mark.parametrize(("key", "meant"), [("backaction_rate", "recoil_heating"), ("thermal_rate", "thermal_heating")])
def test_a_rate_in_phonons_is_never_taken_for_half_the_heating(key, meant):
    with pytest.raises(InputError, match=f"particles.{key}: is twice.*particles.{meant}"):
        load_lab("paper-attractive", {f"particles.{key}": "4618 phonons/s"})
