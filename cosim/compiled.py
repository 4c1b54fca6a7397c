"""Inner loops that numba compiles, once, into its cache. This module loads numba: import it late.

Batched work has its scenarios on the last axis of each array, so every loop over them is a
run of vector instructions.
"""

from collections.abc import Callable
from typing import ParamSpec, TypeVar, cast

from cosim.compilation import compiling, work_clock

with work_clock.paused():
    from numba import njit
    from numba.core import event

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

_ARITHMETIC = {"error_model": "numpy", "fastmath": {"contract"}}


class _Listener(event.Listener):  # type: ignore[misc]
    def __init__(self, begin: Callable[[], None], end: Callable[[], None]) -> None:
        self._begin, self._end = begin, end

    def on_start(self, _: object) -> None:
        self._begin()

    def on_end(self, _: object) -> None:
        self._end()


# The lock is held while the cache is read, too. That is no work, but too short to announce.
event.register("numba:compiler_lock", _Listener(work_clock.pause, work_clock.resume))
event.register("numba:compile", _Listener(compiling.begin, compiling.end))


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
