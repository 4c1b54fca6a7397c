"""A worker says by a file that it is compiling, or how far it is. The main process relays that."""

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Event, Thread

from cosim.compilation import compiling

_SECONDS_BETWEEN_LOOKS = 0.25


def marking_compilation(folder: Path) -> AbstractContextManager[None]:
    """In a worker."""
    marker = folder / f"{os.getpid()}.compiling"

    def mark(is_compiling: bool) -> None:
        with suppress(OSError):  # a progress line is no reason to fail
            (marker.touch if is_compiling else marker.unlink)()

    return compiling.watched_by(mark)


@contextmanager
def relaying_compilation(folder: Path) -> Iterator[None]:
    """In the main process, whose own thread is waiting for results."""
    is_over = Event()

    def is_marked() -> bool:
        with suppress(OSError):
            return any(folder.glob("*.compiling"))
        return False

    def relay() -> None:
        while not is_over.wait(_SECONDS_BETWEEN_LOOKS):
            if is_marked():
                compiling.begin()
                while not is_over.wait(_SECONDS_BETWEEN_LOOKS) and is_marked():
                    pass
                compiling.end()

    with _running(relay, is_over):
        yield


@contextmanager
def relaying_progress(
    advance: Callable[[int], None], total: int
) -> Iterator[Callable[[int], None]]:
    """Yields the function that advances a bar from within a work unit, on this machine.

    The bar is full once all has gone well, whatever was said.
    """
    is_over, shown = Event(), 0

    def relay() -> None:
        nonlocal shown
        while not is_over.wait(_SECONDS_BETWEEN_LOOKS):
            with suppress(OSError):
                done = min(tally.stat().st_size, total)
                advance(done - shown)
                shown = done

    with TemporaryDirectory(prefix="cosim-", ignore_cleanup_errors=True) as folder:
        tally = Path(folder, "done")
        with _running(relay, is_over):
            yield partial(_add_to, tally)
    advance(total - shown)


def _add_to(tally: Path, count: int) -> None:
    with suppress(OSError), tally.open("ab") as file:
        file.write(bytes(count))


@contextmanager
def _running(relay: Callable[[], None], is_over: Event) -> Iterator[None]:
    thread = Thread(target=relay, daemon=True)
    thread.start()
    try:
        yield
    finally:
        is_over.set()
        thread.join()
