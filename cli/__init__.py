"""The `levitangle` command. Its modules import the numerical packages only once a command runs."""

from .app import main

__all__ = ["main"]
