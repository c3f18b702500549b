"""The errors that levitangle raises on purpose. Each message names the cause and the fix."""


class LevitangleError(Exception):
    """Base class. The command line prints the message alone and exits with `exit_status`."""

    exit_status = 1


class InputError(LevitangleError, ValueError):
    """A lab file, table file or argument is wrong."""

    exit_status = 2


class NoSolutionError(LevitangleError, ValueError):
    """A well-formed problem has no stabilising solution, or none that can be computed accurately."""
