"""How levitangle compiles its inner loops."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from .sources import source_digest

Array: TypeAlias = NDArray[np.float64]
Function = TypeVar("Function", bound=Callable[..., Any])

# Without numba's runtime (`_nrt`) a kernel cannot allocate, and its array views cost no reference counts.
# Of the fast-math liberties only fused multiply-add is taken, so NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"nogil": True, "_nrt": False, "fastmath": {"contract"}, "error_model": "numpy"}
_INTERNAL: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile an entry point: no GIL, no allocation, cached on disk."""
    compiled: Any = numba.njit(cache=True, **_OPTIONS)(function)
    # numba checks only the kernel's own file, and after an upgrade would go on running old code from the others.
    index = compiled._cache._cache_file
    index._source_stamp = index._source_stamp, source_digest(Path(function.__code__.co_filename))
    return cast(Function, compiled)


def subroutine(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return cast(Function, numba.njit(**_INTERNAL)(function))


def inlined(function: Function) -> Function:
    """Compile a subroutine into each of its callers, so that its tuples stay in registers."""
    options: dict[str, Any] = _INTERNAL | {"forceinline": True}
    return cast(Function, numba.njit(**options)(function))
