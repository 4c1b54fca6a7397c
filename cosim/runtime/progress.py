"""Progress bars."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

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


@contextmanager
def progress_bar(label: str, total: int | None, quiet: bool) -> Iterator[Callable[[int], None]]:
    """Yields the function that advances the bar. It shows only on a terminal or in a notebook."""
    console = Console(stderr=True)
    if quiet or not (console.is_terminal or console.is_jupyter):
        yield lambda count: None
        return
    counts = (MofNCompleteColumn(), TimeRemainingColumn()) if total else ()
    columns = (TextColumn("{task.description}"), BarColumn(), TimeElapsedColumn(), *counts)
    with Progress(*columns, console=console) as progress:
        task = progress.add_task(escape(label), total=total)
        yield lambda count: progress.advance(task, count)
