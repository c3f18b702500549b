"""What a card can do, asked of the card itself."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ...controller.errors import InputError
from .codes import SUITABLE, translated
from .private import is_virtual, package


class Timing(NamedTuple):
    """In seconds. The first input is converted `settling` after a clock edge, and each further one `skew` later."""

    sample_time: float
    skew: float
    settling: float = 0.0

    @property
    def latency(self) -> float:
        """From the conversion of input 2 to the next edge, which latches the outputs."""
        return self.sample_time - self.settling - self.skew


@dataclass(frozen=True)
class Card:
    """One card with the hardware-timed single-point mode. Ranges are symmetric, in volts, and ascending."""

    name: str
    product: str
    inputs: int
    outputs: int
    input_ranges: tuple[float, ...]
    output_ranges: tuple[float, ...]
    simultaneous: bool
    _coerced: dict[Timing, tuple[Timing, int, int]] = field(default_factory=dict, repr=False, compare=False)

    def __str__(self) -> str:
        return f"{self.name} ({self.product})"

    def input_range(self, volts: float, key: str) -> float:
        """The narrowest range that holds `volts`, which `key` asked for."""
        return self._range(self.input_ranges, volts, key, "inputs")

    def output_range(self, volts: float, key: str) -> float:
        return self._range(self.output_ranges, volts, key, "outputs")

    def _range(self, ranges: tuple[float, ...], volts: float, key: str, what: str) -> float:
        for reach in ranges:
            if volts <= reach * (1 + 1e-9):
                return reach
        raise InputError(
            f"{key}: needs {volts:.4g} V, but the {what} of {self} reach {max(ranges, default=0):g} V; lower it"
        )

    def coerce(self, wanted: Timing) -> tuple[Timing, int, int]:
        """The timing that the driver makes of `wanted`, and the inputs' and outputs' bits. Reserves nothing.

        The answer is kept, so that retuning does not keep the driver busy beside a running loop.
        """
        if wanted not in self._coerced:
            self._coerced[wanted] = self._ask(wanted)
        return self._coerced[wanted]

    def _ask(self, wanted: Timing) -> tuple[Timing, int, int]:
        nidaqmx, widest = package(), self.output_ranges[-1]
        with translated(), nidaqmx.Task() as inputs, nidaqmx.Task() as outputs:
            timing = self.add_inputs(inputs, 2, self.input_ranges[-1], wanted)
            output = outputs.ao_channels.add_ao_voltage_chan(f"{self.name}/ao0", min_val=-widest, max_val=widest)
            return timing, round(inputs.ai_channels[0].ai_resolution), round(output.ao_resolution)

    def add_inputs(self, task: Any, count: int, reach: float, wanted: Timing, clock: str = "") -> Timing:
        """Give `task` the first `count` inputs, on the card's own clock or on the terminal `clock`."""
        constants, timing = package().constants, task.timing
        task.ai_channels.add_ai_voltage_chan(f"{self.name}/ai0:{count - 1}", min_val=-reach, max_val=reach)
        set_clock(task, wanted.sample_time, clock)
        if not self.simultaneous:
            timing.ai_conv_rate = min(1 / wanted.skew, timing.ai_conv_max_rate)
        if wanted.settling:
            timing.delay_from_samp_clk_delay_units = constants.DigitalWidthUnits.SECONDS
            timing.delay_from_samp_clk_delay = wanted.settling
        settling = timing.delay_from_samp_clk_delay if wanted.settling else 0.0
        return Timing(1 / timing.samp_clk_rate, 0.0 if self.simultaneous else 1 / timing.ai_conv_rate, settling)


def set_clock(task: Any, sample_time: float, source: str) -> None:
    """Hardware-timed single point, on the terminal `source`, or with "" on the card's own clock."""
    mode = package().constants.AcquisitionType.HW_TIMED_SINGLE_POINT
    task.timing.cfg_samp_clk_timing(1 / sample_time, source=source, sample_mode=mode, samps_per_chan=1)


def open_card(name: str | None, option: str = "--card") -> Card:
    """The card of this name, or with None the only one. Refuses one that cannot close a loop."""
    nidaqmx = package()
    with translated():
        names = nidaqmx.system.System.local().devices.device_names
        if not names:
            raise InputError(
                "this process has used the virtual card, and so cannot reach a real one; start a new process"
                if is_virtual()
                else "NI's driver sees no card; check in NI MAX or with nilsdev, or add --virtual"
            )
        found = [known for known in names if name is None or known.lower() == name.lower()]
        if len(found) != 1:
            problem = "is needed, since there are several cards" if name is None else f"there is no card {name[:40]!r}"
            raise InputError(f"{option}: {problem}; give one of {', '.join(names)}")
        return _described(nidaqmx.system.Device(found[0]))


def _described(device: Any) -> Card:
    label, outputs = f"{device.name} ({device.product_type})", len(device.ao_physical_chans)
    if device.is_simulated:
        raise InputError(f"{label} is one of NI's simulated devices, whose inputs ignore its outputs; use --virtual")
    inputs = len(device.ai_physical_chans)
    if min(inputs, outputs) < 2:
        raise InputError(f"{label} has {inputs} analog inputs and {outputs} outputs, but needs 2 of each; {SUITABLE}")
    mode = package().constants.AcquisitionType.HW_TIMED_SINGLE_POINT
    if mode not in device.ai_samp_modes or mode not in device.ao_samp_modes:
        raise InputError(
            f"{label} has no hardware-timed single-point mode, as no USB or CompactDAQ device has, so its delay would "
            f"be long and unknown; {SUITABLE}, or --backend redpitaya"
        )
    ranges = _symmetric(device.ai_voltage_rngs), _symmetric(device.ao_voltage_rngs)
    if not all(ranges):
        raise InputError(f"{label} has no bipolar voltage range; {SUITABLE}")
    return Card(device.name, device.product_type, inputs, outputs, *ranges, device.ai_simultaneous_sampling_supported)


def _symmetric(limits: list[float]) -> tuple[float, ...]:
    pairs = zip(limits[::2], limits[1::2], strict=True)
    return tuple(sorted(high for low, high in pairs if math.isclose(-low, high)))
