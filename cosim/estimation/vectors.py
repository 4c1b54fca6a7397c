"""A number in every scenario, as a value that compiled code keeps in the processor's registers.

A loop over scenarios goes through memory at each operation. A sum of vectors does not, and is about
four times as fast. They take + and − with each other, and × with each other or with a float.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from cosim.arrays import Floats

BATCH_SIZE = 16
Vector: TypeAlias = Any

_IN_LLVM = ir.VectorType(ir.DoubleType(), BATCH_SIZE)


class _VectorType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name=f"cosim_vector_{BATCH_SIZE}")


_VECTOR = _VectorType()
register_model(_VectorType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _IN_LLVM))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(data, _IN_LLVM.as_pointer()), [row])


def _load(_: Any, array: Any, row: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _VECTOR(array, row), emit


def _store(_: Any, array: Any, row: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(array, row, vector), emit


def _filled(_: Any, number: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        empty, index = _IN_LLVM(ir.Undefined), ir.IntType(32)
        first = builder.insert_element(empty, arguments[0], index(0))
        return builder.shuffle_vector(
            first, empty, ir.VectorType(index, BATCH_SIZE)([0] * BATCH_SIZE)
        )

    return _VECTOR(types.float64), emit


# The array must be contiguous, and rows by `BATCH_SIZE`.
load: Callable[[Floats, int], Vector] = intrinsic(_load)
store: Callable[[Floats, int, Vector], None] = intrinsic(_store)
filled: Callable[[float], Vector] = intrinsic(_filled)


def _define(symbol: Callable[[Any, Any], Any], instruction: str) -> None:
    def elementwise(_: Any, first: Any, second: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=["contract"])

        return _VECTOR(first, second), emit

    operation = intrinsic(elementwise)

    def choose(first: Any, second: Any) -> Any:
        if second != _VECTOR:
            return None
        if first == _VECTOR:
            return lambda first, second: operation(first, second)
        return lambda first, second: operation(filled(first), second)

    overload(symbol, strict=False)(choose)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
