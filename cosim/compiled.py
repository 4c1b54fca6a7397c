"""Inner loops that numba compiles, once, into its cache. This module loads numba: import it late.

Batched work has its scenarios on the last axis of each array, so every loop over them is a
run of vector instructions.
"""

from collections.abc import Callable
from typing import ParamSpec, TypeVar, cast

from numba import njit

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

_ARITHMETIC = {"error_model": "numpy", "fastmath": {"contract"}}


def compiled(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """On one thread. Dividing by zero gives infinity, and NaN keeps its meaning."""
    try:
        decorated = njit(cache=True, nogil=True, **_ARITHMETIC)(function)
    except RuntimeError:  # there is no folder to write a cache in, so each process compiles
        decorated = njit(nogil=True, **_ARITHMETIC)(function)
    return cast(Callable[Arguments, Returned], decorated)


def inner(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """For a function that only compiled code calls, and that makes no array.

    Without wrappers and reference counts it compiles in a fraction of the time, and a call of it
    costs nothing for each array that it is handed.
    """
    decorate = njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False, **_ARITHMETIC)
    return cast(Callable[Arguments, Returned], decorate(function))
