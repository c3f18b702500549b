"""A Gaussian number on every tick, in gateware and as its exact twin.

A xoroshiro128+ generator (Blackman and Vigna) feeds the inverse of the normal distribution. Of each 64-bit word,
one bit is the sign. The leading zeros of the next 31 pick an octave of the tail probability, which reaches
6.3 sigma. Four bits pick a straight segment within the octave, and ten a point along it.
"""

# Amaranth has no type annotations, and what pyright infers of it is wrong.
# pyright: reportAttributeAccessIssue=false, reportGeneralTypeIssues=false, reportOperatorIssue=false
# pyright: reportInvalidTypeForm=false, reportIndexIssue=false, reportArgumentType=false, reportCallIssue=false

import hashlib
from functools import cache
from typing import Any

import numpy as np
from amaranth import Cat, Const, Module, Mux, Signal, signed
from amaranth.lib import data, memory, wiring
from amaranth.lib.wiring import In, Out
from numba.cpython.unsafe.numbers import leading_zeros
from numpy.typing import NDArray

from ...controller.compiled import inlined
from .formats import GAUSSIAN_BITS, GAUSSIAN_POINT

LATENCY = 6  # ticks from a generator state to its number
_OCTAVES, _SEGMENTS, _POINTS = 32, 16, 1024
_GUARD = 3  # extra fractional bits in the table
_SEGMENT = data.StructLayout({"start": 18, "fall": 12})
_leading_zeros: Any = leading_zeros


@cache
def segments() -> NDArray[np.int32]:
    """Each segment's magnitude at its start, and its fall along its length; shape (512, 2)."""
    from scipy.special import ndtri

    octave, segment = np.divmod(np.arange(_OCTAVES * _SEGMENTS), _SEGMENTS)
    start, middle, end = (
        -ndtri(2.0 ** -(octave + 2) * (1 + (segment + part) / _SEGMENTS)) * 2 ** (GAUSSIAN_POINT + _GUARD)
        for part in (0, 0.5, 1)
    )
    mean, fall = (start + 4 * middle + end) / 6, np.rint(start - end)
    # The line keeps the curve's mean, so the variance is right. The last term makes up for both truncations.
    start = mean + fall * (_POINTS - 1) / (2 * _POINTS) + (2**_GUARD / 2 - 1)
    return np.stack([np.rint(start), fall], axis=1).astype(np.int32)


def first_state(stream: int, seed: int = 0) -> tuple[int, int]:
    """The generator's two words at the start. Streams begin at unrelated points of its period of 2^128."""
    digest = hashlib.sha256(f"levitangle noise {stream}".encode()).digest()
    return int.from_bytes(digest[:8], "little") ^ seed, int.from_bytes(digest[8:16], "little")


class Gaussian(wiring.Component):
    """`value` has unit variance, and changes after each `tick`. While `run` is low, the generator takes `seed`."""

    run: In(1)
    tick: In(1)
    seed: In(32)
    value: Out(signed(GAUSSIAN_BITS))

    def __init__(self, stream: int) -> None:
        self._first = first_state(stream)
        super().__init__()

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        rows = [{"start": start, "fall": fall} for start, fall in segments().tolist()]
        m.submodules.table = table = memory.Memory(
            shape=_SEGMENT, depth=len(rows), init=rows, attrs={"ram_style": "block"}
        )
        segment = table.read_port()
        m.d.comb += segment.en.eq(self.tick)

        first, second, word = Signal(64), Signal(64), Signal(64)
        with m.If(~self.run):
            m.d.sync += [first.eq(Const(self._first[0], 64) ^ self.seed), second.eq(self._first[1])]
        with m.Elif(self.tick):
            mixed = first ^ second
            m.d.sync += [first.eq(first.rotate_left(24) ^ mixed ^ (mixed << 16)), second.eq(mixed.rotate_left(37))]

        negative, point, later_point = Signal(4), Signal(10), Signal(10)
        start, fallen = Signal(18), Signal((segment.data.fall * point).shape())
        magnitude = Signal(signed(GAUSSIAN_BITS))
        with m.If(self.tick):
            m.d.sync += [
                word.eq(first + second),
                negative.eq(Cat(word[63], negative)),
                segment.addr.eq(Cat(word[28:32], _count_leading_zeros(Cat(1, word[32:63])))),
                point.eq(word[18:28]),
                later_point.eq(point),
                start.eq(segment.data.start),
                fallen.eq(segment.data.fall * later_point),
                magnitude.eq((start - fallen[10:]) >> _GUARD),
                self.value.eq(Mux(negative[-1], -magnitude, magnitude)),
            ]
        return m


def _count_leading_zeros(bits: Any) -> Any:
    """Of a word that is not zero, and whose length is a power of two; as a balanced tree."""
    if len(bits) == 1:
        return Cat()
    low, high = bits[: len(bits) // 2], bits[len(bits) // 2 :]
    return Cat(
        Mux(high.any(), _count_leading_zeros(high), _count_leading_zeros(low))[: len(low).bit_length() - 1], ~high.any()
    )


@inlined
def _rotated(word: Any, left: int) -> Any:
    return (word << np.uint64(left)) | (word >> np.uint64(64 - left))


@inlined
def draw(first: Any, second: Any, table: NDArray[np.int32]) -> tuple[Any, Any, Any]:
    """The twin of one tick: from the generator's two uint64 words, its number and its next words."""
    word, mixed = first + second, first ^ second
    octave = np.int64(_leading_zeros((word << np.uint64(1)) | np.uint64(1 << 32)))
    bits = np.int64(word)
    segment = np.uint64(octave * _SEGMENTS + ((bits >> 28) & (_SEGMENTS - 1)))
    magnitude = (table[segment, 0] - ((table[segment, 1] * ((bits >> 18) & (_POINTS - 1))) >> 10)) >> _GUARD
    sign = bits >> 63
    return (magnitude ^ sign) - sign, _rotated(first, 24) ^ mixed ^ (mixed << np.uint64(16)), _rotated(mixed, 37)
