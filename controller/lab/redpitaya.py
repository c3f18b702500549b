"""The [redpitaya] section of a lab file: where the board is, and how it is jumpered, loaded and calibrated.

There is no key for the password, since the lab file is copied into every table file and record.
"""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import ValidationInfo

from ..errors import InputError
from . import quantities as q
from .fields import Pair, Reader, Section, choice, each, number, one, quantity, whole

_port = whole(1, 65535)
_gain = number(0.5, 2, "; it is the measured voltage over the nominal one, so near 1")
_offset = quantity(q.VOLTAGE, -2, 2)
_range = quantity(q.VOLTAGE, 0.1, 30)


def _text(pattern: str, what: str) -> Reader:
    """The message leaves the value out, in case it is of the form user:password@host."""

    def read(value: Any, info: ValidationInfo) -> str:
        if not (isinstance(value, str) and re.fullmatch(pattern, value.strip(), re.ASCII)):
            raise InputError(f"must be {what}, and nothing else")
        return value.strip()

    return read


_host = _text(r"[A-Za-z0-9][\w.-]{0,252}", 'a name or IPv4 address, such as "rp-f0xxxx.local"')


class RedPitaya(Section):
    host: Annotated[str | None, one(_host)] = None
    user: Annotated[str, one(_text(r"[\w.-]{1,32}", "a login name"))] = "root"
    ssh_port: Annotated[int, one(_port)] = 22
    port: Annotated[int, one(_port)] = 2222
    timeout: Annotated[float, one(quantity(q.TIME, 0.1, 600))] = 2.0
    image: Annotated[str | None, one(_text(r"[^\x00-\x1f]{1,1000}", "the path of a .bin file"))] = None

    generation: Annotated[int | None, one(whole(1, 2))] = None
    jumpers: Annotated[tuple[str, str] | None, each(choice("lv", "hv"))] = None
    load: Annotated[tuple[str, str] | None, each(choice("50 ohm", "high"))] = None
    input_gain: Annotated[Pair, each(_gain)] = (1.0, 1.0)
    input_offset: Annotated[Pair, each(_offset)] = (0.0, 0.0)
    output_gain: Annotated[Pair, each(_gain)] = (1.0, 1.0)
    output_offset: Annotated[Pair, each(_offset)] = (0.0, 0.0)
    converter_delay: Annotated[float, one(quantity(q.TIME, 0, 1e-5))] = 112e-9

    reference: Annotated[Literal["internal", "external"], one(choice("internal", "external"))] = "internal"
    drive_lag: Annotated[float, one(quantity(q.TIME, -1, 1))] = 0.0

    emulator_host: Annotated[str | None, one(_host)] = None
    emulator_ssh_port: Annotated[int, one(_port)] = 22
    emulator_port: Annotated[int, one(_port)] = 2222
    emulator_input_range: Annotated[Pair, each(_range)] = (1.0, 1.0)
    emulator_output_range: Annotated[Pair, each(_range)] = (1.0, 1.0)

    def with_defaults(self, defaults: Mapping[str, Any]) -> Self:
        """With these values for the keys that the lab file leaves out."""
        return self.model_copy(update={key: defaults[key] for key in defaults.keys() - self.model_fields_set})
