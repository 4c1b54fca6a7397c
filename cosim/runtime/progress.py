"""Progress bars, and the line that says that loops are being compiled."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import wraps
from typing import ParamSpec, TypeVar

from rich.console import Console
from rich.markup import escape
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    ProgressColumn,
    Task,
    TextColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)
from rich.text import Text

from cosim.compilation import compiling

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

COMPILING = "Compiling, on first use only"

_bars: list[Progress] = []
"""Those on show. A terminal can redraw only one, so the line joins it."""
_line: list["_CompilingLine"] = []


@contextmanager
def progress_bar(label: str, total: int | None, quiet: bool) -> Iterator[Callable[[int], None]]:
    """Yields the function that advances the bar. It shows only on a terminal or in a notebook."""
    if not (console := _console(quiet)):
        with compilation_shown(quiet):
            yield lambda count: None
        return
    with _progress(console, transient=False) as progress, compilation_shown(quiet):
        task = progress.add_task(escape(label), total=total or None)
        _bars.append(progress)
        try:
            yield lambda count: progress.advance(task, count)
        finally:
            _bars.remove(progress)


@contextmanager
def compilation_shown(quiet: bool) -> Iterator[None]:
    """A line for as long as numba compiles, here or in a worker. Every bar has this already."""
    if _line or not (console := _console(quiet)):
        with compiling.watched_by(lambda is_compiling: None):
            yield
        return
    _line.append(line := _CompilingLine(console))
    try:
        with compiling.watched_by(line):
            yield
    finally:
        _line.pop()(False)


def show_compilation_anywhere() -> None:
    """Outside the studies too, where a user calls an object directly."""
    if compiling.otherwise is None and (console := _console(quiet=False)):
        compiling.otherwise = _CompilingLine(console)


def shows_compilation(study: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """For a study that may compile outside its bars. It goes by the keyword `quiet`."""

    @wraps(study)
    def shown(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        with compilation_shown(bool(keywords.get("quiet"))):
            return study(*arguments, **keywords)

    return shown


class _CompilingLine:
    def __init__(self, console: Console) -> None:
        self._console, self._shown = console, ExitStack()

    def __call__(self, is_compiling: bool) -> None:
        self._shown.close()
        if is_compiling:
            alone = _progress(self._console, transient=True)
            progress = _bars[-1] if _bars else self._shown.enter_context(alone)
            self._shown.callback(progress.remove_task, progress.add_task(COMPILING, total=None))


class _IfCounted(ProgressColumn):
    """Blank for work of unknown length."""

    def __init__(self, column: MofNCompleteColumn | TimeRemainingColumn) -> None:
        super().__init__()
        self._column, self.max_refresh = column, column.max_refresh

    def render(self, task: Task) -> Text:
        return self._column.render(task) if task.total else Text()


def _console(quiet: bool) -> Console | None:
    console = Console(stderr=True)
    return None if quiet or not (console.is_terminal or console.is_jupyter) else console


def _progress(console: Console, transient: bool) -> Progress:
    columns = TextColumn("{task.description}"), BarColumn(), TimeElapsedColumn()
    counts = _IfCounted(MofNCompleteColumn()), _IfCounted(TimeRemainingColumn())
    return Progress(*columns, *counts, console=console, transient=transient)
