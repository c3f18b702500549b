"""Dense algebra on small C-contiguous matrices, in place. At 4 x 4 a BLAS call costs more than the sum."""

from typing import Any

from numba import types
from numba.extending import intrinsic

from ..compiled import Array, subroutine
from ..simd import Lanes


def _vector_product(size: int) -> Any:
    """An intrinsic for `out = a @ b` at one size, with each row of `b` in a SIMD register."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = Lanes(context, builder, size)
        a, b, out = (lanes.pointer(kind, array) for kind, array in zip(signature.args, arguments, strict=True))
        rows = [lanes.load(b, k) for k in range(size)]
        for i in range(size):
            total = None
            for k in range(size):
                entry = builder.load(builder.gep(a, [context.get_constant(types.intp, i * size + k)]))
                total = lanes.add_scaled(total, rows[k], entry)
            lanes.store(total, out, i)
        return context.get_dummy_value()

    def product(typing_context: Any, a: Any, b: Any, out: Any) -> Any:
        return (types.void(a, b, out), generate) if a.layout == b.layout == out.layout == "C" else None

    return intrinsic(product)


_product_4, _product_8 = _vector_product(4), _vector_product(8)


@subroutine
def multiply(a: Array, b: Array, out: Array) -> None:
    """out = a @ b. `out` must be neither of the factors."""
    if a.size == 16 and b.size == 16 and len(b) == 4:
        _product_4(a, b, out)
    elif a.size == 64 and b.size == 64 and len(b) == 8:
        _product_8(a, b, out)
    else:
        for i in range(a.shape[0]):
            for j in range(b.shape[1]):
                total = 0.0
                for k in range(b.shape[0]):
                    total += a[i, k] * b[k, j]
                out[i, j] = total


@subroutine
def transpose(a: Array, out: Array) -> None:
    """out = a'."""
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            out[j, i] = a[i, j]


@subroutine
def copy(a: Array, out: Array) -> None:
    """out = a."""
    for i in range(a.size):
        out.flat[i] = a.flat[i]


@subroutine
def combine(x: float, a: Array, y: float, b: Array, out: Array) -> None:
    """out = x a + y b. `out` may be either term."""
    for i in range(a.size):
        out.flat[i] = x * a.flat[i] + y * b.flat[i]


@subroutine
def add_symmetrised(a: Array, b: Array, out: Array) -> None:
    """out = a + (b + b') / 2, for symmetric `a`, which `out` may be."""
    for i in range(len(a)):
        for j in range(i + 1):
            out[i, j] = out[j, i] = a[i, j] + 0.5 * (b[i, j] + b[j, i])


@subroutine
def set_identity(out: Array, value: float) -> None:
    """out = value I."""
    for i in range(out.size):
        out.flat[i] = 0.0
    for i in range(len(out)):
        out[i, i] = value


@subroutine
def largest(a: Array) -> float:
    """The largest magnitude in `a`; NaN if `a` holds one."""
    result = 0.0
    for i in range(a.size):
        size = abs(a.flat[i])
        if size > result or size != size:
            result = size
    return result


@subroutine
def solve(a: Array, b: Array) -> None:
    """Overwrite `b` with a^-1 b, by elimination with row pivoting. Destroys `a`; singular `a` gives NaN."""
    n, columns = b.shape
    for k in range(n):
        pivot = k
        for i in range(k + 1, n):
            if abs(a[i, k]) > abs(a[pivot, k]):
                pivot = i
        if pivot != k:
            for j in range(n):
                a[k, j], a[pivot, j] = a[pivot, j], a[k, j]
            for j in range(columns):
                b[k, j], b[pivot, j] = b[pivot, j], b[k, j]
        a[k, k] = 1.0 / a[k, k]
        for i in range(k + 1, n):
            factor = a[i, k] * a[k, k]
            for j in range(k + 1, n):
                a[i, j] -= factor * a[k, j]
            for j in range(columns):
                b[i, j] -= factor * b[k, j]
    for k in range(n - 1, -1, -1):
        for j in range(columns):
            total = b[k, j]
            for i in range(k + 1, n):
                total -= a[k, i] * b[i, j]
            b[k, j] = total * a[k, k]
