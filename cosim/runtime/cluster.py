"""Run work units on the workers of a Dask scheduler. They share no disk with this machine."""

import pickle
import warnings
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from importlib.metadata import version
from threading import Lock
from time import monotonic
from typing import Any

from cosim.errors import InputError, StudyError

_CONNECT_SECONDS = 10
_SECONDS_WITHOUT_WORKERS = 300
_one_at_a_time = Lock()
"""The engine's flags and the BLAS limit belong to the process, so its threads take turns."""


def on_a_cluster(
    function: Callable[[Any], Any], tasks: Iterator[tuple[int, Any]], address: str
) -> Generator[tuple[int, Any], None, None]:
    """Each task's number and result, as they finish. Dask reruns the work of a lost worker."""
    try:
        import distributed
    except ImportError:
        raise InputError(
            '--scheduler needs Dask. Install cosim with its extra "cluster".'
        ) from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address}: {error}.") from None
    try:
        with client:
            yield from _results(client, function, tasks)
    except distributed.KilledWorker:
        raise StudyError(
            f"Several workers of {address} died on the same work unit. They may have run out of "
            f"memory."
        ) from None
    except (OSError, distributed.CancelledError) as error:
        raise StudyError(f"The work on {address} was interrupted: {error}") from None


def _results(
    client: Any, function: Callable[[Any], Any], tasks: Iterator[tuple[int, Any]]
) -> Iterator[tuple[int, Any]]:
    import cloudpickle
    from distributed import wait

    running: dict[Any, int] = {}
    last_seen, ours = monotonic(), version("dss-cosim")
    while True:
        workers = len(client.nthreads())
        while len(running) < 2 * max(workers, 1) and (task := next(tasks, None)):
            if task[1] is None:  # the store has it
                yield task
                continue
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # Dask advises against sending so much
                job = cloudpickle.dumps((function, task[1]))
                running[client.submit(_run, ours, job, pure=False)] = task[0]
        if not running:
            return
        last_seen = monotonic() if workers else last_seen
        if monotonic() - last_seen > _SECONDS_WITHOUT_WORKERS:
            raise StudyError("The scheduler has no workers. Start some with `dask worker ADDRESS`.")
        with suppress(TimeoutError), client.as_current():
            wait(list(running), timeout=2, return_when="FIRST_COMPLETED")
        for future in [future for future in running if future.done()]:
            with suppress(TimeoutError):  # its worker has just been lost
                yield running[future], future.result(timeout=60)
                del running[future]


def _run(wanted: str, job: bytes) -> Any:
    if (found := version("dss-cosim")) != wanted:
        raise StudyError(
            f"A worker has cosim {found}, but this machine has {wanted}. Install the same version "
            f"on every machine."
        )
    function, unit = pickle.loads(job)
    with _one_at_a_time:
        return function(unit)
