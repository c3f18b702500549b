"""Checks on the matrices that users hand to the solvers."""

import math
import numbers
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..compiled import Array
from ..errors import InputError

Coefficient: TypeAlias = ArrayLike | Callable[[float], ArrayLike]
MOST_POINTS = 1_000_000


def real(name: str, value: Any) -> Array:
    """`value` as a finite real array."""
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biuf":
            raise TypeError
    except (TypeError, ValueError):
        raise InputError(f"{name} must be made of real numbers, in the same shape at every time") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity; every entry must be finite")
    return array.astype(float, copy=False)


def sampled(name: str, value: Coefficient, times: Array, column: bool = True) -> Array:
    """A coefficient as a stack of matrices: one per time if it is a function, and otherwise one in all."""
    array = real(name, [value(t) for t in times.tolist()] if callable(value) else [value])
    if array.ndim > 3:
        raise InputError(f"{name} must be a matrix or a function of t that gives one, not of shape {array.shape[1:]}")
    if array.ndim < 3:
        return array.reshape((len(array), -1, 1) if column else (len(array), 1, -1))
    return array


def stepped(name: str, value: ArrayLike, scalar: bool = False, column: bool = True) -> Array:
    """A discrete coefficient as a stack of matrices. A vector is one number per step if `scalar`."""
    array = real(name, value)
    if array.ndim > 3 or not array.size:
        raise InputError(f"{name} must have the shape (steps, rows, columns), not {array.shape}")
    if array.ndim < 2:
        return array.reshape((-1, 1, 1) if scalar else (1, -1, 1) if column else (1, 1, -1))
    return array.reshape(-1, *array.shape[-2:])


def check_shape(name: str, stack: Array, rows: int, columns: int) -> None:
    if stack.shape[1:] != (rows, columns) or not stack.size:
        raise InputError(f"{name} must be {rows} x {columns} to fit, not {stack.shape[1]} x {stack.shape[2]}")


def symmetric(name: str, stack: Array, size: int) -> Array:
    """`stack`, checked and with any asymmetry from rounding removed."""
    check_shape(name, stack, size, size)
    if (stack == stack.mT).all():
        return stack
    if np.abs(stack - stack.mT).max() > 1e-9 * np.abs(stack).max():
        raise InputError(f"{name} must be symmetric; use ({name} + {name}.T) / 2 if that is what you mean")
    return (stack + stack.mT) / 2


def common_steps(**stacks: Array) -> list[Array]:
    """The stacks, each repeated to the common number of steps."""
    steps = max(len(stack) for stack in stacks.values())
    for name, stack in stacks.items():
        if len(stack) not in (1, steps):
            raise InputError(f"{name} has {len(stack)} steps on its first axis where the others have {steps}")
    return [np.broadcast_to(stack, (steps, *stack.shape[1:])) for stack in stacks.values()]


def check_grid(period: float, points: int, rtol: float) -> None:
    if not (isinstance(period, numbers.Real) and 0 < period < math.inf):
        raise InputError(f"period must be a positive number, not {period!r}")
    if not (isinstance(points, numbers.Integral) and 1 <= points <= MOST_POINTS):
        raise InputError(f"points must be a whole number from 1 to {MOST_POINTS:,}, not {points!r}")
    if not 1e-14 <= rtol <= 1e-2:
        raise InputError(f"rtol must lie between 1e-14 and 1e-2, not {rtol!r}")


def check_form(form: str) -> None:
    if form not in ("control", "filter"):
        raise InputError(f'form must be "control" or "filter", not {form!r}')
