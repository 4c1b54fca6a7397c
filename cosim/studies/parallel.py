"""Map a function over independent work units, on as many cores as asked."""

import signal
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing, contextmanager
from functools import cache
from typing import Protocol, TypeVar

import joblib
from rich.console import Console
from rich.markup import escape
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    TextColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)
from threadpoolctl import ThreadpoolController

from cosim.errors import StudyError

Unit = TypeVar("Unit")
Done = TypeVar("Done")


def worker_count(jobs: int | None, units: int) -> int:
    return max(min(jobs or int(joblib.cpu_count()), units), 1)


class Store(Protocol[Done]):
    """Keeps results by the number of their unit."""

    def has(self, index: int) -> bool: ...

    def load(self, index: int) -> Done: ...

    def save(self, index: int, result: Done) -> None: ...


def map_units(
    function: Callable[[Unit], Done],
    units: Iterable[Unit],
    workers: int,
    store: Store[Done] | None = None,
) -> Generator[Done, None, None]:
    """The results in the order of the units, whatever order they finish in.

    The store gets each result the moment it is finished, and a unit that it has is not run again.
    Closing the generator abandons the rest.
    """
    tasks = (
        joblib.delayed(_run)(function, index, None if store and store.has(index) else unit)
        for index, unit in enumerate(units)
    )
    pool = joblib.Parallel(
        workers,
        return_as="generator_unordered",
        batch_size=1,
        max_nbytes=None,
        initializer=_ignore_ctrl_c,
    )
    finished = pool(tasks)
    waiting: dict[int, Done] = {}
    turn = 0
    try:
        for index, result in finished:
            if store and result is None:
                result = store.load(index)
            elif store:
                store.save(index, result)
            waiting[index] = result
            while turn in waiting:
                yield waiting.pop(turn)
                turn += 1
    except BrokenProcessPool:
        raise StudyError(
            "A worker process died, perhaps for want of memory. Try again with fewer --jobs."
        ) from None
    finally:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # joblib objects to abandoned work
            finished.close()


def map_with_progress(
    function: Callable[[Unit], Done],
    units: Iterable[Unit],
    count: int,
    label: str,
    jobs: int | None,
    quiet: bool,
) -> Iterator[Done]:
    with (
        progress_bar(label, count, quiet) as advance,
        closing(map_units(function, units, worker_count(jobs, count))) as results,
    ):
        for result in results:
            advance(1)
            yield result


def _ignore_ctrl_c() -> None:
    """The main process answers it, and then stops the workers."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _run(
    function: Callable[[Unit], Done], index: int, unit: Unit | None
) -> tuple[int, Done | None]:
    with one_thread():
        return index, None if unit is None else function(unit)


@contextmanager
def one_thread() -> Iterator[None]:
    """One BLAS thread is faster here, and makes the sums the same for any number of workers."""
    with _thread_pools().limit(limits=1):
        yield


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def progress_bar(label: str, total: int | None, quiet: bool) -> Iterator[Callable[[int], None]]:
    """Yields the function that advances the bar. It shows only on a terminal or in a notebook."""
    console = Console(stderr=True)
    counts = (MofNCompleteColumn(), TimeRemainingColumn()) if total else ()
    columns = (BarColumn(), TimeElapsedColumn(), *counts)
    is_hidden = quiet or not (console.is_terminal or console.is_jupyter)
    with Progress(
        TextColumn("{task.description}"), *columns, console=console, disable=is_hidden
    ) as progress:
        task = progress.add_task(escape(label), total=total)
        yield lambda count: progress.advance(task, count)


@contextmanager
def working(label: str, quiet: bool) -> Iterator[None]:
    """For work of unknown length in this process."""
    with progress_bar(label, None, quiet), one_thread():
        yield
