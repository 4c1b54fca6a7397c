"""Call a study with a command's options, and print what it found."""

import gc
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

import cosim
from cosim.errors import StudyError
from cosim.runtime.progress import compilation_shown

if TYPE_CHECKING:
    from cosim.results.result import Result

_INTERRUPTED = 130


def call(command: str, options: dict[str, Any]) -> None:
    options = dict(options, out=options["out"] or _default_folder(command, options.get("feeder")))
    try:
        study = _imported(command)
        with compilation_shown(options["quiet"]):
            result = study(**options)
    except KeyboardInterrupt:
        advice = " Finished work is kept. Add --resume to continue." * ("resume" in options)
        print(f"Interrupted.{advice}", file=sys.stderr)
        sys.exit(_INTERRUPTED)
    if not options["quiet"]:
        _show(result, Path(options["out"]))
    if options.get("max_meters") and not result.summary["reached"]:
        from cosim.report.placement_words import shortfall

        raise StudyError(shortfall(result.summary, result.tables))


def _imported(command: str) -> Any:
    """The libraries' objects last as long as the program, so none is searched for garbage."""
    gc.disable()
    try:
        return getattr(cosim, command.replace("-", "_"))
    finally:
        gc.freeze()
        gc.enable()


def _default_folder(command: str, feeder: str | None) -> str:
    if feeder is None:
        return str(Path("results", command))
    path = Path(feeder)
    # Half the world's feeders are called Master.dss, so those go by their folder too.
    name = path.stem
    if "master" in name.lower():
        folder, rest = path.resolve().parent.name.lower(), name.lower().replace("master", "")
        name = rest if folder in rest else folder + rest
    return str(Path("results", f"{command}-{name.lower()}"))


def _show(result: "Result", folder: Path) -> None:
    from cosim.report import overview

    brief = overview(result.summary, result.tables)
    console = Console(highlight=False, markup=False, emoji=False, soft_wrap=True)
    table = Table(
        box=box.SIMPLE_HEAD, show_header=brief.has_header, pad_edge=False, collapse_padding=True
    )
    for index, column in enumerate(brief.table.columns):
        table.add_column(Text(column), justify="right" if index else "left", overflow="fold")
    for row in brief.table.itertuples(index=False):
        table.add_row(*map(Text, row))
    if not console.is_terminal:
        console.width = 200
    console.print(brief.title, style="bold")
    console.print(table, soft_wrap=False)
    for remark in brief.remarks:
        console.print(remark, soft_wrap=not console.is_terminal)
    for note in result.notes:
        console.print(f"Note: {note}", style="yellow", soft_wrap=not console.is_terminal)
    report = folder / "report.html"
    console.print(f"Results are in {folder}" + f", and the report is {report}" * report.exists())
