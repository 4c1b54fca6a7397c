"""Arithmetic on whole rows of phasors, written in vector instructions.

A row is too short for the loop that the compiler would make: most of its time goes on testing
whether the rows overlap. These are three times as fast.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from cosim.arrays import Floats
from cosim.compiled import inner
from cosim.engines.batch.phasors import VECTOR_SIZE, Phasors

_VECTOR = ir.VectorType(ir.DoubleType(), VECTOR_SIZE)


@inner
def add_multiple(x: Phasors, row: int, kept: float, factor: complex, column: int) -> None:
    """x[row] = kept × x[row] + factor × x[column]"""
    for first in range(0, x.shape[2], VECTOR_SIZE):
        _combine(first, (x, row), kept, factor, (x, column), 1.0)


@inner
def add_product(
    x: Phasors, row: int, kept: float, sign: float, a: Phasors, i: int, b: Phasors, j: int
) -> None:
    """x[row] = kept × x[row] + sign × a[i] × b[j]"""
    for first in range(0, x.shape[2], VECTOR_SIZE):
        _combine(first, (x, row), kept, (a, i), (b, j), sign)


@inner
def follow_difference(y: Phasors, row: int, x: Phasors, i: int, j: int, change: Floats) -> None:
    """y[row] = x[i] − x[j]. `change` rises to the square of how far that moves it, or to NaN."""
    for first in range(0, x.shape[2], VECTOR_SIZE):
        _follow(first, (y, row), (x, i), (x, j), change)


class _Vectors:
    """Writes the instructions for the scenarios from `first` on."""

    def __init__(self, context: Any, builder: Any, first: Any) -> None:
        self._context, self._builder, self._first = context, builder, first

    def addresses(self, kind: Any, row: Any) -> list[Any]:
        """Of the real and the imaginary parts of a row, given as (phasors, index)."""
        context, builder = self._context, self._builder
        phasors, index = cgutils.unpack_tuple(builder, row)
        array = context.make_array(kind[0])(context, builder, phasors)
        index = context.cast(builder, index, kind[1], types.intp)
        places = ([index, index.type(part), self._first] for part in (0, 1))
        found = (cgutils.get_item_pointer(context, builder, kind[0], array, at) for at in places)
        return [builder.bitcast(address, _VECTOR.as_pointer()) for address in found]

    def parts(self, kind: Any, value: Any) -> list[Any]:
        """Of a row, or of one number for all its scenarios."""
        if kind == types.complex128:
            return [self.filled(self._builder.extract_value(value, part)) for part in (0, 1)]
        return [self._builder.load(address, align=8) for address in self.addresses(kind, value)]

    def filled(self, number: Any) -> Any:
        empty, index = _VECTOR(ir.Undefined), ir.IntType(32)
        everywhere = ir.VectorType(index, VECTOR_SIZE)([0] * VECTOR_SIZE)
        one = self._builder.insert_element(empty, number, index(0))
        return self._builder.shuffle_vector(one, empty, everywhere)

    def times(self, one: Any, other: Any) -> Any:
        return self._builder.fmul(one, other, flags=["contract"])


def _combining(_: Any, first: Any, target: Any, kept: Any, one: Any, other: Any, sign: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors, kinds = _Vectors(context, builder, arguments[0]), signature.args
        old, (a, b), (c, d) = (vectors.parts(kinds[n], arguments[n]) for n in (1, 3, 4))
        times, keeping, signs = vectors.times, *map(vectors.filled, arguments[2::3])
        a, b = times(signs, a), times(signs, b)
        terms = ((times(a, c), times(builder.fneg(b), d)), (times(a, d), times(b, c)))
        addresses = vectors.addresses(kinds[1], arguments[1])
        for address, part, products in zip(addresses, old, terms, strict=True):
            total = times(keeping, part)
            for product in products:
                total = builder.fadd(total, product, flags=["contract"])
            builder.store(total, address, align=8)
        return context.get_dummy_value()

    return types.none(types.intp, target, types.float64, one, other, types.float64), emit


def _following(_: Any, first: Any, target: Any, one: Any, other: Any, change: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors, kinds = _Vectors(context, builder, arguments[0]), signature.args
        old, *ends = (vectors.parts(kinds[n], arguments[n]) for n in (1, 2, 3))
        new = list(map(builder.fsub, *ends))
        for part, address in zip(new, vectors.addresses(kinds[1], arguments[1]), strict=True):
            builder.store(part, address, align=8)
        size = builder.fadd(*(vectors.times(each, each) for each in map(builder.fsub, new, old)))
        start = context.make_array(kinds[4])(context, builder, arguments[4]).data
        address = builder.bitcast(builder.gep(start, [arguments[0]]), _VECTOR.as_pointer())
        most = builder.load(address, align=8)
        is_less = builder.fcmp_ordered("<=", size, most)
        builder.store(builder.select(is_less, most, size), address, align=8)
        return context.get_dummy_value()

    return types.none(types.intp, target, one, other, change), emit


_combine: Callable[..., None] = intrinsic(_combining)
_follow: Callable[..., None] = intrinsic(_following)
