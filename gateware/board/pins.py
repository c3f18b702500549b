"""The STEMlab 125-14's pins, and the constraints that go with them. Both chips have the same package and pins."""

from typing import NamedTuple

from ..core.formats import CLOCK_NS


class Port(NamedTuple):
    """A port of the top level. `pins` begin with the lowest bit."""

    is_input: bool
    pins: str
    properties: str


_CLOCK, _ADC = "IOSTANDARD DIFF_HSTL_I_18", "IOSTANDARD LVCMOS18 IOB TRUE"
_LOW_VOLTAGE = "IOSTANDARD LVCMOS18 SLEW FAST DRIVE 8"
_FAST, _SLOW = "IOSTANDARD LVCMOS33 SLEW FAST DRIVE 8", "IOSTANDARD LVCMOS33 SLEW SLOW DRIVE 8"
_LINE_IN = "IOSTANDARD LVCMOS33 PULLTYPE PULLDOWN"  # so that a pulled cable reads as low
PORTS = {
    "adc_clock_p": Port(True, "U18", _CLOCK),
    "adc_clock_n": Port(True, "U19", _CLOCK),
    "adc_a": Port(True, "Y17 W16 Y16 W15 W14 Y14 W13 V12 V13 T14 T15 V15 T16 V16", _ADC),
    "adc_b": Port(True, "R18 P16 P18 N17 R19 T20 T19 U20 V20 W20 W19 Y19 W18 Y18", _ADC),
    "adc_stabiliser": Port(False, "V18", _LOW_VOLTAGE),
    "adc_encode": Port(False, "N20 P20", _LOW_VOLTAGE),
    "dac_data": Port(False, "M19 M20 L19 L20 K19 J19 J20 H20 G19 G20 F19 F20 D20 D19", _SLOW),
    "dac_write": Port(False, "M17", _FAST),
    "dac_select": Port(False, "N16", _FAST),
    "dac_clock": Port(False, "M18", _FAST),
    "dac_reset": Port(False, "N15", _FAST),
    "sync_in": Port(True, "G17", _LINE_IN),  # DIO0_P
    "sync_out": Port(False, "G18", _FAST),  # DIO0_N
    "enable_in": Port(True, "H16", _LINE_IN),  # DIO1_P
    "enable_out": Port(False, "H17", _FAST),  # DIO1_N
    "drive_out": Port(False, "T10", "IOSTANDARD LVCMOS18 SLEW FAST DRIVE 12 IOB TRUE"),  # slow analog output 0
    "led": Port(False, "F16 F17 G15 H15 K14 G14 J15 J14", "IOSTANDARD LVCMOS33 SLEW SLOW DRIVE 4"),
}

_TIMING = f"""
# The ADC's 125 MHz clock feeds the PLL, and Vivado derives the other clocks from it.
create_clock -name adc_clock -period {CLOCK_NS:.3f} [get_ports adc_clock_p]

# The ADC words go straight into the pins' own registers, and the DAC's signals come straight from them. Placement
# cannot change those paths; the PLL's settings fix them. As in Red Pitaya's own design, they are not analysed.
set_false_path -from [get_ports {{adc_a[*] adc_b[*]}}]

# These lines are asynchronous, and are synchronised inside.
set_false_path -from [get_ports {{sync_in enable_in}}]
"""


def constraints() -> str:
    """The text of the XDC file."""
    lines = ["# Pins and timing of levitangle on a Red Pitaya STEMlab 125-14.", ""]
    for name, port in PORTS.items():
        pins = port.pins.split()
        for bit, pin in enumerate(pins):
            target = f"{name}[{bit}]" if len(pins) > 1 else name
            lines.append(f"set_property -dict {{PACKAGE_PIN {pin} {port.properties}}} [get_ports {{{target}}}]")
    return "\n".join(lines) + "\n" + _TIMING
