"""Sixteen numbers as one value, which compiled code keeps in the processor's registers.

A loop over them would go through memory at each operation. Arithmetic on vectors does not, and is
about four times as fast. They take +, −, × and / with each other and with floats.

Code that reads with `at` and writes with `put` serves one snapshot, or `BATCH_SIZE` of them
abreast. For these, its arrays have one more axis.
"""

import operator
from collections.abc import Callable
from math import prod
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from cosim.arrays import Floats

BATCH_SIZE = 16
Vector: TypeAlias = Any
"""Or a float, for one snapshot."""

_IN_LLVM = ir.VectorType(ir.DoubleType(), BATCH_SIZE)


class _VectorType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name=f"cosim_vector_{BATCH_SIZE}")


_VECTOR = _VectorType()
register_model(_VectorType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _IN_LLVM))


signed: Callable[[Any], int] = np.int64  # type: ignore[assignment]
"""An index as the one kind of integer that compiled functions take, so that each compiles once."""


def aligned(*shape: int, zeroed: bool = True) -> Floats:
    """With no vector astride two of the processor's cache lines."""
    size = prod(shape)
    spare = (np.zeros if zeroed else np.empty)(size + 8)
    return spare[-spare.__array_interface__["data"][0] % 64 // 8 :][:size].reshape(shape)


def _as_vector(builder: Any, value: Any) -> Any:
    if value.type == _IN_LLVM:
        return value
    empty, index = _IN_LLVM(ir.Undefined), ir.IntType(32)
    first = builder.insert_element(empty, value, index(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(index, BATCH_SIZE)([0] * BATCH_SIZE))


def _address(context: Any, builder: Any, signature: Any, arguments: Any, kind: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(data, context.get_value_type(kind).as_pointer()), [row])


def _item(array: Any) -> Any:
    return types.float64 if array.ndim == 1 else _VECTOR


def _reader(kind_in: Callable[[Any], Any]) -> Any:
    def read(_: Any, array: Any, row: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            address = _address(context, builder, signature, arguments, kind_in(array))
            return builder.load(address, align=8)

        return kind_in(array)(array, row), emit

    return intrinsic(read)


def _writer(kind_in: Callable[[Any], Any]) -> Any:
    def write(_: Any, array: Any, row: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            kind, given = kind_in(array), arguments[2]
            address = _address(context, builder, signature, arguments, kind)
            builder.store(
                _as_vector(builder, given) if kind == _VECTOR else given, address, align=8
            )
            return context.get_dummy_value()

        return types.none(array, row, _float_or_vector(value)), emit

    return intrinsic(write)


def _each_or_all(_: Any, array: Any, row: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def read(kind: Any) -> Any:
            return builder.load(_address(context, builder, signature, arguments, kind), align=8)

        if array.ndim == 1:
            return read(types.float64)
        shape, found = context.make_array(array)(context, builder, arguments[0]).shape, []
        columns = builder.extract_value(shape, 1)
        with builder.if_else(builder.icmp_signed("==", columns, columns.type(1))) as branches:
            for branch, kind in zip(branches, (types.float64, _VECTOR), strict=True):
                with branch:
                    found.append((_as_vector(builder, read(kind)), builder.block))
        either = builder.phi(_IN_LLVM)
        for each in found:
            either.add_incoming(*each)
        return either

    return _item(array)(array, row), emit


def _float_or_vector(kind: Any) -> Any:
    return kind if kind == _VECTOR else types.float64


def _filled(_: Any, number: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _as_vector(builder, arguments[0])

    return _VECTOR(types.float64), emit


def _zero(_: Any, array: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_value_type(_item(array))(None)

    return _item(array)(array), emit


def _exceeds(_: Any, first: Any, second: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if _VECTOR not in signature.args:
            return builder.fcmp_ordered(">", *arguments)
        bits = ir.IntType(BATCH_SIZE)
        each = builder.fcmp_ordered(">", *(_as_vector(builder, each) for each in arguments))
        return builder.icmp_unsigned("!=", builder.bitcast(each, bits), bits(0))

    return types.boolean(_float_or_vector(first), _float_or_vector(second)), emit


def _function(name: str) -> Any:
    def elementwise(_: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            kind, prefix = arguments[0].type, f"v{BATCH_SIZE}" * (value == _VECTOR)
            shape = ir.FunctionType(kind, [kind])
            function = get_or_insert_function(builder.module, shape, f"llvm.{name}.{prefix}f64")
            return builder.call(function, arguments)

        return value(value), emit

    return intrinsic(elementwise)


# Arrays must be contiguous, and no index is counted from the end.
load: Callable[[Floats, int], Vector] = _reader(lambda array: _VECTOR)
store: Callable[[Floats, int, Vector], None] = _writer(lambda array: _VECTOR)
"""These two count in runs of `BATCH_SIZE` numbers, whatever the array's shape."""
at: Callable[[Floats, int], Vector] = _reader(_item)
put: Callable[[Floats, int, Vector], None] = _writer(_item)
each_or_all: Callable[[Floats, int], Vector] = intrinsic(_each_or_all)
"""As `at`, for an array that may have one column for all."""
zero: Callable[[Floats], Vector] = intrinsic(_zero)
"""Of the kind that `at` reads from this array."""
filled: Callable[[float], Vector] = intrinsic(_filled)
exceeds: Callable[[Vector, Vector], bool] = intrinsic(_exceeds)
"""In any snapshot."""
size_of: Callable[[Vector], Vector] = _function("fabs")
root_of: Callable[[Vector], Vector] = _function("sqrt")


def _define(symbols: tuple[Callable[[Any, Any], Any], ...], instruction: str) -> None:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = (_as_vector(builder, each) for each in arguments)
        return getattr(builder, instruction)(*vectors, flags=["contract"])

    def typing(context: Any) -> Any:
        return lambda first, second: _VECTOR if {first, second} in pairs else None

    pairs = {_VECTOR}, {_VECTOR, types.float64}
    for symbol in symbols:
        type_callable(symbol)(typing)
        for kinds in ((_VECTOR, _VECTOR), (_VECTOR, types.float64), (types.float64, _VECTOR)):
            lower_builtin(symbol, *kinds)(emit)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul,), "fmul")
_define((operator.truediv,), "fdiv")
