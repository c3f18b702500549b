"""What to say when an optional package is missing."""

from importlib import metadata

from packaging.requirements import Requirement

from .errors import LevitangleError


def missing_extra(purpose: str, extra: str, otherwise: str = "") -> LevitangleError:
    """The error for a `purpose` that needs one of our extras. `otherwise` is a way to do without.

    Its command names the extra's own packages, so it works whether we came from a clone, a wheel or a git URL.
    """
    packages = " ".join(f'"{str(wanted).partition(";")[0]}"' for wanted in _requirements(extra))
    fix = f'pip install {packages} (in a clone: pip install ".[{extra}]")' if packages else f'pip install ".[{extra}]"'
    return LevitangleError(f"{purpose} needs the extra [{extra}]; run {fix}" + (otherwise and f", or {otherwise}"))


def _requirements(extra: str) -> list[Requirement]:
    try:
        declared = map(Requirement, metadata.requires("levitangle") or ())
    except metadata.PackageNotFoundError:
        return []
    return [one for one in declared if one.marker and one.marker.evaluate({"extra": extra})]
