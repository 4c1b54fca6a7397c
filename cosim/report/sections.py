"""What a study's page is made of."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from math import inf

import pandas as pd
from matplotlib.figure import Figure

from cosim.report.map_figure import map_figure
from cosim.report.maps import FeederMap
from cosim.report.words import listing

MOST_ROWS, UNFOLDED_ROWS = 1000, 10


@dataclass(frozen=True, eq=False)
class Section:
    title: str
    caption: str
    name: str = ""
    """The figure's key in `Result.figures()`."""
    draw: Callable[[], Figure] | None = None
    table: pd.DataFrame | None = None
    is_list: bool = False
    """Whether the table has rows of one kind, which can be sorted and folded."""
    map: FeederMap | None = None


@dataclass(frozen=True)
class Page:
    findings: list[str]
    sections: list[Section]
    repeats_printed_table: bool = True


def map_section(title: str, caption: str, name: str, shown: FeederMap) -> Section:
    return Section(title, caption, name, partial(map_figure, shown), map=shown)


def by_turns(table: pd.DataFrame, column: str, groups: Iterable[str]) -> pd.DataFrame:
    """The first row of each group, then the second of each, so that a folded table shows all."""
    order = {group: place for place, group in enumerate(groups)}
    turns = table.groupby(column).cumcount() * len(order) + table[column].map(order).astype(int)
    return table.iloc[turns.to_numpy().argsort()]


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
        caption += f" These are the first {MOST_ROWS:,} of {rows:,} rows. {file} has them all."
    shown = listing(table.head(MOST_ROWS), headings, hours_a_year)
    return [Section(title, caption, table=shown, is_list=True)] if len(table) else []
