"""The monitor: a local page that shows a server's telemetry, and passes on three commands."""

from .page import MonitorPage

__all__ = ["MonitorPage"]
