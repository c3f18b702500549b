"""Straight-line SIMD arithmetic on tuples, for kernels.

A tuple's length is part of its type, so these unroll for any number of states and keep the values in registers.
numba vectorises only long loops, and would run such short sums one number at a time.
"""

from collections.abc import Callable
from typing import Any, TypeAlias, cast

from llvmlite import ir
from numba import types
from numba.cpython.unsafe.tuple import tuple_setitem
from numba.extending import intrinsic

from .compiled import Array, inlined

Values: TypeAlias = tuple[float, ...]
_LANE: Any = ir.IntType(32)
_FUSED = ["contract"]


class Lanes:
    """Emits LLVM instructions on vectors of `size` doubles."""

    def __init__(self, context: Any, builder: Any, size: int) -> None:
        self._context, self._builder, self._size = context, builder, size
        self._vector: Any = ir.VectorType(ir.DoubleType(), size)

    def pointer(self, kind: Any, array: Any, start: Any = None) -> Any:
        data = self._context.make_array(kind)(self._context, self._builder, array).data
        return data if start is None else self._builder.gep(data, [start])

    def load(self, pointer: Any, index: int) -> Any:
        return self._builder.load(self._at(pointer, index), align=8)

    def store(self, vector: Any, pointer: Any, index: int) -> None:
        self._builder.store(vector, self._at(pointer, index), align=8)

    def add_scaled(self, total: Any, vector: Any, number: Any) -> Any:
        """total + vector * number; `total` may be None."""
        lanes = self._builder.insert_element(self._vector(ir.Undefined), number, _LANE(0))
        everywhere = self._builder.shuffle_vector(lanes, lanes, ir.Constant(ir.VectorType(_LANE, self._size), None))
        term = self._builder.fmul(vector, everywhere, flags=_FUSED)
        return term if total is None else self._builder.fadd(total, term, flags=_FUSED)

    def from_tuple(self, values: Any) -> Any:
        vector = self._vector(ir.Undefined)
        for i in range(self._size):
            vector = self._builder.insert_element(vector, self._builder.extract_value(values, i), _LANE(i))
        return vector

    def to_tuple(self, vector: Any, kind: Any) -> Any:
        entries = [self._builder.extract_element(vector, _LANE(i)) for i in range(self._size)]
        return self._context.make_tuple(self._builder, kind, entries)

    def _at(self, pointer: Any, index: int) -> Any:
        return self._builder.bitcast(self._builder.gep(pointer, [_LANE(index * self._size)]), self._vector.as_pointer())


def _fits(array: Any, *tuples: Any) -> bool:
    doubles = all(isinstance(values, types.UniTuple) and values.dtype == types.float64 for values in tuples)
    return doubles and array.layout == "C" and array.dtype == types.float64


def _add_product(typing_context: Any, total: Any, row: Any, start: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = Lanes(context, builder, len(total))
        result, columns = lanes.from_tuple(arguments[0]), lanes.pointer(row, arguments[1], arguments[2])
        for j in range(len(values)):
            result = lanes.add_scaled(result, lanes.load(columns, j), builder.extract_value(arguments[3], j))
        return lanes.to_tuple(result, total)

    return (total(total, row, types.intp, values), generate) if _fits(row, total, values) else None


def _add_outer(typing_context: Any, matrix: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = Lanes(context, builder, len(values))
        rows, vector = lanes.pointer(matrix, arguments[0]), lanes.from_tuple(arguments[1])
        for i in range(len(values)):
            lanes.store(lanes.add_scaled(lanes.load(rows, i), vector, builder.extract_value(arguments[1], i)), rows, i)
        return context.get_dummy_value()

    return (types.void(matrix, values), generate) if _fits(matrix, values) else None


def _read(typing_context: Any, row: Any, start: Any, like: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = Lanes(context, builder, len(like))
        return lanes.to_tuple(lanes.load(lanes.pointer(row, arguments[0], arguments[1]), 0), like)

    return (like(row, types.intp, like), generate) if _fits(row, like) else None


def _write(typing_context: Any, row: Any, start: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = Lanes(context, builder, len(values))
        lanes.store(lanes.from_tuple(arguments[2]), lanes.pointer(row, arguments[0], arguments[1]), 0)
        return context.get_dummy_value()

    return (types.void(row, types.intp, values), generate) if _fits(row, values) else None


add_product = cast(Callable[[Values, Array, int, Values], Values], intrinsic(_add_product))
"""add_product(total, row, start, values) = total + M @ values, with M's columns one after another from row[start].
The columns are added in order, so put the value that is computed last at the end."""

add_outer = cast(Callable[[Array, Values], None], intrinsic(_add_outer))
"""add_outer(matrix, values) adds the outer product of `values` with itself to `matrix`."""

read = cast(Callable[[Array, int, Values], Values], intrinsic(_read))
"""read(row, start, like) is row[start : start + len(like)], as a tuple."""

write = cast(Callable[[Array, int, Values], None], intrinsic(_write))
"""write(row, start, values) stores a tuple from row[start] on."""

replaced = cast(Callable[[Values, int, float], Values], tuple_setitem)
"""replaced(values, i, value) is `values` with one entry changed."""


@inlined
def zeros(like: Values) -> Values:
    for i in range(len(like)):
        like = replaced(like, i, 0.0)
    return like
