"""Entanglement from what a real device records: tests of the model, E_N with its interval, and a verdict."""

from .result import Certificate
from .verdict import certify

__all__ = ["Certificate", "certify"]
