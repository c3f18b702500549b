"""One or two virtual boards, with our design behind their registers and cables between them."""

import itertools
import threading
import time
from functools import partial
from typing import Self

import numpy as np

from ...controller.errors import InputError
from ...controller.lab.redpitaya import RedPitaya as Section
from ...gateware.board.rack import Cable
from ...gateware.board.simulation import RtlRack, SystemRtl, system_library
from ...gateware.board.system import build_hash
from ...gateware.board.twin import SystemTwin, TwinRack
from ...gateware.core.formats import CLOCK
from ...gateware.core.wiring import Wiring
from ...gateware.registers import Words
from ...hardware.redpitaya.analog import emulator_wiring, wiring_of
from ...hardware.redpitaya.board import Board
from ...hardware.redpitaya.image import IDCODES, parse_image
from ...hardware.redpitaya.pyrpl_import import import_pyrpl
from .board import VirtualBoard
from .fpga import Time, virtual_image

_SLICE, _RTL_SLICE = 1e-3, 2e-5  # simulated seconds; a request waits for the end of one
_PATIENCE = 60.0  # real seconds for a request, during which the logic has to be simulated


class VirtualBoards:
    """Time passes only while a link carries data and in `sleep`, so a run repeats exactly; or see `run_freely`.

    Args:
        rtl: put the gateware itself behind the registers, and not its twin.
        release: of the OS: 1.04, 2.00, 2.07 or 3.00.
        ports: the first board's, for SSH and for the monitor server; 0 picks a free one.

    Attributes:
        image: the image that gives these boards our design, with `states` states.
        logic: the simulated gateware, to be reached only under `time.lock`.
    """

    def __init__(
        self,
        boards: int = 1,
        *,
        rtl: bool = False,
        states: int = 4,
        chip: str = "xc7z010",
        generation: int = 1,
        release: str = "2.07",
        password: str = "root",
        ports: tuple[int, int] = (0, 0),
    ) -> None:
        if chip not in IDCODES:
            raise InputError(f"no virtual board has the chip {chip[:20]}; choose {' or '.join(IDCODES)}")
        if generation not in (1, 2):
            raise InputError(f"no virtual board is of generation {generation!r}; choose 1 or 2")
        import_pyrpl()  # says what to install, if the extra is missing
        self.logic = (RtlRack if rtl else TwinRack)(boards, states)
        self.logic.run(1)  # compiles now, and not within a request
        self.image = parse_image(virtual_image(chip, build_hash(states, True)), "the virtual image")
        self.time, self._closing = Time(self.logic), threading.Event()
        self._password = password
        self.boards: list[VirtualBoard] = []
        make = partial(VirtualBoard, chip=chip, generation=generation, release=release, password=password)
        try:
            for k, (ssh_port, port) in enumerate([ports, (0, 0)][:boards]):
                self.boards.append(make(_Slot(self.logic, k, states), self.time, ssh_port=ssh_port, port=port))
        except OSError as error:
            self.close()
            raise InputError(f"the virtual board cannot listen ({error.strerror}); choose other ports") from None

    def connect(self, board: int = 0, timeout: float = _PATIENCE) -> Board:
        """Log in as to a real board, and load `image` if it is not there."""
        return Board(self.boards[board].address, self.image, password=self._password, timeout=timeout)

    def sleep(self, seconds: float) -> None:
        self.time.sleep(seconds)

    def run_freely(self) -> None:
        """Let time pass by itself, for hosts that sleep by the wall clock; never faster than that clock."""

        step = _RTL_SLICE if isinstance(self.logic, RtlRack) else _SLICE

        def run() -> None:
            pause = 0.0
            while not self._closing.wait(pause):
                began = time.monotonic()
                self.time.sleep(step)
                pause = max(step - (time.monotonic() - began), 1e-4)

        threading.Thread(target=run, name="virtual-time", daemon=True).start()

    def loop_back(self, section: Section) -> None:
        """Join the first board's outputs to its inputs. The board truly is as `section` describes it."""
        self._join(0, 0, wiring_of(section), wiring_of(section))

    def cable_together(self, section: Section) -> None:
        """Join the first board, as the controller, to the second, as the plant. Both are as `section` describes."""
        self._join(0, 1, wiring_of(section), emulator_wiring(section))
        self._join(1, 0, emulator_wiring(section), wiring_of(section))

    def close(self) -> None:
        self._closing.set()
        for board in self.boards:
            board.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _join(self, source: int, target: int, giving: Wiring, taking: Wiring) -> None:
        gain = np.diag(np.divide(giving.output_step, taking.input_step))
        offset = np.subtract(giving.output_offset, taking.input_offset) / taking.input_step
        with self.time.lock:
            self.logic.connect(source, target, Cable(max(1, round(giving.converter_delay * CLOCK)), gain, offset))


class _Slot:
    """A board's place in the rack, as its `Fpga` sees it."""

    def __init__(self, rack: TwinRack | RtlRack, index: int, states: int) -> None:
        self._rack, self._index, self._design = rack, index, (states, True)

    def read(self, address: int, count: int) -> Words:
        return self._rack.boards[self._index].read(address, count)

    def write(self, address: int, words: Words) -> None:
        self._rack.boards[self._index].write(address, words)

    def restart(self, build: int) -> None:
        """The hash of another of our designs brings that one. The host will find that any other hash did not load."""
        designs = [self._design, *itertools.product(range(4, 9), (True, False))]
        design = next((design for design in designs if build_hash(*design) == build), self._design)
        if isinstance(self._rack, RtlRack):
            self._rack.boards[self._index] = SystemRtl(system_library(*design), self._rack.run)
        else:
            self._rack.boards[self._index] = SystemTwin(*design)
