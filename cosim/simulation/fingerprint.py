"""A checksum of what a user's function does: its code, and every value that it refers to.

It is the same in every process, and wherever in a file or notebook the function stands.
"""

import dis
import hashlib
import logging
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

from cosim.simulation.copying import is_dispatching, is_users

_BOOKKEEPING = ("__dict__", "__weakref__", "__doc__", "__module__", "__firstlineno__")
_CACHES = ("__slotnames__", "_abc_impl", "__annotations__")


def fingerprint(value: object) -> str:
    return _Walk().digest(value).hex()


class _Walk:
    def __init__(self) -> None:
        self._seen: dict[int, tuple[object, bytes]] = {}

    def digest(self, value: Any) -> bytes:
        if value is None or type(value) in (bool, int, float, complex, str):
            return repr(value).encode("utf-8", "backslashreplace") + b"\0"
        if id(value) not in self._seen:
            self._seen[id(value)] = value, b"itself"  # for whatever refers back to it
            summed = hashlib.sha256(value if isinstance(value, bytes) else b"")
            for part in () if isinstance(value, bytes) else self._parts(value):
                summed.update(self.digest(part))
            self._seen[id(value)] = value, summed.digest()
        return self._seen[id(value)][1]

    def _parts(self, value: Any) -> Iterable[object]:
        kind = type(value)
        if kind in (list, tuple):
            return kind.__name__, *value
        if kind is dict:
            return "dict", *value.items()
        if kind in (set, frozenset):  # whose order differs from process to process
            return "set", *sorted(map(self.digest, value))
        if isinstance(value, FunctionType | type | ModuleType):
            return _definition(value)
        if isinstance(value, CodeType):
            return value.co_code, value.co_consts, value.co_names, value.co_varnames
        if isinstance(value, MethodType):
            return value.__func__, value.__self__
        if isinstance(value, property):
            return value.fget, value.fset
        if isinstance(value, cached_property):
            return (value.func,)
        is_wrapper = (callable(value) and hasattr(value, "__wrapped__")) or kind is classmethod
        if is_wrapper and not is_users(kind.__module__):
            return kind, value.__wrapped__
        if kind.__module__.startswith("cosim.") and hasattr(value, "_identity"):
            return kind, value._identity()
        return _data(value)


def _definition(value: FunctionType | type | ModuleType) -> Iterator[object]:
    if isinstance(value, ModuleType):
        yield value.__name__
        if is_users(value.__name__):
            yield from (
                item for item in sorted(vars(value).items()) if not item[0].startswith("__")
            )
    elif isinstance(value, FunctionType) and is_dispatching(value):
        yield dict(vars(value)["registry"])
    elif isinstance(value, type):
        yield value.__qualname__
        if is_users(value.__module__):
            yield value.__bases__
            skipped = _BOOKKEEPING + _CACHES
            yield from (item for item in sorted(vars(value).items()) if item[0] not in skipped)
    else:
        for cell in value.__closure__ or ():
            with suppress(ValueError):  # not yet assigned
                yield cell.cell_contents
        if not is_users(value.__globals__.get("__name__")):
            yield value.__module__, value.__qualname__
            return
        yield value.__code__, value.__defaults__, value.__kwdefaults__, vars(value)
        loaded = (each for code in _nested(value.__code__) for each in dis.get_instructions(code))
        for name in sorted({each.argval for each in loaded if each.opname == "LOAD_GLOBAL"}):
            yield value.__globals__.get(name)


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _data(value: Any) -> Iterable[object]:
    if isinstance(value, pd.DataFrame):
        return value.columns, value.index, *(column.to_numpy() for _, column in value.items())
    if isinstance(value, pd.Series):
        return value.name, value.index, value.to_numpy()
    if isinstance(value, pd.Index):
        return str(value.dtype), value.to_numpy()
    if isinstance(value, np.ndarray):
        content = value.tolist() if value.dtype.hasobject else value.tobytes()
        return str(value.dtype), value.shape, content
    if isinstance(value, logging.Logger):
        return (value.name,)
    try:
        recipe = value.__reduce_ex__(4)
    except Exception:  # a lock or an open file, which has no value to compare
        return (type(value),)
    if isinstance(recipe, str):
        return (recipe,)
    return [list(part) if isinstance(part, Iterator) else part for part in recipe]
