"""Records, measurements and plots."""

from .record import Record, load_record

__all__ = ["Record", "load_record"]
