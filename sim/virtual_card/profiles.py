"""Kinds of card. The figures are typical of NI's X Series, and no copy of one model's data sheet."""

from dataclasses import dataclass, replace

TIMEBASE = 100e6  # Hz; sample clocks, convert clocks and delays are whole numbers of its ticks


@dataclass(frozen=True)
class Profile:
    product: str
    single_point: bool = True
    simultaneous: bool = False
    simulated: bool = False  # one of NI's own simulated devices
    outputs: int = 4
    input_ranges: tuple[float, ...] = (0.1, 0.2, 0.5, 1.0, 2.0, 5.0, 10.0)
    output_ranges: tuple[float, ...] = (5.0, 10.0)
    bits: int = 16
    fastest_conversion: float = 1e6  # per second


PCIE = Profile("Virtual PCIe")
PCIE_TWO_OUTPUTS = replace(PCIE, product="Virtual PCIe, two outputs", outputs=2)
PCIE_SIMULTANEOUS = replace(PCIE, product="Virtual PCIe, simultaneous", simultaneous=True)
USB = replace(PCIE, product="Virtual USB", single_point=False)
