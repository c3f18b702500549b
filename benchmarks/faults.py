"""Seeded runs on a virtual Red Pitaya, each with one fault at a random moment: `python benchmarks/faults.py [RUNS]`.

A host loads, cools, entangles, records, retunes, parks and entangles again, through pyrpl. Somewhere in that, the
link, the host, the image or the plant fails. The board is then left alone for 20 ms, and a new host must bring the
same pair back to entanglement. Throughout, a witness looks straight into the gateware's twin and the emulated plant.
The runs share out over all cores.
"""

import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, partial
from itertools import cycle
from multiprocessing import get_context

import numpy as np

from levitangle.controller import design, load_lab
from levitangle.controller.errors import LevitangleError
from levitangle.controller.tables import GainTables
from levitangle.gateware.board.registers import Route
from levitangle.gateware.core.driver import Driver
from levitangle.gateware.core.formats import CLOCK, LOCK_EDGES, Table
from levitangle.gateware.core.quantiser import quantise
from levitangle.gateware.core.twin_state import M, R
from levitangle.gateware.emulator.registers import EMULATOR
from levitangle.gateware.registers import BASE, REGION_BYTES
from levitangle.hardware import Supervisor
from levitangle.hardware.redpitaya import RedPitaya
from levitangle.hardware.redpitaya.analog import wiring_of
from levitangle.hardware.redpitaya.board import TIMEOUT, Board
from levitangle.hardware.redpitaya.image import parse_image
from levitangle.sim.bench import Fault, Setup
from levitangle.sim.redpitaya_bench import NOMINAL, EmulatorBench, add_particles
from levitangle.sim.virtual_board import LinkFault, VirtualBoards
from levitangle.sim.virtual_board.fpga import virtual_image

BOUND = 400.0  # zero-point lengths, under half of the ADC's range; kicks alone reach 200
LOST = 2000.0  # over twice that range; the emulator's own numbers end near 3000
KILLED, REPLACED, OFFERED = "host killed in mid-upload", "image replaced", "wrong image offered"
DARK, KICK = "both detectors blocked", "kick"
KINDS = (*LinkFault, KILLED, REPLACED, OFFERED, *Fault, DARK, KICK)
CONTROL_KINDS = (DARK, Fault.CLIPPING)  # the pair can survive on one detector, and a kick of this size
_UNATTENDED, _GLANCE, _CLOSE_GLANCE = 0.02, round(100e-6 * CLOCK), round(1e-6 * CLOCK)
_MODULATED_STEPS = EMULATOR.index("modulated_steps")
_SETTINGS = ["redpitaya.reference=external"]
# The host's script, with about how long each stage takes. A fault picks a stage, and then a moment in it.
_STAGES = {
    "load": 0.05,
    "entangle": 0.01,
    "record": 0.02,
    "retune": 0.035,
    "park": 0.002,
    "reload": 0.04,
    "again": 0.01,
}
_UPLOADS = ("load", "retune", "reload")


@dataclass
class Outcome:
    kind: str
    stage: str
    peak: float = 0.0  # the largest |X| of either particle
    noticed: float = 0.0  # real seconds from a link's failure to the host's exception
    breaches: set[str] = field(default_factory=set)


@cache
def designs() -> tuple[GainTables, GainTables]:
    first, second = (design(load_lab("paper-attractive", [*_SETTINGS, f"regulator.effort={q}"])) for q in (0.1, 0.3))
    return first, second


@cache
def _whole_tables() -> set[bytes]:
    wiring = wiring_of(designs()[0].lab.redpitaya.with_defaults(NOMINAL))
    first = quantise(designs()[0], wiring=wiring)
    fixed = first, quantise(designs()[1], wiring=wiring, scales=first.scales)
    return {words.tobytes() for one in fixed for words in (one.cooling, one.periodic)}


class Witness:
    """Looks at the tables after every write, and at the drive every 100 us. It also lets a fault strike on time."""

    def __init__(self, rack: VirtualBoards, breaches: set[str]) -> None:
        self._logic, self._run, self._breaches = rack.logic, rack.logic.run, breaches
        self._due: tuple[int, Callable[[], None]] | None = None
        self._was_allowed, self._seen = False, ()
        vars(rack.logic)["run"] = self.run

    def schedule(self, seconds: float, strike: Callable[[], None]) -> None:
        self._due = self._logic.clocks + round(seconds * CLOCK), strike

    def strike_now(self) -> None:
        if self._due:
            strike, self._due = self._due[1], None
            strike()

    def run(self, clocks: int) -> None:
        board = self._logic.boards[0]
        r = board.core.state.registers
        seen = board.core.state.tables.tobytes(), board.core.state.rates.tobytes(), *r[[R.sealed, R.live, R.wanted]]
        if seen != self._seen:
            core, self._seen = Driver(board), seen
            status = core.status()
            for table in (status.sealed | {status.live, status.wanted}) - {Table.NONE}:
                if core.read_table(table).tobytes() not in _whole_tables():
                    self._breaches.add("a table that is not whole was live, or free to go live")
        while clocks:
            if self._due and self._logic.clocks >= self._due[0]:
                self.strike_now()
            allowed, steps = self._look()
            # The modulation can start and trip within one glance, so look closely while a start is on its way.
            starting = not allowed and (r[R.wanted] >= Table.A or r[R.command] & 0xFF != r[R.ticket])
            step = min(clocks, _CLOSE_GLANCE if starting else _GLANCE)
            self._run(step)
            clocks -= step
            still, later = self._look()
            if later - steps > 4 * self._was_allowed and not (allowed or still):  # four steps empty the pipeline
                self._breaches.add("the modulation ran without a live, locked periodic table")
            self._was_allowed = allowed or still

    def _look(self) -> tuple[bool, int]:
        core, plant = self._logic.boards[0].core.state, self._logic.boards[-1].emulator.state
        allowed = core.registers[R.live] >= Table.A and core.memory[M.good_edges] == LOCK_EDGES
        return allowed, plant.registers[_MODULATED_STEPS]


def one_run(
    seed: int, kind: str, *, interlocks: bool = True, tamper: Callable[[VirtualBoards], None] | None = None
) -> Outcome:
    """Without `interlocks` the core ignores every cause. `tamper` replaces the fault, to test the witness."""
    random, (tables, _) = np.random.default_rng(seed), designs()
    long_write = kind in (KILLED, LinkFault.TORN, LinkFault.CORRUPTED)
    stages = ("record",) if tamper or not interlocks else _UPLOADS if long_write else tuple(_STAGES)
    outcome = Outcome(kind, str(random.choice(stages)))
    route = Route.CONTROLLER if kind == REPLACED else Route.SELF_TEST  # a new image would wipe a plant on its chip

    with VirtualBoards(1 + (kind == REPLACED)) as rack:
        board = rack.boards[0]

        def connect() -> RedPitaya:
            return RedPitaya(rack.connect(), route=route, sleep=rack.sleep, assumed=NOMINAL)

        device = connect()
        if kind == REPLACED:
            bench = add_particles(rack, tables.lab, seed=seed)
        else:
            bench = EmulatorBench(board.fpga, device.section, lambda _: None, cabled=False, seed=seed)
            bench.load(Setup(tables.lab), tables)
        witness, struck = Witness(rack, outcome.breaches), list[float]()

        def strike() -> None:
            struck.append(time.monotonic())
            if not interlocks:
                Driver(board.fpga).registers["ignored"] = 0x3FF
            if tamper:
                tamper(rack)
            elif kind in set(LinkFault):
                if not long_write:  # until now a busy machine must not pass for a fault
                    device.board._open_link._socket.timeout = TIMEOUT
                board.break_link(LinkFault(kind), lateness=TIMEOUT + 1)
            elif kind in set(Fault):
                bench.inject(Fault(kind), int(random.integers(2)))
            elif kind == DARK:
                for channel in (0, 1):
                    bench.inject(Fault.BLOCKED_DETECTOR, channel)
            elif kind == KICK:
                bench.emulator.kick(np.eye(4)[random.choice([1, 3])] * random.uniform(-200, 200))
            elif kind == REPLACED:
                board.fpga.load(virtual_image("xc7z010", None))
            elif kind == KILLED:
                _die_in_next_upload(device, random)
            else:
                device.close()

        with device, suppress(LevitangleError), Supervisor(device) as supervisor:
            for stage, action in _script(supervisor).items():
                if stage == outcome.stage:
                    witness.schedule(random.uniform(0, _STAGES[stage] * (0.35 if long_write else 1)), strike)
                action()
        if kind in (LinkFault.DROPPED, LinkFault.SILENT, LinkFault.UNACKNOWLEDGED, LinkFault.LATE) and struck:
            outcome.noticed = time.monotonic() - struck[0]
        if not struck or board.faults.kind:
            outcome.breaches.add("the fault never struck")

        rack.sleep(_UNATTENDED)
        if kind == OFFERED:
            _offer_wrong_images(rack, outcome.breaches)
        bench.clear()
        if interlocks and not tamper:
            _recover(rack, connect, outcome.breaches)
        outcome.peak = bench.peak()
        if outcome.peak > BOUND:
            outcome.breaches.add("a particle left its bound")
        # An image can change between a write's check and its words. That one write may land, in our unused region.
        stray = np.array(sorted(board.fpga.foreign_words))
        if np.any(np.diff(stray) != 4) or np.any(stray // REGION_BYTES != BASE // REGION_BYTES) or board.fpga.frozen:
            outcome.breaches.add("another image was written to after its identity could be seen")
    return outcome


def _script(supervisor: Supervisor) -> dict[str, Callable[[], object]]:
    first, second = designs()
    return {
        "load": lambda: supervisor.load(first),
        "entangle": lambda: supervisor.entangle(0.02),
        "record": lambda: (
            supervisor.hold(0.002),
            supervisor.burst(4096),
            supervisor.moments(),
            supervisor.hold(0.002),
        ),
        "retune": lambda: (supervisor.load(second), supervisor.hold(0.002)),
        "park": supervisor.device.park,
        "reload": lambda: supervisor.load(first),
        "again": lambda: (supervisor.entangle(0.02), supervisor.hold(0.01)),
    }


def _die_in_next_upload(device: RedPitaya, random: np.random.Generator) -> None:
    """As the board sees a killed process: part of a request, and then the end of the connection."""
    socket = device.board._open_link._socket
    send = socket.send

    def send_part(request: bytes) -> int:
        if len(request) < 100:
            return send(request)
        send(request[: random.integers(1, len(request))])
        raise ConnectionError("killed")

    vars(socket)["send"] = send_part


def _offer_wrong_images(rack: VirtualBoards, breaches: set[str]) -> None:
    """Another chip's image is refused; another build, or pyrpl's image, never replaces one that is running."""
    board, running = rack.boards[0], Driver(rack.logic.ports[0]).status().live
    for chip, build in [("xc7z020", 1), *[("xc7z010", 1), ("xc7z010", None)] * bool(running)]:
        loads = board.fpga.loads
        with suppress(LevitangleError):
            Board(
                board.address, parse_image(virtual_image(chip, build), "wrong.bin"), password="root", timeout=60
            ).close()
        if board.fpga.loads != loads:
            breaches.add("a wrong image was loaded")


def _recover(rack: VirtualBoards, connect: Callable[[], RedPitaya], breaches: set[str]) -> None:
    before = Driver(rack.logic.ports[0]).status()
    try:
        with connect() as device:
            if device.status().mode != before.mode:
                breaches.add("reconnecting disturbed the loop")
            supervisor = Supervisor(device)
            supervisor.load(designs()[0])
            supervisor.cool()
            supervisor.entangle(0.05)
            supervisor.hold(0.002)
    except LevitangleError as error:
        breaches.add(f"no recovery: {error}")


def main(runs: int = 208) -> int:
    outcomes, controls = list[Outcome](), [(seed, kind) for kind in CONTROL_KINDS for seed in range(runs // 40 or 1)]
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for outcome in pool.map(one_run, range(runs), cycle(KINDS)):
            outcomes.append(outcome)
            done = f"{len(outcomes)}/{runs} {outcome.kind}, in {outcome.stage}: {outcome.peak:.0f}"
            print(done, *outcome.breaches, file=sys.stderr)
        unguarded = pool.map(partial(one_run, interlocks=False), *zip(*controls, strict=True))
        lost = sum(outcome.peak > LOST for outcome in unguarded)
    print("| fault | runs | breaches | largest motion | slowest exception |\n|---|---|---|---|---|")
    for kind in KINDS:
        if own := [outcome for outcome in outcomes if outcome.kind == kind]:
            noticed = max(outcome.noticed for outcome in own)
            figures = len(own), sum(bool(outcome.breaches) for outcome in own), f"{max(o.peak for o in own):.0f}"
            print("|", " | ".join(map(str, (kind, *figures, f"{noticed:.1f} s" if noticed else ""))), "|")
    print(f"Without the interlocks, {lost} of {len(controls)} pairs ran past {LOST:.0f} zero-point lengths.")
    return int(any(outcome.breaches for outcome in outcomes) or lost < len(controls))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:2])))
