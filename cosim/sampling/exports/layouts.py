"""Find a table's layout, and split it into channels, which are the same for every layout."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from cosim.arrays import Bools, Floats, Ints
from cosim.errors import InputError, counted, some
from cosim.sampling.exports import periods
from cosim.sampling.exports.clock import Clock, find_clock, stamp_columns
from cosim.sampling.exports.headings import meaning_of
from cosim.sampling.exports.labels import (
    Labels,
    find_labels,
    holds_kinds,
    is_named_after,
    kinds_in,
    quality_columns,
    spelt_out,
)
from cosim.sampling.exports.quality import read_marks
from cosim.sampling.exports.units import unit_of
from cosim.tables.columns import combined, first_rows, sorted_by
from cosim.tables.grid import TEXT
from cosim.tables.numbers import decimal_mark
from cosim.tables.reader import FEWEST_TIMES_ACROSS
from cosim.tables.stamps import read_stamps
from cosim.tables.table import Table
from cosim.tables.times import TimeError, looks_like_time

WIDE, LONG = "a column for each series", "a row for each meter and time"
DAILY, ACROSS = "a row for each day", "a row for each series"

_TOTAL_WORDS = ("total", "totals", "totale", "sum", "summe", "gesamt", "totaal")
_TOTAL = re.compile(rf"\b(sub|grand )?({'|'.join(_TOTAL_WORDS)})\b")
_AMOUNT = re.compile(r"(-?[\d.,]+) ?([a-z]{1,5})")
_GUARDS = re.compile(r"""^(='|="?|')(?=\d+"?$)|(?<=\d)"$|(?<=\d{3})\.0$""")
"""Marks around a meter's number: a spreadsheet's quotes, as in ="007", and the .0 of pandas."""
_OBIS = re.compile(r"\d\d?\.\d\d?\.\d")
"""The code of a register, such as 1.8.0."""
_MOST_CLOSING_ROWS = 10


@dataclass(frozen=True, eq=False)
class Channel:
    """One quantity that one meter has measured."""

    heading: str
    codes: Ints
    """For each value, which of the clock's times it has."""
    values: Floats
    row_of: Callable[[int], int]
    """From a value's place to its row in the table."""
    meter: str = ""
    keys: tuple[str, ...] = ()
    """Further labels that tell it from the meter's other channels."""
    kinds: tuple[str, ...] = ()
    """Labels that say what it measures."""
    unit: str = ""
    """From a column of units, or a row of them."""


@dataclass(frozen=True, eq=False)
class Export:
    table: Table
    layout: str
    clock: Clock
    channels: list[Channel]


class _Values(NamedTuple):
    heading: str
    cells: Floats
    """For all the table's rows, with a column for each interval if a row has several."""
    unit_column: str
    unit: str = ""


def lay_out(table: Table, start: str | None, step: str | None) -> Export:
    across = [name for name in table.columns if looks_like_time(name)]
    if len(across) >= FEWEST_TIMES_ACROSS:
        return _with_times_across(table, across)
    table = _with_units_apart(_with_dated_rows(table))
    clock = find_clock(table, start, step)
    columns = [name for name in table.columns if name not in clock.columns]
    if clock.is_daily and (runs := periods.day_columns(columns)):
        return _with_a_row_a_day(table, clock, runs)
    numeric = {name for name in columns if _holds_values(table, name)}
    labels = find_labels(table, clock, columns, numeric)
    spoken_for = {labels.meter, *labels.keys, *labels.kinds, *labels.units}
    spoken_for |= {*labels.qualities, *labels.serials}
    free = [name for name in columns if name not in spoken_for]
    if remarks := [name for name in free if name not in numeric]:
        table.notes.append(
            f"{table.name}: these columns are not used, because they hold no numbers: "
            f"{some(remarks)}."
        )
    valued = [name for name in free if name in numeric]
    if not valued:
        raise InputError(f"{table.name} has times but no series of numbers.")
    cells = _good_numbers(table, valued, labels.qualities)
    unit_column = {
        name: column
        for column in labels.units
        for name in _beside(table, column, labels.units, valued)
    }
    values = [
        _Values(
            table.headings[name], cells[name], unit_column.get(name, ""), table.units.get(name, "")
        )
        for name in valued
    ]
    channels = list(_channels(table, labels, clock.codes, values))
    is_long = bool(labels.meter or labels.keys or labels.kinds)
    return Export(table, LONG if is_long else WIDE, clock, channels)


def _holds_values(table: Table, column: str) -> bool:
    return table.holds_numbers(column) and not all(map(_OBIS.fullmatch, table.first_cells(column)))


def _with_dated_rows(table: Table) -> Table:
    """Without rows of totals. A date that is written once a day is repeated on that day's rows."""
    for column in stamp_columns(table)[:1]:
        if table.columns[column].dtype != TEXT and not np.isnan(table.columns[column]).any():
            continue
        codes, cells = table.labels(column)
        text = "\n".join(cells)  # a search of each cell is slow for a history by the minute
        if "" not in cells and not any(word in text for word in _TOTAL_WORDS):
            continue
        is_undated = np.array([not cell or bool(_TOTAL.search(cell)) for cell in cells])
        if not is_undated.any():
            continue
        is_total = is_undated[codes] & _says_total(table)
        last = np.flatnonzero(~is_undated[codes])[-1]
        if not _has_hours(table, last + 1) and len(table) - last <= _MOST_CLOSING_ROWS:
            is_total[last + 1 :] = True
        if is_total.any():
            rows = np.flatnonzero(is_total)
            count = counted(len(rows), "row")
            table.notes.append(
                f"{table.name}: cosim left out {count} of totals, starting at {table.line_word} "
                f"{table.lines[rows[0]]}."
            )
            table = table.take(np.flatnonzero(~is_total))
            codes, cells = table.labels(column)
        if "" in cells and not any(":" in cell for cell in cells):
            written = np.where(codes != cells.index(""), np.arange(len(codes)), 0)
            repeated = np.array(cells, dtype=TEXT)[codes[np.maximum.accumulate(written)]]
            uncoded = {name: each for name, each in table.codes.items() if name != column}
            table = replace(table, columns=table.columns | {column: repeated}, codes=uncoded)
    return table


def _with_units_apart(table: Table) -> Table:
    """A column of cells such as `2.5 kWh` becomes one of numbers, with that unit."""
    for name in [name for name, cells in table.columns.items() if cells.dtype == TEXT]:
        first = [_AMOUNT.fullmatch(cell) for cell in table.first_cells(name) if cell]
        if first and all(
            match and (unit := unit_of(match[2])) and unit.is_power for match in first
        ):
            codes, cells = table.labels(name)
            written = first[0][2] if first[0] else ""
            # A cell in another unit keeps it, and so is refused as no number.
            bare = np.array(
                [re.sub(rf"(?<=\d) ?{re.escape(written)}$", "", c) for c in cells], TEXT
            )
            table = replace(
                table,
                columns=table.columns | {name: bare},
                codes=table.codes | {name: codes},
                units=table.units | {name: written},
                decimal="," if decimal_mark(bare[:, None], ";") == "," else table.decimal,
            )
    return table


def _says_total(table: Table) -> Bools:
    is_total = np.zeros(len(table), dtype=bool)
    for name in list(table.columns)[:4]:
        if table.columns[name].dtype == TEXT:
            codes, cells = table.labels(name)
            is_total |= np.array([bool(_TOTAL.search(cell)) for cell in cells])[codes]
    return is_total


def _has_hours(table: Table, row: int) -> bool:
    if row == len(table):
        return False
    alone = table.take(np.array([row]))
    return any(periods.is_time_of_day(alone.first_cells(name)[0]) for name in table.columns)


def _with_a_row_a_day(table: Table, dates: Clock, runs: list[periods.DayColumns]) -> Export:
    used = _runs_of_values(table, runs)
    intervals, valued = used[0], [name for run in used for name in run.names]
    in_runs = dates.columns.union(*(run.names for run in runs))
    others = [name for name in table.columns if name not in in_runs]
    numeric = {name for name in others if _holds_values(table, name)}
    labels = find_labels(table, dates, others, numeric.union(valued))
    numbers_of = _good_numbers(table, valued, quality_columns(table))
    blocks = [np.column_stack([numbers_of.pop(name) for name in run.names]) for run in used]
    days, width = dates.times.clock, len(intervals.names)
    in_that_day = np.full(len(days), intervals.a_day)
    if intervals.is_numbered:
        _empty_the_padding([cells[:, intervals.a_day :] for cells in blocks], dates.codes)
        filled = (~np.isnan(blocks[0]) * np.arange(1, width + 1, dtype=np.int16)).max(axis=1)
        in_that_day = pd.Series(filled).groupby(dates.codes).max().to_numpy()
    each_day = np.arange(len(days)).repeat(width)
    numbers = np.tile(np.arange(width, dtype=float), len(days))
    minutes = periods.start_minutes(days[each_day], numbers, in_that_day[each_day], intervals.a_day)
    times = dates.times.take(each_day)
    times = replace(times, clock=times.clock + pd.to_timedelta(minutes, unit="min"))
    codes: Ints = np.add.outer(width * dates.codes.astype(np.int32), np.arange(width, dtype="i4"))
    unit_column = next(iter(labels.units), "")
    values = [
        _Values(run.heading, cells, unit_column) for run, cells in zip(used, blocks, strict=True)
    ]
    clock = Clock(codes, times, marks="start", were_ends=intervals.are_ends)
    return Export(table, DAILY, clock, list(_channels(table, labels, codes, values)))


def _runs_of_values(table: Table, runs: list[periods.DayColumns]) -> list[periods.DayColumns]:
    """The first that has numbers. Further ones are used if all say what they hold."""

    def is_stated(run: periods.DayColumns) -> bool:
        meaning = meaning_of(run.heading)
        return bool(meaning.unit.is_power if meaning.unit else meaning.direction)

    numeric = [run for run in runs if any(map(table.holds_numbers, run.names))] or runs
    used = numeric[:1]
    if is_stated(used[0]):
        used = [run for run in numeric if is_stated(run) and len(run.names) == len(used[0].names)]
    if unused := [f"{run.names[0]} to {run.names[-1]}" for run in numeric if run not in used]:
        table.notes.append(f"{table.name}: these columns are not used: {some(unused)}.")
    return used


def _empty_the_padding(extra_hours: list[Floats], days: Ints) -> None:
    """In place. Some files fill the 25th hour with 0 on the days that do not have one."""
    cells = np.hstack(extra_hours)
    if 2 * np.count_nonzero(cells == 0) > cells.size:
        is_long_day = np.bincount(days, np.nan_to_num(cells).any(axis=1)) > 0
        for each in extra_hours:
            each[~is_long_day[days]] = np.nan


def _with_times_across(table: Table, across: list[str]) -> Export:
    try:
        times, _ = read_stamps(across)
    except TimeError as error:
        raise InputError(f"{table.name}: the heading '{across[error.row]}' {error}.") from None
    qualities = quality_columns(table)
    cells = np.column_stack(list(_good_numbers(table, across, qualities).values()))
    spoken_for = {*across, *qualities}
    others = [name for name in table.columns if name not in spoken_for]
    names = table.text(others[0]) if others else [""] * len(table)
    units = table.text(next((name for name in others if name in ("unit", "units", "uom")), "unit"))
    kinds = [kinds_in(table, name) for name in others[1:] if holds_kinds(table, name)]
    codes = np.arange(len(across))
    channels = [
        Channel(
            "",
            codes,
            cells[row],
            partial(_same_row, row),
            name,
            kinds=tuple(written[of_rows[row]] for of_rows, written in kinds),
            unit=unit,
        )
        for row, (name, unit) in enumerate(zip(names, units, strict=True))
    ]
    return Export(table, ACROSS, Clock(codes, times), channels)


def _same_row(row: int, place: int) -> int:
    return row


def _good_numbers(table: Table, valued: list[str], qualities: list[str]) -> dict[str, Floats]:
    """With NaN for a status word, and for a value that a column of quality marks as bad."""
    found = {name: table.numbers_among_words(name) for name in valued}
    if words := dict.fromkeys(word for _, words in found.values() for word in words):
        table.notes.append(
            f"{table.name}: cells with these words are treated as gaps: {some(words)}."
        )
    cells = {name: values for name, (values, _) in found.items()}
    count, marks, unknown = 0, dict[str, None](), Counter[str]()
    for column in qualities:
        is_bad, bad, doubtful = read_marks(table, column)
        unknown.update(doubtful)
        for name in _beside(table, column, qualities, valued) if bad else ():
            count += int(np.count_nonzero(is_bad))
            marks |= dict.fromkeys(bad)
            cells[name] = np.where(is_bad, np.nan, cells[name])
    if count:
        table.notes.append(
            f"{table.name} marks the quality of {counted(count, 'value')} as {some(marks)}. The "
            f"marked values are treated as gaps."
        )
    if unknown:
        listed = some([f"'{mark}' ({counted(rows, 'row')})" for mark, rows in unknown.items()])
        table.notes.append(
            f"{table.name} has quality marks that cosim does not know, and their values are used "
            f"as good: {listed}. If a mark means a missing or bad value, replace it with 'bad'."
        )
    return cells


def _beside(table: Table, column: str, its_like: list[str], valued: list[str]) -> list[str]:
    """The columns of values that a column of units or of quality describes.

    They are those that it is named after. Numbered ones are paired with the values in order. Where
    such columns alternate with the values, each is for its neighbour. Else it is for all values.
    """
    heading = table.headings[column]
    if named := [name for name in valued if is_named_after(heading, table.headings[name])]:
        return named
    if len(its_like) == len(valued) and all(re.search(r"\d", name) for name in its_like):
        return [valued[its_like.index(column)]]
    place = {name: number for number, name in enumerate(table.columns)}
    first, last = place[its_like[0]], place[its_like[-1]]
    if not any(first < place[name] < last for name in valued):
        return valued
    if first < place[valued[0]] and last < place[valued[-1]]:
        return [name for name in valued if place[name] > place[column]][:1]
    return [name for name in valued if place[name] < place[column]][-1:] or valued


def _channels(
    table: Table, labels: Labels, times: Ints, values: Sequence[_Values]
) -> Iterator[Channel]:
    """One for each column of values and each set of labels."""
    told = {
        name: table.labels(name)
        for name in (*filter(None, [labels.meter]), *labels.keys, *labels.units)
    }
    told |= {name: kinds_in(table, name) for name in labels.kinds if name not in told}
    groups = combined([codes for codes, _ in told.values()] or [np.zeros(len(table), np.int8)])
    (times, *cells), slices = sorted_by(groups, [times, *(each.cells for each in values)])

    def row_of(group: int, place: int) -> int:
        return int(np.flatnonzero(groups == group)[place // times[0].size])

    for group, (first, rows) in enumerate(zip(first_rows(groups), slices, strict=True)):
        own = {name: written[codes[first]] for name, (codes, written) in told.items()}
        own |= {name: spelt_out(table.headings[name], own[name]) for name in labels.keys}
        for column, of_rows in zip(values, cells, strict=True):
            yield Channel(
                column.heading,
                times[rows].ravel(),
                of_rows[rows].ravel(),
                partial(row_of, group),
                _GUARDS.sub("", own[labels.meter]) if labels.meter else "",
                tuple(own[name] for name in labels.keys if name not in labels.kinds),
                tuple(own[name] for name in labels.kinds),
                own.get(column.unit_column) or column.unit,
            )
