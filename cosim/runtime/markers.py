"""A worker that is compiling says so by a file, and the main process passes that on."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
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

    thread = Thread(target=relay, daemon=True)
    thread.start()
    try:
        yield
    finally:
        is_over.set()
        thread.join()
