"""The controller core on a Red Pitaya, as a `Device`."""

import time
import zlib
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from ...analysis.record import Burst, Moments
from ...controller.errors import InputError
from ...controller.interlock import Cause, Mode
from ...controller.lab.redpitaya import RedPitaya as Section
from ...controller.lab.schema import Lab
from ...controller.model import Model
from ...controller.tables import GainTables
from ...gateware.board.registers import BOARD, Route
from ...gateware.core import formats, wiring
from ...gateware.core.driver import COMMAND_STEPS, CoreStatus, Driver
from ...gateware.core.formats import CLOCK, Table
from ...gateware.core.quantiser import FixedTables, quantise
from ...gateware.emulator.driver import EmulatorDriver
from ...gateware.registers import View
from ..device import Device, DeviceError, Probe, Status, tag_of
from . import analog
from .board import Board

_PATIENCE = 2.0  # seconds beyond the time that a step should take
_LONGEST_SLEEP = 0.25  # so that a dead link is noticed in the middle of a long wait
_PARKED_STEP = 1 / 256  # of Omega0, in a label
T = TypeVar("T")


class RedPitaya(Device):
    """Takes over `board`, and closes it. The loop runs in the FPGA, and so outlives this object and its link.

    Args:
        route: what the core is connected to. A board that a self-test left routed elsewhere holds no real particles,
            and is taken back; otherwise a run would record the emulator. None leaves the route as it is.
        sleep: how the host passes time. The device's clock is the core's own sample counter.
        assumed: values for the [redpitaya] keys that a lab leaves out.
    """

    name = "redpitaya"
    outlives_host = True

    def __init__(
        self,
        board: Board,
        *,
        route: Route | None = Route.CONTROLLER,
        sleep: Callable[[float], None] = time.sleep,
        assumed: Mapping[str, Any] | None = None,
    ) -> None:
        self.board, self._sleep, self._assumed = board, sleep, dict(assumed or {})
        self._quantised: tuple[GainTables, FixedTables] | None = None
        self._tags: dict[Table, int] = {}
        self._own_tag, self._seconds, self._samples = 0, 0.0, 0
        try:
            self.core = Driver(board)
            self.longest_burst = self.core.build.burst_samples
            self._read_pace()
            if route is not None:
                self.set_route(route)
        except BaseException:
            board.close()
            raise

    def section(self, lab: Lab) -> Section:
        """The [redpitaya] keys that hold for `lab` on this device."""
        return lab.redpitaya.with_defaults(self._assumed)

    @property
    def fixed(self) -> FixedTables:
        """`tables` as the core holds them."""
        if self.tables is None:
            raise InputError(f"{self.name} has no tables from this program; load them first")
        if self._quantised is None or self._quantised[0] is not self.tables:
            self._quantised = self.tables, self._quantise(self.tables, running=True)
        return self._quantised[1]

    @property
    def route(self) -> Route:
        return Route(View(self.board, BOARD)["route"])

    def overrides(self, lab: Lab) -> dict[str, Any]:
        return analog.converter_overrides(lab, self.section(lab))

    def nearest_sample_time(self, wanted: float) -> float:
        return wiring.nearest_step_clocks(wanted, self.core.build) / CLOCK

    def latency(self, lab: Lab) -> float:
        return wiring.shortest_delay(self.core.build, analog.wiring_of(self.section(lab)))

    def check(self, lab: Lab) -> None:
        if changes := self.overrides(lab):
            key, value = changes.popitem()
            raise InputError(f'{key}: this board has "{value}"; set that, and design again')
        super().check(lab)
        stated, found = lab.redpitaya.generation, self.board.system.generation
        if stated and found and stated != found:
            raise InputError(
                f"redpitaya.generation: is {stated}, but the board is a {self.board.system.model}; set {found}"
            )
        if (states := len(Model(lab).states)) > self.core.build.states:
            raise InputError(
                f"{lab.name} has {states} states, but the image holds {self.core.build.states}; "
                f"build one with `levitangle gateware build --states {states}`"
            )

    def status(self) -> Status:
        core = self._core_status()
        unlocked = Cause.LOST_LOCK if core.live and not core.locked else Cause(0)
        bank = self._bank(core)
        return Status(
            mode=core.mode,
            sample=core.samples,
            cause=core.cause,
            findings=core.findings | unlocked,
            ready=core.ready and core.locked,
            tag=self._tag(bank) if bank else 0,
        )

    def now(self) -> float:
        self._core_status()
        return self._seconds

    def wait(self, seconds: float) -> None:
        end, moved_at = self.now() + seconds, time.monotonic()
        while (left := end - (before := self._seconds)) > 0:
            self._sleep(min(max(left, self._sample_time), _LONGEST_SLEEP))
            if self.now() > before:
                moved_at = time.monotonic()
            elif time.monotonic() - moved_at > _PATIENCE:
                raise DeviceError(f"the FPGA of {self.board.address.host} takes no samples; check its clock")

    def moments(self) -> Moments:
        fixed = self.fixed
        self.core.request_moments()
        return Moments(*self._await(lambda: self.core.moments(fixed), self._sample_time)[1:])

    def load(self, tables: GainTables) -> None:
        super().load(tables)
        self._own_tag = tag_of(tables)

    def park(self) -> None:
        """One command that never clears a trip, so that one which comes at this very moment is kept."""
        core = self._core_status()
        if core.pending or max(core.live, core.wanted) >= Table.A:
            self._order(Table.COOLING)

    def close(self) -> None:
        self.board.close()

    def require_idle(self) -> None:
        core = self._core_status()
        if core.live or core.wanted:
            raise InputError(
                f"{self.board.address.host} is running, and may be holding particles; when it is safe, release it "
                "with `levitangle release`"
            )

    def set_route(self, route: Route) -> None:
        """Connect the core, or the emulator, to the pins. A controller that is running on them is never cut off."""
        registers, host = View(self.board, BOARD), self.board.address.host
        found = registers.read("has_emulator", "route")
        if found["route"] == route:
            return
        if not found["has_emulator"]:
            raise InputError(f"the image on {host} has no emulator; build one with it, and load that")
        if found["route"] == Route.CONTROLLER:
            self.require_idle()
        self.release()
        EmulatorDriver(self.board).stop()
        if found["route"] != Route.CONTROLLER:  # any setting unseals a test's tables, which must not meet particles
            self.core.registers["parked"] = self.core.registers["parked"]
        registers["route"] = route
        if registers["route"] != route:
            raise DeviceError(f"{host} did not change its route; load the image again")

    def _load(self, tables: GainTables, running: bool) -> None:
        label = _label(tables)
        if running and not _suits(label, self.core.label(Table.COOLING)):
            raise InputError("the states and the parked coupling cannot change while the loop runs; stop it, then load")
        fixed = self._quantise(tables, running)
        self._tags.clear()
        bank = self.core.load(fixed, label)
        self._read_pace()
        if self._core_status().wanted >= Table.A:  # after a trip meanwhile, the core refuses the order
            self._go_live(bank, tables.drive.period)
        self._quantised = tables, fixed

    def _command(self, mode: Mode) -> None:
        if mode != Mode.ENTANGLING:
            if self._order(Table(mode), clear=True).refused:
                raise InputError(f"{self.name} has no whole cooling table; load the tables again")
            return
        fixed, tables = self.fixed, self.tables
        assert tables is not None
        # The interlocks' limits cannot follow a retuning while the modulation runs, so they catch up here.
        if self.core.registers.read(*fixed.settings) != fixed.settings or self.status().tag != self._own_tag:
            self._load(tables, running=True)
        self._go_live(self._bank(self._core_status()), tables.drive.period)

    def _burst(self, samples: int, probe: Probe | None) -> Burst:
        fixed = self.fixed
        volts, half_period = probe or ((0.0, 0.0), 0)
        first, second = (
            round(min(max(level / step, -formats.HIGHEST_CODE), formats.HIGHEST_CODE))
            for level, step in zip(volts, fixed.wiring.output_step, strict=True)
        )
        self.core.request_burst((first, second), 2 * half_period, samples - 1)
        duration = self.longest_burst * self._sample_time
        self._sleep(min(duration, _LONGEST_SLEEP))
        return Burst(*self._await(lambda: self.core.burst(fixed, samples), duration)[1:])

    def _quantise(self, tables: GainTables, running: bool) -> FixedTables:
        scales = self.core.scales() if running else None
        return quantise(tables, self.core.build, analog.wiring_of(self.section(tables.lab)), scales)

    def _go_live(self, bank: Table, period: float) -> None:
        """The core would wait for cold particles for ever; an order that outlived its moment is withdrawn."""
        core = self._order(bank)
        if core.live >= Table.A:  # a retuning is sure to come, but at the end of the old table's period
            self._await(lambda: self._settled() or None, period)
        elif core.live != core.wanted:
            self.wait(2 * period)
            if not self._settled():
                self._order(Table.COOLING)

    def _settled(self) -> bool:
        core = self._core_status()
        return core.live == core.wanted

    def _order(self, table: Table, clear: bool = False) -> CoreStatus:
        self.core.command(table, clear=clear)
        self._await(lambda: None if self._core_status().pending else True, self._sample_time)
        self._sleep(COMMAND_STEPS * self._sample_time)
        return self._core_status()

    def _await(self, attempt: Callable[[], T | None], expected: float) -> T:
        deadline = None
        while (result := attempt()) is None:
            deadline = deadline or self.now() + 2 * expected + _PATIENCE
            if self._seconds > deadline:
                raise DeviceError(f"the FPGA of {self.board.address.host} does not respond; load the image again")
            self.wait(max(expected / 8, self._sample_time))
        return result

    def _core_status(self) -> CoreStatus:
        core = self.core.status()
        if core.samples < self._samples:
            self.close()
            raise DeviceError(
                f"the FPGA of {self.board.address.host} was loaded anew or lost its clock, so the feedback has "
                "stopped; check who else uses the board, then connect again"
            )
        self._seconds += (core.samples - self._samples) * self._sample_time
        self._samples = core.samples
        return core

    def _read_pace(self) -> None:
        self._sample_time = max(self.core.registers["step_clocks"], self.core.build.step_clocks) / CLOCK

    def _bank(self, core: CoreStatus) -> Table:
        """The periodic table that is live, or that would go live."""
        if core.live >= Table.A:
            return core.live
        whole = sorted(core.sealed - {Table.COOLING}) if Table.COOLING in core.sealed else []
        return min(whole, key=lambda bank: self._tag(bank) != self._own_tag, default=Table.NONE)

    def _tag(self, bank: Table) -> int:
        if bank not in self._tags:
            self._tags[bank] = self.core.label(bank) & 0xFFFF_FFFF
        return self._tags[bank]


def _label(tables: GainTables) -> int:
    """The tag, then 16 bits each for what a retuning may not change and the core's settings do not show."""
    parked, states = (
        round(tables.drive.parked_coupling / _PARKED_STEP) + 2**15,
        zlib.crc32(repr(tables.states).encode()),
    )
    return tag_of(tables) | (parked & 0xFFFF) << 32 | (states & 0xFFFF) << 48


def _suits(new: int, running: int) -> bool:
    return new >> 48 == running >> 48 and abs((new >> 32) - (running >> 32)) * _PARKED_STEP <= 0.02
