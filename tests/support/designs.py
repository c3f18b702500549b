"""Designs that several tests share."""

from functools import cache

from levitangle.controller import design, load_lab


@cache
def designed(preset="paper-attractive", *overrides):
    """The tables of a preset under overrides such as "loop.delay=100 ns", computed once."""
    return design(load_lab(preset, overrides))
