"""A design's filter, run over a recording."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..controller.compiled import Array
from ..controller.errors import InputError, NoSolutionError
from ..controller.lab.load import parse_lab
from ..controller.lab.schema import Lab
from ..controller.lab.sections import Coupling
from ..controller.model import Model
from ..controller.regulator import energy_cost
from ..controller.sampled import SampledLoop
from ..controller.tables import GainTables
from .filter_pass import Pass, Passes
from .innovations import InnovationReport, band_that_matters, check_passes, fastest_band, passes_of
from .record import Burst, Record, require_steady
from .traces import Trace

_LONGEST = 1 << 20  # samples in one pass


@dataclass(frozen=True)
class Replay:
    """The tests over all of a recording, and its longest stretch to look at.

    Attributes:
        readings: of that stretch, in volts; (sample, channel).
        estimate: of (X1, P1, X2, P2) about the orbit, in zero-point units; (sample, 4).
        settled: the first sample at which the estimate no longer shows that it started from rest.
    """

    lab: Lab
    sample_time: float
    report: InnovationReport
    readings: Array
    estimate: Array
    settled: int


def replay_record(record: Record, tables: GainTables, progress: Callable[[float], None] = lambda done: None) -> Replay:
    """Run `tables` over a record's bursts, with the outputs and phases that it holds."""
    require_steady(record)
    taken, modulated = record.tables, record.mode == "entangling"
    if abs(tables.sample_time / taken.sample_time - 1) > 1e-6:
        raise InputError(f'the record has another sample time; add --set "loop.sample_time={taken.sample_time:.9g} s"')
    if modulated and abs(tables.drive.period / taken.drive.period - 1) > 1e-3:
        raise InputError(
            f"the record's drives repeat every {taken.drive.period:.6g} s, and the design's every "
            f"{tables.drive.period:.6g} s; --set coupling.frequency to the one that ran"
        )
    passes = passes_of(tables, tables.periodic if modulated else tables.cooling)
    return _replay(tables.lab, passes, record.bursts, band_that_matters(tables), progress)


def resting_model(lab: Lab, channels: int) -> Model:
    """The model of a recording with the drives parked. One channel is particle 1, alone in its trap."""
    if channels == 1:
        own = tuple(mode.model_copy(update={"rms": (mode.rms[0], 0.0)}) for mode in lab.detectors.resonances)
        apart = {"crosstalk": ((lab.detectors.crosstalk[0][0] or 1.0, 0.0), (0.0, 1.0)), "resonances": own}
        coupling = Coupling.model_validate({"g0": 0})
        lab = replace(lab, coupling=coupling, trap_modulation=None, detectors=lab.detectors.model_copy(update=apart))
    return Model(lab, parked=True)


def replay_trace(trace: Trace, lab: Lab, progress: Callable[[float], None] = lambda done: None) -> Replay:
    """Run the filter of `lab`, made anew for the trace's rate, over a recording with no feedback and no modulation."""
    changes = {"loop.sample_time": f"{1 / trace.rate!r} s", "loop.delay": "0 s", "loop.external_delay": "0 s"}
    try:
        model = resting_model(parse_lab(lab.text, lab.name, changes), len(trace.channels))
        loop = SampledLoop(model)
        gains = loop.gains(loop.close(energy_cost(), lab.regulator.effort), 1)
    except (InputError, NoSolutionError) as error:
        raise InputError(f"{lab.name} has no filter at {trace.name}'s {trace.rate:.6g} Hz: {error}") from None
    parts = [
        part for stretch in trace.stretches for part in np.array_split(stretch, 1 + (len(stretch) - 1) // _LONGEST)
    ]
    bursts = [Burst(0, part, np.broadcast_to(0.0, (len(part), 2)), np.broadcast_to(0.0, len(part))) for part in parts]
    passes = Passes(gains, np.zeros(2), len(trace.channels))
    return _replay(model.lab, passes, bursts, fastest_band(lab, model.drive.interaction.parked), progress)


def _replay(lab: Lab, passes: Passes, bursts: list[Burst], band: float, progress: Callable[[float], None]) -> Replay:
    if not bursts:
        raise InputError("the record holds no bursts of raw samples; record for longer")

    def each() -> Iterator[Pass]:
        for k, burst in enumerate(bursts):
            progress(k / len(bursts))
            yield passes(burst)

    report, shown = check_passes(each(), lab.loop.sample_time, band), max(bursts, key=lambda burst: len(burst.phase))
    estimate, settled = passes.estimate(shown)
    readings = np.asarray(shown.photocurrent[-len(estimate) :], dtype=float)
    return Replay(lab, lab.loop.sample_time, report, readings, estimate[:, :4], settled)
