"""Map a function over independent work units, on this machine's cores or on a cluster."""

import faulthandler
import logging
import pickle
import signal
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory, gettempdir
from typing import Any, Protocol, TypeVar

import joblib
from threadpoolctl import ThreadpoolController

from cosim.errors import StudyError, writing
from cosim.runtime.cluster import on_a_cluster
from cosim.runtime.markers import marking_compilation, relaying_compilation
from cosim.runtime.progress import progress_bar

Unit = TypeVar("Unit")
Done = TypeVar("Done")

_ATTEMPTS = 3


class Store(Protocol[Done]):
    """Keeps results by the number of their unit."""

    def has(self, index: int) -> bool: ...

    def load(self, index: int) -> Done: ...

    def save(self, index: int, result: Done) -> None: ...


@dataclass(frozen=True)
class Workers:
    """Processes on this machine, all its cores unless `jobs` says; or those of a Dask scheduler."""

    jobs: int | None = None
    scheduler: str | None = None
    quiet: bool = True

    def map(
        self,
        function: Callable[[Unit], Done],
        units: Iterable[Unit],
        count: int,
        store: Store[Done] | None = None,
    ) -> Generator[Done, None, None]:
        """The results of about `count` units, in their order, whatever order they finish in.

        The store gets each result the moment it is finished, and a unit that it has is not run
        again. If a worker dies, its units are run again. Closing the generator abandons the rest.
        """
        numbered = enumerate(units)
        unfinished: dict[int, Unit | None] = {}
        deaths: Counter[int] = Counter()
        waiting: dict[int, Done] = {}
        turn = 0

        def tasks() -> Iterator[tuple[int, Unit | None]]:
            yield from list(unfinished.items())
            for index, unit in numbered:
                unfinished[index] = None if store and store.has(index) else unit
                yield index, unfinished[index]

        while True:
            try:
                with closing(self._start(function, tasks(), count)) as finished:
                    for index, result in finished:
                        if store and result is None:
                            result = store.load(index)
                        elif store:
                            store.save(index, result)
                        waiting[index] = result
                        del unfinished[index]
                        while turn in waiting:
                            yield waiting.pop(turn)
                            turn += 1
                return
            except BrokenProcessPool:
                deaths.update(list(unfinished) or [-1])
                if max(deaths.values()) == _ATTEMPTS:
                    raise StudyError(
                        f"Worker processes died {_ATTEMPTS} times on the same work. They may have "
                        f"run out of memory. Try fewer --jobs{', with --resume' * bool(store)}."
                    ) from None
                logging.getLogger("cosim").warning("A worker process died; its work is run again.")

    def map_with_progress(
        self, function: Callable[[Unit], Done], units: Iterable[Unit], count: int, label: str
    ) -> Iterator[Done]:
        with (
            progress_bar(label, count, self.quiet) as advance,
            closing(self.map(function, units, count)) as results,
        ):
            for result in results:
                advance(1)
                yield result

    def _start(
        self, function: Callable[[Unit], Done], tasks: Iterator[tuple[int, Unit | None]], count: int
    ) -> Generator[tuple[int, Any], None, None]:
        if self.scheduler:
            return on_a_cluster(partial(run_alone, function), tasks, self.scheduler)
        processes = max(min(self.jobs or int(joblib.cpu_count()), count), 1)
        return _on_this_machine(function, tasks, processes)


def _on_this_machine(
    function: Callable[[Unit], Done], tasks: Iterable[tuple[int, Unit | None]], workers: int
) -> Generator[tuple[int, Any], None, None]:
    """Results come back through files: a worker killed while filling a pipe would hang the pool."""
    if workers == 1:
        yield from ((index, run_alone(function, unit)) for index, unit in tasks)
        return
    pool = joblib.Parallel(
        workers,
        return_as="generator_unordered",
        batch_size=1,
        max_nbytes=None,
        initializer=_prepare_worker,
    )
    with (
        writing(Path(gettempdir())),
        TemporaryDirectory(prefix="cosim-", ignore_cleanup_errors=True) as folder,
        relaying_compilation(Path(folder)),
    ):
        job = joblib.delayed(_run_into_file)
        finished = pool(job(function, unit, Path(folder, str(index))) for index, unit in tasks)
        try:
            for path in finished:
                result = pickle.loads(path.read_bytes())
                path.unlink()
                yield int(path.name), result
        finally:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # joblib objects to abandoned work
                finished.close()


def _prepare_worker() -> None:
    """The main process answers Ctrl-C, and then stops the workers."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _run_into_file(function: Callable[[Unit], Done], unit: Unit | None, path: Path) -> Path:
    faulthandler.disable()  # a crash is explained by the main process
    with marking_compilation(path.parent):
        result = run_alone(function, unit)
    path.write_bytes(pickle.dumps(result, pickle.HIGHEST_PROTOCOL))
    return path


def run_alone(function: Callable[[Unit], Done], unit: Unit | None) -> Done | None:
    with one_thread():
        return None if unit is None else function(unit)


@contextmanager
def one_thread() -> Iterator[None]:
    """One BLAS thread is faster here, and makes the sums the same for any number of workers."""
    with _thread_pools(len(sys.modules)).limit(limits=1):
        yield


@lru_cache(1)
def _thread_pools(module_count: int) -> ThreadpoolController:
    """Found again after an import, which may have loaded another BLAS."""
    return ThreadpoolController()


@contextmanager
def working(label: str, quiet: bool) -> Iterator[None]:
    """For work of unknown length in this process."""
    with progress_bar(label, None, quiet), one_thread():
        yield
