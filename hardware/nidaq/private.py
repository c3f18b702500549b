"""The one way in to `nidaqmx`, and every private name of it that levitangle uses.

The package has no call that waits for a sample clock, and none that a kernel can make, so those go to the driver's
library directly. tests/hardware/nidaq/test_private.py fails when one of these names moves.
"""

import ctypes
import os
import sys
from typing import Any

from ...controller.errors import InputError, LevitangleError
from ...controller.extras import missing_extra

NO_HARDWARE = "LEVITANGLE_NO_HARDWARE"  # while this variable is set, NI's driver is never loaded
STAND_IN_MARK = "LevitangleVirtualCard"  # a symbol that only the stand-in has


def package() -> Any:
    """`nidaqmx`, ready to use."""
    nidaqmx = require_package()
    if os.environ.get(NO_HARDWARE) and not is_virtual():
        raise InputError(f"{NO_HARDWARE} is set, so no real card is opened; unset it, or add --virtual")
    return nidaqmx


def handle(task: Any) -> int:
    """The driver's handle of a task or a watchdog task."""
    return task._handle.value


def address(name: str) -> int:
    """Of a function in the library that made the handles. The package's own prototypes are left as they are."""
    return ctypes.cast(getattr(_importer().windll, name), ctypes.c_void_p).value or 0


def set_real_time(task: Any, name: str, value: int) -> None:
    """Set one of the driver's real-time properties, all of which are 32 bits wide."""
    setter = getattr(_importer().windll, f"DAQmxSetRealTime{name}")
    task._interpreter.check_for_error(setter(task._handle, ctypes.c_uint32(value)))


def raise_for(task: Any, code: int) -> None:
    """Raise the package's error for a negative code. Call it on the thread that got the code, which holds the text."""
    task._interpreter.check_for_error(min(code, 0))


def is_virtual() -> bool:
    """Whether a stand-in has taken the driver's place. Loads nothing."""
    loaded = _importer()._windll
    return loaded is not None and hasattr(loaded._library, STAND_IN_MARK)


def virtual_clock() -> Any:
    """The stand-in's, or None with NI's driver."""
    return _importer()._windll._library.clock if is_virtual() else None


def replace_library(library: object) -> None:
    """Put a stand-in in the driver's place. There is no way back: this process can no longer reach a real card."""
    importer = _importer()
    if importer._windll is not None and not is_virtual():
        raise LevitangleError("this process has loaded NI's driver; run the virtual card in a process of its own")
    importer._windll = importer._cdll = require_package()._lib.DaqFunctionImporter(library)
    importer._encoding = "utf-8"


def _importer() -> Any:
    return require_package()._lib.lib_importer


def require_package() -> Any:
    """`nidaqmx`, imported. That alone loads no driver."""
    if sys.maxsize < 2**32:
        raise InputError("the NI back end needs a 64-bit Python; install one")
    try:
        import nidaqmx
        import nidaqmx._lib
        import nidaqmx.system.watchdog
    except ImportError:
        raise missing_extra("the NI back end", "ni") from None
    return nidaqmx
