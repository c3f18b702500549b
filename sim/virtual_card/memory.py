"""The virtual cards' state: records that Python and the compiled calls share. A task's handle is its address."""

from enum import IntEnum

import numpy as np

INPUTS, OUTPUTS, MOST_CARDS = 8, 4, 4
LINE = OUTPUTS  # the digital line's place, after the analog outputs, among a card's pins
LOGIC_HIGH = 5.0  # V
SETTLING = 2e-6  # s for an output to slew to a new value
START_TIME = 1.05e-3  # s for which a clock runs before the call that started it returns
TRACE = 1024  # changes of the pins that a card remembers


class Kind(IntEnum):
    CLEARED = 0
    EMPTY = 1
    INPUT = 2
    OUTPUT = 3
    COUNTER = 4
    LINE = 5
    WATCHDOG = 6


class Call(IntEnum):
    """The calls that a loop makes for each sample."""

    READ = 1
    WRITE = 2
    WAIT = 3
    COUNT = 4


def _fields(whole: str, real: str, **arrays: tuple[str, int]) -> np.dtype:
    scalars = [(name, kind) for names, kind in ((whole, "i8"), (real, "f8")) for name in names.split()]
    return np.dtype([*scalars, *arrays.items()])


RACK = _fields(
    # `leader` is the card that makes the clock. At edge `horizon`, time stops in `pause`. `on_edge(context)` runs
    # after each edge, and a card that follows the clock waits in `follow`. `stall` is edges for the PC to lose.
    "edge leader horizon pause follow on_edge context random stall stall_in fail_in fail_code fail_times "
    "impatient quiet_writes",
    "edge_time elapsed period call_time wake_time miss_chance",  # `elapsed` counts from the last edge
    cards=("i8", MOST_CARDS),
)
CARD = _fields(
    "rack clocked edges unlatched traced armed expired expiry_state",  # `edges` of its own sample clock
    "deadline patience",  # the watchdog's
    pins=("f8", OUTPUTS + 1),
    before=("f8", OUTPUTS + 1),  # the last edge
    written=("f8", OUTPUTS),  # `unlatched` has a bit for each that waits for an edge
    source_card=("i8", INPUTS),  # what each input is wired to
    source_pin=("i8", INPUTS),
    unwired=("f8", INPUTS),  # and its voltage if to nothing
    updates=("f8", TRACE * (OUTPUTS + 2)),  # a ring of (edge, pins)
)
TASK = _fields(
    "card kind running timed count turns warm_up lenient waited_at read_at origin",
    "reach step settling skew count_rate",
    channels=("i8", INPUTS),
)
