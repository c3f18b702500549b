"""The Red Pitaya back end, on pyrpl. See docs/red-pitaya.md."""

from .device import RedPitaya
from .loopback import measure_loopback
from .opening import open_redpitaya

__all__ = ["RedPitaya", "measure_loopback", "open_redpitaya"]
