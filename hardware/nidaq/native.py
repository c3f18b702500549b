"""C functions and memory by their addresses, for kernels. An address is a plain integer, so kernels stay cacheable."""

from collections.abc import Callable
from typing import Any, cast

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def _calling(result: Any) -> Any:
    def typed(typing_context: Any, address: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            parts = [builder.extract_value(values[1], i) for i in range(len(arguments))]
            prototype = ir.FunctionType(context.get_value_type(result), [part.type for part in parts])
            return builder.call(builder.inttoptr(values[0], prototype.as_pointer()), parts)

        return result(types.intp, arguments), generate

    return intrinsic(typed)


def _record_at(typing_context: Any, address: Any, fields: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(fields.dtype))

    return fields.dtype(types.intp, fields), generate


def _array_at(typing_context: Any, address: Any, shape: Any, kind: Any) -> Any:
    result = types.Array(kind.dtype, len(shape), "C")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        item = context.get_data_type(result.dtype)
        sizes, strides = cgutils.unpack_tuple(builder, values[1]), [cgutils.intp_t(context.get_abi_sizeof(item))]
        for size in sizes[:0:-1]:
            strides.insert(0, builder.mul(strides[0], size))
        array, data = context.make_array(result)(context, builder), builder.inttoptr(values[0], item.as_pointer())
        context.populate_array(array, data=data, shape=sizes, strides=strides, itemsize=strides[-1], meminfo=None)
        return array._getvalue()

    return result(types.intp, types.UniTuple(types.intp, len(shape)), kind), generate


call = cast(Callable[[int, tuple[Any, ...]], int], _calling(types.int32))
"""call(address, arguments) calls a C function that returns an int32. Each argument must have its exact C type;
pointers are 64-bit integers. On 64-bit Windows there is one calling convention, so this serves there too."""

call_for_double = cast(Callable[[int, tuple[Any, ...]], float], _calling(types.float64))

record_at = cast(Callable[[int, np.dtype[Any]], Any], intrinsic(_record_at))
"""record_at(address, fields) is the record there."""

array_at = cast(Callable[[int, tuple[int, ...], Any], Any], intrinsic(_array_at))
"""array_at(address, shape, kind) is `numba.carray`, which kernels that cannot allocate may not use."""


def c_function(*arguments: Any) -> Callable[[Any], Any]:
    """Compile a C function that returns an int32."""
    options: dict[str, Any] = {"cache": True, "_nrt": False, "error_model": "numpy"}
    return numba.cfunc(types.int32(*arguments), **options)


def new_record(fields: np.dtype[Any]) -> Any:
    """A zeroed record. Kernels take it by reference, and both they and Python reach its fields as attributes."""
    return np.zeros(1, fields).view(np.recarray)[0]


def address_of(record: Any, field: str | None = None) -> int:
    """Of a record from `new_record`, or of one of its fields."""
    return record.base.ctypes.data + (record.dtype.fields[field][1] if field else 0)
