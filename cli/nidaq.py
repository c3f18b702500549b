"""The options of `--backend nidaq`, opening its cards, and `nidaq-timing`."""

from collections.abc import Collection, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from . import output
from .options import JsonOption, LabArgument, SetOption, seconds

if TYPE_CHECKING:
    from ..hardware.nidaq.timing import Trial
    from ..sim.bench import Rig
    from ..sim.virtual_card import Profile
    from .devices import Request

_MISSED_LIMIT = 0.05
_RATES = (0.5, 1.0, 2.0, 4.0)  # times the lab's own


class VirtualCard(StrEnum):
    PCIE = "pcie"
    PCIE_SIMULTANEOUS = "pcie-simultaneous"
    PCIE_TWO_OUTPUTS = "pcie-two-outputs"
    USB = "usb"


_Card = Annotated[
    str | None, typer.Option("--card", metavar="NAME", help="nidaq: such as Dev1.  [default: the only card]")
]
_Core = Annotated[
    int, typer.Option("--core", min=-64, max=63, help="nidaq: the loop's processor core; -1 is the last.")
]
_VirtualCard = Annotated[VirtualCard, typer.Option("--virtual-card", help="nidaq: the kind of card for --virtual.")]
_MissEdges = Annotated[
    float, typer.Option("--miss-edges", metavar="SHARE", help="nidaq: with --virtual, miss this share of the edges.")
]


@dataclass(frozen=True)
class Options:
    card: _Card = None
    plant_card: Annotated[
        str | None,
        typer.Option("--plant-card", metavar="NAME", help="nidaq: the card that plays the particles in hil."),
    ] = None
    core: _Core = -1
    missed_limit: Annotated[
        float, typer.Option("--missed-limit", metavar="SHARE", help="nidaq: trip beyond this share of missed edges.")
    ] = _MISSED_LIMIT
    virtual_card: _VirtualCard = VirtualCard.PCIE
    miss_edges: _MissEdges = 0.0


@contextmanager
def connect(options: Options, request: "Request") -> Iterator["Rig"]:
    from ..controller.errors import InputError
    from ..hardware.nidaq.card import open_card
    from ..hardware.nidaq.device import NiDaq
    from ..hardware.nidaq.fit import assumptions
    from ..hardware.nidaq.station import Station
    from ..sim.bench import Rig

    profile = _profile(options, request.virtual)
    with ExitStack() as stack:
        if profile is not None:
            from ..sim.nidaq_bench import virtual_rig

            opening = virtual_rig(request.seed, profile=profile, missed_limit=options.missed_limit)
            device, bench, rack = stack.enter_context(opening)
            rack.miss_at_random(options.miss_edges)
        else:
            if request.emulated != bool(options.plant_card):
                raise InputError("--plant-card: names the second card for hil, which needs it, and for nothing else")
            station = Station(open_card(options.card), options.core, request.emulated)
            device, bench = (
                stack.enter_context(NiDaq(station, request.lab, options.missed_limit)),
                None,
            )
            if options.plant_card:
                from ..sim.nidaq_bench import NiDaqBench

                plant = Station(open_card(options.plant_card, "--plant-card"), options.core - 1 if options.core else 1)
                bench = stack.enter_context(closing(NiDaqBench(plant, station, device, request.seed)))
        _tell_changes(device.overrides(request.lab), assumptions(request.lab))
        try:
            yield Rig(device, bench)
        finally:
            output.warn(device.notes + (bench.notes if bench else []))


def nidaq_timing(
    lab: LabArgument,
    card: _Card = None,
    duration: Annotated[str, typer.Option(metavar="T", help="At each rate.")] = "5 s",
    core: _Core = -1,
    virtual: Annotated[bool, typer.Option("--virtual", help="Use a virtual card.")] = False,
    virtual_card: _VirtualCard = VirtualCard.PCIE,
    miss_edges: _MissEdges = 0.0,
    out: Annotated[Path | None, typer.Option("--out", "-o", metavar="FILE", help="For a figure of the jitter.")] = None,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Measure the rate and jitter that an NI card and this PC hold, with the outputs at their safe levels."""
    from ..controller import load_lab
    from ..controller.lab.load import parse_lab
    from ..hardware.nidaq.card import open_card
    from ..hardware.nidaq.device import NiDaq
    from ..hardware.nidaq.fit import SHORTEST_SAMPLE, assumptions
    from ..hardware.nidaq.station import Station
    from ..hardware.nidaq.timing import time_loop

    time, written = seconds(duration, "--duration") or 0.0, load_lab(lab, overrides or ())
    # The timing needs no filter; but a real card parks real drives, so their calibration is never assumed.
    assumed = {key: value for key, value in assumptions(written).items() if virtual or key == "detectors.bandwidth"}
    written = parse_lab(written.text, written.name, assumed)
    profile = _profile(Options(card, None, core, virtual_card=virtual_card, miss_edges=miss_edges), virtual)
    with ExitStack() as stack:
        if profile is not None:
            from ..sim.virtual_card import virtual_cards

            stack.enter_context(virtual_cards(profile)).miss_at_random(miss_edges)
        station = Station(open_card(card), None if virtual else core)
        fitted, trials = NiDaq(station).fit(written), []
        for h in sorted({max(fitted.loop.sample_time / rate, SHORTEST_SAMPLE) for rate in _RATES}, reverse=True):
            with output.progress(f"Timing {1e-3 / h:.4g} kHz") as progress:
                trials.append(time_loop(station, fitted, h, time, progress))

    own = min(trials, key=lambda trial: abs(trial.sample_time - fitted.loop.sample_time))
    output.warn(own.notes)
    output.warn(f"at {1e-3 / trial.sample_time:.4g} kHz, {trial.failure}" for trial in trials if trial.failure)
    if out is not None:
        from ..analysis import figures
        from ..hardware.nidaq.timing_figure import timing_figure

        figures.save(timing_figure(str(station.card), trials), out)
    rows = [_timing_report(trial) for trial in trials]
    if as_json:
        output.print_json(
            {"passed": own.held, "card": str(station.card), "rate_hz": 1 / own.sample_time, "rates": rows}
        )
    else:
        header = ["rate", "missed", "in a row", "jitter: median", "99.9%", "worst", "written by: 99.9%", ""]
        output.print_table(header, map(_timing_row, rows))
        advice = "holds" if own.held else "does not hold"
        fix = "" if own.held else "; raise loop.sample_time, tune the PC, or use --backend redpitaya"
        output.say(f"{station.card} {advice} this lab's {1e-3 / own.sample_time:.4g} kHz{fix}.")
    raise typer.Exit(0 if own.held else 1)


def _profile(options: Options, virtual: bool) -> "Profile | None":
    """The kind of virtual card, or None for a real one. Refuses the options of the other."""
    from ..controller.errors import InputError

    if not virtual:
        if options.miss_edges or options.virtual_card != VirtualCard.PCIE:
            raise InputError("--virtual-card and --miss-edges are for the virtual card; add --virtual")
        return None
    if options.card or options.plant_card:
        raise InputError("--card and --plant-card name real cards; drop them, or drop --virtual")
    if not 0 <= options.miss_edges <= 0.5:
        raise InputError("--miss-edges: must lie between 0 and 0.5; for 1 % write 0.01")
    from ..hardware.nidaq.private import require_package
    from ..sim.virtual_card import profiles

    require_package()
    return getattr(profiles, options.virtual_card.name)


def _tell_changes(keys: dict[str, Any], lacking: Collection[str]) -> None:
    for opening, assumed in (("the lab file lacks what a real card needs; assuming", True), ("designing with", False)):
        if told := [f"{key} = {value}" for key, value in keys.items() if (key in lacking) == assumed]:
            output.warn([f"{opening} {', '.join(told)}" + ("" if assumed else ", as the card does")])


def _timing_report(trial: "Trial") -> dict[str, Any]:
    report = {"rate_hz": 1 / trial.sample_time, "held": trial.held, "missed_share": trial.missed_share}
    report |= {"longest_gap": trial.longest_gap, "jitter_s": trial.spread(trial.woke)}
    return report | {"written_s": trial.spread(trial.wrote), "failure": trial.failure}


def _timing_row(report: dict[str, Any]) -> list[str]:
    times = [*report["jitter_s"].values(), report["written_s"]["p999"]]
    counts = [f"{report['rate_hz'] / 1e3:.4g} kHz", f"{report['missed_share']:.3%}", str(report["longest_gap"])]
    return [*counts, *(f"{time * 1e6:.1f} us" for time in times), "held" if report["held"] else "not held"]
