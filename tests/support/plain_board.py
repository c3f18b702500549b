"""A virtual board with plain memory behind its identity, for tests of the link and the start-up alone."""

from contextlib import closing, contextmanager

import numpy as np

from levitangle.gateware.core.registers import IDENTITY
from levitangle.gateware.register_map import LAYOUT
from levitangle.gateware.registers import BASE, REGION_BYTES
from levitangle.hardware.redpitaya.image import parse_image
from levitangle.sim.virtual_board.board import VirtualBoard
from levitangle.sim.virtual_board.fpga import Time, virtual_image

MEMORY = BASE + 0x1000  # clear of the registers


class Memory:
    def __init__(self, layout=LAYOUT):
        self.layout, self.writes, self.clocks = layout, 0, 0
        self.restart(0)

    def restart(self, build):
        self.words = np.zeros(REGION_BYTES // 4, np.uint32)
        self.words[:4] = IDENTITY, self.layout, build, 4

    def run(self, clocks):
        self.clocks += clocks

    def read(self, address, count):
        return self.words[(address - BASE) // 4 :][:count].copy()

    def write(self, address, words):
        self.writes += 1
        self.words[(address - BASE) // 4 :][: len(words)] = words


def image(build=7, chip="xc7z010"):
    return parse_image(virtual_image(chip, build), "ours.bin")


@contextmanager
def plain_board(layout=LAYOUT, loaded=False, **options):
    memory = Memory(layout)
    time = Time(memory)
    with closing(VirtualBoard(memory, time, **options)) as board:
        board.memory, board.time = memory, time
        if loaded:
            board.fpga.load(image().content)
        yield board
