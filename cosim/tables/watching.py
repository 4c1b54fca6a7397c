"""How long work tells a study's progress bar how far it has come, without printing."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import TypeAlias

Advance: TypeAlias = Callable[[int], None]
"""It is told how much more is done."""
Watch: TypeAlias = Callable[[str, int], AbstractContextManager[Advance]]
"""From a label and the amount of work."""

_MEGABYTE, _LEAST_MEGABYTES = 10**6, 20


def unwatched(label: str, total: int) -> AbstractContextManager[Advance]:
    return nullcontext(lambda count: None)


@contextmanager
def reading(path: Path, watch: Watch) -> Iterator[Advance]:
    """It takes bytes, and shows megabytes of a file that is large enough to keep a user waiting."""
    total, read, shown = path.stat().st_size // _MEGABYTE, 0, 0
    watch = watch if total >= _LEAST_MEGABYTES else unwatched
    with watch(f"Reading {path.name}, MB", total) as advance:

        def count(more: int) -> None:
            nonlocal read, shown
            read += more
            advance((now := min(read // _MEGABYTE, total)) - shown)
            shown = now

        yield count
        advance(total - shown)
