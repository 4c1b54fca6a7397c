"""What a study's page is made of."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import inf

import pandas as pd
from matplotlib.figure import Figure

from cosim.report.words import listing

MOST_ROWS = 15


@dataclass(frozen=True, eq=False)
class Section:
    title: str
    caption: str
    name: str = ""
    """The figure's key in `Result.figures()`."""
    draw: Callable[[], Figure] | None = None
    table: pd.DataFrame | None = None


@dataclass(frozen=True)
class Page:
    findings: list[str]
    sections: list[Section]
    repeats_printed_table: bool = True


def table_section(
    title: str,
    caption: str,
    table: pd.DataFrame,
    file: str,
    headings: Mapping[str, str],
    hours_a_year: float = inf,
    rows: int | None = None,
) -> list[Section]:
    """A section with the first rows of a table, or none if it is empty.

    `rows` is its whole length, if only its beginning is given.
    """
    rows = rows or len(table)
    if rows > MOST_ROWS:
        caption += f" These are the first {MOST_ROWS} of {rows:,}; {file} has them all."
    shown = listing(table.head(MOST_ROWS), headings, hours_a_year)
    return [Section(title, caption, table=shown)] if len(table) else []
