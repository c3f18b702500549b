"""The likelihood of a record, against plain computations, and the lab files that a fit writes."""

from dataclasses import replace

import numpy as np
import pytest

from levitangle.analysis.burst_filter import Samples
from levitangle.analysis.fit import calibrate
from levitangle.analysis.fit.experiment import Experiment
from levitangle.analysis.fit.likelihood import Evidence, Likelihood
from levitangle.analysis.fit.parameters import Family
from levitangle.analysis.fit.prediction import Prediction, _QuickSampling
from levitangle.analysis.fit.residuals import Residuals
from levitangle.analysis.fit.rewrite import calibrated_text
from levitangle.analysis.fit.scale import rescaled
from levitangle.analysis.record import Burst, Record
from levitangle.controller import Controller, InputError, load_lab
from levitangle.controller.lab.document import presets
from levitangle.controller.lab.load import parse_lab
from levitangle.controller.mismatch import plant_lab
from levitangle.controller.model import Model
from levitangle.controller.periodic import close_ratio, grid
from levitangle.controller.sampled import Walk
from levitangle.controller.sampling import Sampling
from support.records import coarse_tables, recorded

WRONG = ("particles.frequency=[29.9 kHz, 29.6 kHz]", "actuators.gain=[12 aN/V, 9 aN/V]", "loop.delay=600 ns")


def chopped(record, length):
    """With bursts as short as a board's, which end before the filter forgets their start."""
    parts = [
        Burst(one.first_sample + k, *(column[k : k + length] for column in (one.photocurrent, one.output, one.phase)))
        for one in record.bursts
        for k in range(0, len(one.phase) - length, length)
    ]
    return replace(record, bursts=parts)


def test_a_bursts_likelihood_is_that_of_a_textbook_kalman_filter():
    record = recorded(0.25)
    experiment = Experiment.of(replace(chopped(record, 300), mode="cooling"))
    prediction = Prediction(experiment, plant_lab(record.tables.lab, WRONG))
    piece, lead, whole = experiment.pieces[3], experiment.lead, prediction.sampling.whole
    mean, spread = np.array([1.0, -2, 0.5, 0]), np.diag([3.0, 1, 2, 5])
    found = Residuals(prediction.filter, Samples.of(piece, np.zeros(2), lead), mean, spread)
    scale = (300 - lead) * np.linalg.slogdet(prediction.filter.whitening[0])[1]

    flow, force, _, noise = (part[0] for part in prediction.sampling.sample(np.zeros(1)))
    x, p, expected = mean, spread + prediction.error[0], 0.0
    for k in range(lead, 300):
        acting = (piece.output[[k - whole - 1, k - whole - 2]] * prediction.model.force_per_volt).ravel()
        z, joint = flow @ x + force @ acting, flow @ p @ flow.T + noise
        miss, gain = piece.photocurrent[k] - z[4:], joint[:4, 4:] @ np.linalg.inv(joint[4:, 4:])
        expected += (miss @ np.linalg.solve(joint[4:, 4:], miss) + np.linalg.slogdet(joint[4:, 4:])[1]) / 2
        x, p = z[:4] + gain @ miss, joint[:4, :4] - gain @ joint[4:, :4]
    assert found.cost - scale == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(("steady", "length"), [(True, 150), (False, 150), (True, 5000)])
def test_the_gradient_from_the_backward_run_is_that_of_the_cost(steady, length):
    experiment = Experiment.of(replace(chopped(recorded(0.25), length), moments=None)).thinned(3000)
    family, random = Family(experiment.tables.lab, [experiment]), np.random.default_rng(0)
    likelihood = Likelihood(family, [Evidence(Prediction(experiment, family.start), steady)])
    names = ("particles.frequency.1", "coupling.g1", "measurement_rate.2", "actuators.gain.1", "stray.pickup.1.cos.2")
    free = np.isin(family.names, names)
    point, direction = free * random.normal(0, [[0.05], [1e-4]], (2, len(free)))
    change = (likelihood.cost(point + direction) - likelihood.cost(point - direction)) / 2
    assert likelihood.expand(point, free).gradient @ direction[free] == pytest.approx(change, rel=1e-3)


def test_a_long_record_does_not_magnify_the_nudges_curvature(monkeypatch):
    """The floor's two terms in the gradient each grow with the samples. Their difference must not feel the nudge."""
    experiment = Experiment.of(replace(recorded(0.25), moments=None))
    family = Family(experiment.tables.lab, [experiment])
    likelihood = Likelihood(family, [Evidence(Prediction(experiment, family.start), True)])
    point, free = np.zeros(len(family.names)), np.isin(family.names, "measurement_rate.1")
    fine = likelihood.expand(point, free)
    monkeypatch.setattr("levitangle.analysis.fit.likelihood.NUDGE", 0.02)
    assert likelihood.expand(point, free).gradient == pytest.approx(
        fine.gradient, abs=0.1 * fine.information[0, 0] ** 0.5
    )


def test_the_outputs_give_away_the_devices_estimate():
    tables, volts = coarse_tables(), np.random.default_rng(0).normal(0, 0.012, (3000, 2))
    outputs = Controller(tables).run(volts)
    phase = np.arange(3000) * tables.sample_time / tables.drive.period % 1
    experiment = Experiment.of(Record(tables, "sim", None, [Burst(500, volts[500:], outputs[500:], phase[500:])]))
    loop = Controller(tables)
    loop.run(volts[: 500 + experiment.lead])
    assert np.abs(loop.estimate).max() > 0.1
    assert experiment.starts.estimate[0] == pytest.approx(loop.estimate, abs=1e-3)


def test_the_score_is_unbiased_under_feedback_on_short_bursts_of_a_wrong_plant():
    record = recorded(1.0, plant=WRONG)
    experiment, true = Experiment.of(chopped(record, 512)).thinned(120_000), plant_lab(record.tables.lab, WRONG)
    family = Family(true, [experiment])
    free = np.array([name.startswith(("particles", "actuators", "coupling.g")) for name in family.names])
    evidence = Evidence(Prediction(experiment, true), steady=True)
    local = Likelihood(family, [evidence]).expand(np.zeros(len(free)), free)
    assert local.gradient @ local.covariance @ local.gradient < 26.1  # chi-squared of 8 degrees, p = 0.001


def test_the_short_walks_predict_what_a_walk_at_the_true_step_does():
    """Or else a long record would bias the fit, and reject a right model."""
    tables, quick, exact = coarse_tables(), Experiment.of(recorded(0.25)), Experiment.of(recorded(0.25))
    walk = Walk(*close_ratio(tables.sample_time / tables.drive.period, 2000, 8000, 1e-6))
    vars(exact).update(walks=(walk, walk, 0.0), walked_gains={walk: tables.periodic})  # by nearest row, as the step law
    found, wanted = (Prediction(one, tables.lab) for one in (quick, exact))
    assert found.gains.kalman == pytest.approx(wanted.gains.kalman, abs=3e-4 * np.abs(wanted.gains.kalman).max())
    harmonics = [np.fft.rfft(one.loop.estimated, axis=0, norm="forward")[:4] for one in (found, wanted)]
    assert harmonics[0] == pytest.approx(harmonics[1], abs=1.5e-4)


@pytest.mark.parametrize(
    ("preset", "change"),
    [
        ("coulomb-pair", "coupling.distance_amplitude=700 nm"),
        ("best-attractive", "loop.sample_time=4 us"),
        ("best-attractive", 'stray.pickup=[{harmonic = 8, amplitude = "1 mV"}]'),
    ],
)
def test_the_fits_quick_flow_is_the_designs(preset, change):
    lab, phases = load_lab(preset, [change]), np.random.default_rng(0).random(20)
    times = lab.loop.sample_time * lab.omega0, lab.loop.delay * lab.omega0
    flows = (kind(Model(lab), *times).sample(phases) for kind in (_QuickSampling, Sampling))
    for found, wanted in zip(*flows, strict=True):
        assert found == pytest.approx(wanted, abs=1e-6 * np.abs(wanted).max())


def test_the_moments_scatter_as_their_covariance_says():
    experiment = Experiment.of(recorded(0.5))
    statistics = Evidence(Prediction(experiment, experiment.tables.lab), steady=True).statistics
    ratio = np.sum(statistics.by_block**2, axis=0) / np.diag(statistics.noise)
    assert np.abs(np.log(ratio)).max() < 4.5 * (2 / len(statistics.by_block)) ** 0.5
    correlation = statistics.noise / np.sqrt(np.outer(*[np.diag(statistics.noise)] * 2))
    assert ratio.mean() == pytest.approx(1, abs=3.5 * (2 * np.mean(correlation**2) / len(statistics.by_block)) ** 0.5)


def test_error_bars_hold_where_the_data_fix_only_a_sum():
    """The shot noise's correlation gives the sum of the two cross-talks. Under feedback little tells them apart."""
    plant = ("particles.frequency=[29.4 kHz, 27 kHz]", "detectors.crosstalk=[[1, -0.02], [0.05, 1]]")
    record = recorded(0.1, lab=plant[:1], plant=plant)
    found = calibrate([Experiment.of(record)], hold=["stray", "actuators", "loop", "coupling.phase", "coupling.g1"])
    crosstalk = [one for one in found.estimates if "crosstalk" in one.name]
    assert "fitted only together with others" in [one.status for one in crosstalk]
    for one, true in zip(crosstalk, (-0.02, 0.05), strict=True):
        assert one.value == pytest.approx(true, abs=3 * one.error)


def test_no_record_holds_its_length_scale():
    experiment = Experiment.of(recorded(0.25))

    def cost(lab):
        family = Family(lab, [experiment])
        return Likelihood(family, [Evidence(Prediction(experiment, lab), False)]).cost(np.zeros(len(family.names)))

    lab, larger = experiment.tables.lab, rescaled(experiment.tables.lab, 1.3)
    assert cost(larger) == pytest.approx(cost(lab), abs=1e-3)
    assert cost(replace(lab, detectors=larger.detectors)) > cost(lab) + 100


@pytest.mark.parametrize("preset", presets())
@pytest.mark.parametrize("in_gas", [False, True])
def test_the_written_lab_file_says_the_fitted_plant_and_keeps_every_comment(preset, in_gas):
    lab, experiments = load_lab(preset), [replace(Experiment.of(recorded(0.25)), lead=10**6)]
    family = Family(lab, experiments, in_gas)
    assert in_gas or calibrated_text(lab, family.lab(np.zeros(len(family.names))), None) == lab.text
    plant = rescaled(
        family.lab(np.clip(np.random.default_rng(1).normal(0, 0.05, len(family.names)), *family.bounds)), 1
    )
    written = parse_lab(calibrated_text(lab, plant, 0.02))
    assert all(line.partition("#")[2] in written.text for line in lab.text.splitlines())
    assert written.detectors.gain_uncertainty == (0.02, 0.02)
    assert written.loop.delay == pytest.approx(plant.loop.delay, rel=1e-4)

    def numbers(model):
        return (
            *model.matrices(grid(5)),
            model.W,
            model.force_per_volt,
            model.force(grid(5)),
            model.drive.pickup(grid(5)),
        )

    for found, wanted in zip(numbers(Model(written)), numbers(Model(plant)), strict=True):
        assert found == pytest.approx(wanted, abs=3e-4 * np.abs(wanted).max())


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda volts: np.clip(100 * volts, -1, 1), "clipped"),
        (lambda volts: volts * [1, 0], "never changes"),
        (lambda volts: volts * np.nan, "0 usable"),
    ],
)
def test_spoilt_bursts_are_refused_with_the_cause(spoil, cause):
    record = recorded(0.25)
    with pytest.raises(InputError, match=cause):
        Experiment.of(replace(record, bursts=[replace(b, photocurrent=spoil(b.photocurrent)) for b in record.bursts]))
