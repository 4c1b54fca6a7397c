"""When loops are being compiled, and a clock that leaves that time out. It loads no numba."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import TypeAlias

Watcher: TypeAlias = Callable[[bool], None]
"""It is told True when compiling begins, and False when it ends."""


class _Clock(threading.local):
    """It stands still while its thread imports numba, compiles, or reads the cache."""

    _pauses, _paused_at, _left_out = 0, 0.0, 0.0

    def seconds(self) -> float:
        """As `perf_counter`, for timing work that may be the first use of a compiled loop."""
        return (self._paused_at if self._pauses else perf_counter()) - self._left_out

    def pause(self) -> None:
        if not self._pauses:
            self._paused_at = perf_counter()
        self._pauses += 1

    def resume(self) -> None:
        self._pauses -= 1
        if not self._pauses:
            self._left_out += perf_counter() - self._paused_at

    @contextmanager
    def paused(self) -> Iterator[None]:
        self.pause()
        try:
            yield
        finally:
            self.resume()


class _Compiling:
    """One compilation holds those of the functions that it calls, and is announced once."""

    def __init__(self) -> None:
        self._watchers: list[Watcher] = []
        self.otherwise: Watcher | None = None
        """The one to tell when no other is watching."""
        self._depth, self._lock = 0, threading.Lock()

    def begin(self) -> None:
        self._count(1)

    def end(self) -> None:
        self._count(-1)

    @contextmanager
    def watched_by(self, watcher: Watcher) -> Iterator[None]:
        self._watchers.append(watcher)
        try:
            yield
        finally:
            self._watchers.remove(watcher)

    def _count(self, change: int) -> None:
        with self._lock:
            before, self._depth = self._depth, self._depth + change
            if not (before and self._depth):
                for watcher in list(self._watchers or filter(None, [self.otherwise])):
                    watcher(bool(self._depth))


work_clock, compiling = _Clock(), _Compiling()
