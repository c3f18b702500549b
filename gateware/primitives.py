"""Small pieces of pipelined arithmetic, shaped so that they map onto DSP48E1 slices and fit a clock."""

from collections.abc import Sequence
from typing import Any

from amaranth import Cat, Const, Module, Mux, Signal, Value


def delayed(m: Module, value: Any, clocks: int = 1) -> Any:
    """`value`, `clocks` later. Inside an `m.If` it would move only while that holds, so call it outside.

    Each register has the value's exact shape, since Yosys miscompiles padded products.
    """
    for _ in range(clocks):
        later = Signal(Value.cast(value).shape(), name="delayed")
        m.d.sync += later.eq(value)
        value = later
    return value


def wire(m: Module, value: Any) -> Signal:
    """`value` as a signal, so that its logic is built once however often it is used."""
    signal = Signal(Value.cast(value).shape(), name="wire")
    m.d.comb += signal.eq(value)
    return signal


def any_of(values: Sequence[Any]) -> Any:
    """The bitwise OR, as a balanced tree."""
    if len(values) < 2:
        return values[0] if values else Const(0)
    return any_of(values[: len(values) // 2]) | any_of(values[len(values) // 2 :])


def select(index: Any, values: Sequence[Any]) -> Any:
    """values[index], or zero past their end."""
    return any_of([Mux(index == k, value, 0) for k, value in enumerate(values)])


def overflows(value: Any, width: int) -> Any:
    """Whether a signed value needs more than `width` bits."""
    top = value[width - 1 :]
    return top.any() & ~top.all()


def saturate(value: Any, width: int) -> Any:
    """The nearest signed number of `width` bits."""
    extreme = Cat((~value[-1]).replicate(width - 1), value[-1])
    return Mux(overflows(value, width), extreme, value[:width]).as_signed()


def clip(value: Any, low: Any, high: Any) -> Any:
    return Mux(value < low, low, Mux(value > high, high, value))


def paired_products(m: Module, factors: Sequence[tuple[Any, Any]]) -> list[Any]:
    """Sums of the products of registered factors (25 and 18 bits at most), two to a sum, two clocks later."""
    products = [delayed(m, a * b) for a, b in factors]
    pairs = [products[k : k + 2] for k in range(0, len(products), 2)]
    return [delayed(m, sum(pair[1:], pair[0])) for pair in pairs]
