"""The one way from a lab file to a `Lab`."""

import os

from ..errors import InputError
from . import document
from .document import Overrides
from .schema import Lab, validate


def load_lab(source: str | os.PathLike[str], overrides: Overrides = ()) -> Lab:
    """Read a lab file, or a preset by its name.

    `overrides` changes dotted keys, as `--set` does; None removes one.

    >>> load_lab("paper-attractive", {"detectors.efficiency": 0.4}).detectors.efficiency
    (0.4, 0.4)
    """
    name, text = document.read(source)
    try:
        return parse_lab(text, name, overrides)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def parse_lab(text: str, name: str = "lab", overrides: Overrides = (), omega0: float | None = None) -> Lab:
    """A `Lab` from the text of a lab file. `omega0` fixes the unit Omega0, in rad/s."""
    if changes := document.settings(overrides):
        text = document.edited(text, changes)
    return validate(document.parse(text), name, text, omega0)
