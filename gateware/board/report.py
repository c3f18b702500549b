"""The design's size, from synthesis of the whole top level, and its speed."""

from dataclasses import dataclass

from ..core.formats import Build
from ..tools.synthesis import Netlist, Resources, synthesise
from ..tools.timing import TimingPath, longest_paths
from .chips import chip_named
from .top import NAME, Top


@dataclass(frozen=True)
class Report:
    """`paths` are estimates, slowest first: nothing was placed or routed."""

    tool: str
    used: Resources
    capacity: Resources
    build: Build
    paths: list[TimingPath]

    @property
    def fits(self) -> bool:
        return all(used <= there for used, there in zip(self.used, self.capacity, strict=True))


def netlist(states: int = 4, emulator: bool = True) -> Netlist:
    return synthesise(Top(states, emulator), NAME)


def report(chip: str = "xc7z010", states: int = 4, emulator: bool = True) -> Report:
    """Takes a few minutes."""
    capacity, build = chip_named(chip).capacity, Build(states)
    mapped = netlist(states, emulator)
    return Report(mapped.tool, mapped.resources, capacity, build, longest_paths(mapped))
