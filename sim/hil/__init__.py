"""The acceptance test: a device against an emulated plant, before it meets real particles."""

from .acceptance import acceptance_test
from .report import Report
from .setups import Miswiring, setup_for

__all__ = ["Miswiring", "Report", "acceptance_test", "setup_for"]
