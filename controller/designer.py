"""From a lab to its gain tables."""

import numpy as np

from .advice import warnings_for
from .errors import InputError, NoSolutionError
from .ideal import IdealLoop
from .lab.schema import Lab
from .law import Gains, Signals
from .model import Model
from .periodic import grid, interpolate
from .regulator import energy_cost, regulate
from .results import Performance
from .sampled import SampledLoop, default_bins
from .tables import GainTables, Waveforms

_FEWEST_SAMPLES = 2.5  # in a cycle of the drive; at 2, the covariance's first harmonic aliases
_MOST_BINS = 1 << 14
_MOST_TAPS = 1 << 21  # bins times samples of delay
_BIN_NOISE = 1e-3  # of the force's variance


def design(lab: Lab) -> GainTables:
    """Solve the ideal loop, the sampled loop and the cooling loop of `lab`.

    Raises `InputError` for a lab that no table can serve, and `NoSolutionError` where no feedback stabilises it.

    >>> from levitangle.controller import load_lab
    >>> round(design(load_lab("paper-attractive")).predicted.unconditional.mean, 3)
    0.145
    """
    if not isinstance(lab, Lab):
        raise InputError(f"design takes a Lab, not {type(lab).__name__}; call design(load_lab(...))")
    model, parked = Model(lab), Model(lab, parked=True)
    model.drive.require_common_period()
    cycle = model.drive.period / model.drive.fastest_cycles / lab.omega0
    if not model.drive.static and lab.loop.sample_time * _FEWEST_SAMPLES > cycle:
        raise InputError(
            f"loop.sample_time: the drive's cycle of {cycle:.3g} s needs at least {_FEWEST_SAMPLES} samples; lower it"
        )
    bins = lab.loop.table_bins or default_bins(model)
    most_bins = min(_MOST_BINS, _MOST_TAPS / max(1, lab.loop.delay / lab.loop.sample_time))
    if bins > most_bins:
        raise InputError(
            f"loop.delay: its samples times {bins} table bins exceed the limit of {_MOST_TAPS:,}; "
            "raise loop.sample_time or lower loop.table_bins"
        )
    try:
        loop, resting = SampledLoop(model), SampledLoop(parked)
        closed = regulate(loop)
        cold = resting.close(energy_cost(), lab.regulator.cooling_effort or lab.regulator.effort)
        # The negativity regulator settles to 1e-5, so finer steps would add only time.
        ideal = IdealLoop(lab, 1e-6 if lab.regulator.cost == "negativity" else 1e-9).performance()
    except NoSolutionError as error:
        raise NoSolutionError(
            f"{lab.name} has no design; check its coupling, efficiency and regulator.effort. The solver found {error}"
        ) from None
    predicted = loop.performance(closed, len(ideal.conditional.covariance))
    if not np.isfinite([predicted.unconditional.mean, ideal.unconditional.mean]).all():
        raise NoSolutionError(f"{lab.name} gives a state beyond double precision; weaken the modulation")
    periodic = loop.gains(closed, bins)
    while lab.loop.table_bins is None and 2 * bins <= most_bins and _bin_noise(periodic, predicted) > _BIN_NOISE:
        periodic = loop.gains(closed, bins := 2 * bins)
    return GainTables(
        lab=lab,
        omega0=lab.omega0,
        sample_time=lab.loop.sample_time,
        delay=lab.loop.delay,
        states=tuple(model.states),
        warnings=warnings_for(model, periodic, predicted),
        signals=_signals(lab),
        drive=_waveforms(model, parked, bins),
        periodic=periodic,
        cooling=resting.gains(cold, 1),
        ideal=ideal,
        predicted=predicted,
        cooled=resting.performance(cold, 1),
    )


def _bin_noise(gains: Gains, predicted: Performance) -> float:
    """The share of the force's variance that comes from reading the nearest row of a quickly changing gain."""
    change = (np.roll(gains.feedback, -1, axis=0) - gains.feedback)[:, :, :4]
    spread = interpolate(predicted.excess, grid(len(change)))
    return float(np.sum((change @ spread) * change) / 12 / np.sum(gains.output_rms**2))


def _signals(lab: Lab) -> Signals:
    minimum, bias, maximum, safe, _ = np.array([lab.actuators.levels(k) for k in (0, 1)]).T.copy()
    return Signals(lab.converters.input_range, lab.output_step, bias, minimum, maximum, safe)


def _waveforms(model: Model, parked: Model, bins: int) -> Waveforms:
    drive, phases = model.drive, grid(bins)
    rest = parked.drive.distance(grid(1))
    return Waveforms(
        period=drive.period / model.lab.omega0,
        cycles=drive.fastest_cycles,
        coupling=drive.coupling(phases),
        trap_power=drive.amplitude(phases) ** 2,
        distance=drive.distance(phases),
        parked_coupling=drive.interaction.parked,
        parked_distance=None if rest is None else float(rest[0]),
    )
