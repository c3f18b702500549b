"""The driver's errors, each as one line that names the cause and the way out."""

from collections.abc import Iterator
from contextlib import contextmanager

from ...controller.errors import InputError
from ..device import DeviceError
from .private import package

SUITABLE = "use a PCIe or PXIe X Series card"
WATCHDOG_EXPIRED = (-200644, -200678)  # from resetting it, and from writing to its line

_ADVICE = {
    (-209803, -201027, -200714): "this PC fell too far behind the card's clock; see `levitangle nidaq-timing`",
    (-209800, -209801, -209802): "the loop was late for a clock edge; see `levitangle nidaq-timing`",
    (-200284, -200474): "the sample clock stopped; check that no other program reset the card",
    (-200279,): "the card buffered samples, as it must not in this mode; reset it in NI MAX",
    (-200561,): "an output was beyond the card's range; check actuators.limit and [drives]",
    (-209857, -200821, -200863): f"the card has no hardware-timed single-point mode; {SUITABLE}",
    (-200662,): f"the card has no watchdog for the enable line; {SUITABLE}",
    (-200077,): f"the card refused a setting, perhaps the hardware-timed single-point mode; {SUITABLE}",
    (-201410, -200081): "the card cannot sample this fast; raise loop.sample_time, or use --backend redpitaya",
    (-50103,): "another program holds the card; close it, and any NI MAX test panel",
    (-50152,): "a hardware fault; on Linux, boot with the IOMMU off (intel_iommu=off or amd_iommu=off)",
    (-200088, -88709): "the card's tasks were aborted; check that no other program reset it",
    (-88705, -201003): "the card has gone; check its slot, its chassis and its power",
    (-89125,): "the two cards cannot share a clock; join them by an RTSI cable, and register it in NI MAX",
}


def explain(code: int, text: str) -> str:
    """Our advice for a code, or else the first line of the driver's own text."""
    advice = next((advice for codes, advice in _ADVICE.items() if code in codes), None)
    return f"NI-DAQmx error {code}: {advice or text.strip().partition(chr(10))[0] + '; try a self-test in NI MAX'}"


@contextmanager
def translated() -> Iterator[None]:
    """Turn the package's errors into ours."""
    errors = package().errors
    try:
        yield
    except (errors.DaqNotFoundError, errors.DaqNotSupportedError):
        raise InputError(
            "NI's driver is not installed; run python -m nidaqmx installdriver (Windows or Linux), or add --virtual"
        ) from None
    except errors.DaqError as error:
        raise DeviceError(explain(error.error_code, str(error))) from None
    except errors.Error as error:
        raise DeviceError(f"NI-DAQmx failed: {error}") from None
