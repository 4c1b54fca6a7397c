"""Which columns of a table tell the time, and the time of each row."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cosim.arrays import Floats, Ints
from cosim.errors import InputError, with_flags
from cosim.options.timing import seconds_in
from cosim.options.types import Stamps
from cosim.sampling.exports import periods
from cosim.sampling.exports.headings import says, words
from cosim.sampling.exports.zones import LOCAL_TIME, is_download, with_stated_zone
from cosim.tables.columns import combined, first_rows
from cosim.tables.grid import TEXT
from cosim.tables.stamps import are_unix_times, holds_stamps, read_stamps
from cosim.tables.table import Table
from cosim.tables.times import TimeError, Times, parse_times

_TIME = r"\w*(time|date|stamp)\w*|ts|epoch|unix|utc|day|datum|fecha|zeit\w*|start|end"
_PLAIN_TIME_NAMES = ("time", "date", "datetime", "timestamp")
_COUNTERS = ("", "time", "hour", "hours", "index", "step", "timestep", "unnamed: 0", "sample")
_START = r"start\w*|begin\w*|from|von|van|debut|inicio|hb"
_END = r"end|ending|ended|ende|endtime|to|until|bis|tot|fin|he|hourending"
_PARTS = {
    "year": r"year|yr|yyyy|jahr|annee|ano",
    "month": r"month|mo|monat|mois|mes",
    "day": r"day|dy|tag|jour|dia|day of month",
}
_HOUR = r"hours?|hr|he|hb|hourending|hora|heure|stunde|uur|ora"
_PERIOD = r"period[eo]?|interval|slot|sp|hh|half ?hour|quarter|time"
_FULL_HOUR = re.compile(r"(?:^|[ t])(\d\d?):00")
_DAY = pd.Timedelta(days=1)


@dataclass(frozen=True)
class Clock:
    codes: Ints
    """For each row, which of the times it has."""
    times: Times
    columns: frozenset[str] = frozenset()
    """All that tell the time, used or not."""
    marks: Stamps | None = None
    """Which end of its interval a time is, where the file leaves no doubt."""
    is_said_to_end: bool = False
    is_said_to_start: bool = False
    were_ends: bool = False
    """Whether these starts were written as ends, as hour 1 is. A register is read at the end."""

    @property
    def is_daily(self) -> bool:
        return bool(self.times.clock.is_normalized)


def stamp_columns(table: Table) -> list[str]:
    return [
        name
        for name in table.columns
        if holds_stamps(table.first_cells(name), says(table.headings[name], _TIME))
    ]


def find_clock(table: Table, start: str | None, step: str | None) -> Clock:
    stamped = stamp_columns(table)
    # With --start, a count of seconds need not be Unix time.
    dated = [name for name in stamped if not (start and are_unix_times(table.first_cells(name)))]
    others = [name for name in table.columns if name not in stamped]
    of_day = [name for name in others if _holds_times_of_day(table, name)]
    clock = _of_stamps(table, dated, bool(of_day)) if dated else _of_parts(table)
    if clock is None:
        clock = _counted(table, start, _step_between_rows(table, step, of_day), of_day)
    else:
        if start or step:
            table.notes.append(
                f"{table.name} has its own times, so --start and --step are not used for it."
            )
        if clock.is_daily:
            clock = _within_the_day(table, clock, of_day, others)
        codes, times = with_stated_zone(table, sorted(clock.columns), clock.codes, clock.times)
        clock = replace(clock, codes=codes, times=_midnight_after_its_day(times))
    counters = {name for name in others if name in _COUNTERS or name.endswith(".timestep")}
    return replace(
        clock,
        columns=clock.columns.union(stamped, of_day, counters),
        marks="start" if is_download(table) else clock.marks,
    )


def _of_stamps(table: Table, stamped: Sequence[str], has_hours: bool) -> Clock:
    """The first column that tells the rows apart as well as any: not one of revision dates."""
    counts: dict[str, int] = {}
    for name in stamped if len(stamped) > 1 else ():
        counts[name] = len(table.labels(name)[1])
        with suppress(InputError):
            counts[name] *= 24 if has_hours and _of_column(table, name).is_daily else 1
    finest = [name for name in counts if counts[name] >= 0.5 * max(counts.values())] or stamped
    column = LOCAL_TIME if LOCAL_TIME in stamped else _beginning(table, finest)
    return _of_column(table, column)


def _of_column(table: Table, column: str) -> Clock:
    codes, cells = table.labels(column)
    try:
        times, are_intervals = read_stamps(cells)
    except TimeError as error:
        row = np.argmax(codes == error.row)
        raise table.error(row, f"'{cells[error.row]}' {error}.") from None
    clock = Clock(codes, times, frozenset([column]), "start" if are_intervals else None)
    return _as_headed(table, clock, column, cells)


def _beginning(table: Table, columns: Sequence[str]) -> str:
    return min(columns, key=lambda name: says(table.headings[name], _END))


def _as_headed(table: Table, clock: Clock, column: str, cells: Sequence[str]) -> Clock:
    """With what the heading, or a time of 24:00, says of the ends of the intervals."""
    starts, ends = (says(table.headings[column], pattern) for pattern in (_START, _END))
    hours = {match[1] for match in map(_FULL_HOUR.search, cells[:400]) if match}
    has_24 = "24" in hours and hours.isdisjoint(("0", "00"))
    return replace(
        clock, is_said_to_end=(ends and not starts) or has_24, is_said_to_start=starts and not ends
    )


def _of_parts(table: Table) -> Clock | None:
    """From columns of the year, the month and the day."""
    found = [
        next((name for name in table.columns if re.fullmatch(part, " ".join(words(name)))), None)
        for part in _PARTS.values()
    ]
    names = list(filter(None, found))
    if len(names) < len(_PARTS):
        return None
    parts = [table.labels(name) for name in names]
    codes = combined([codes for codes, _ in parts])
    rows = first_rows(codes)
    dates = ["-".join(cells[of[row]] for of, cells in parts) for row in rows]
    try:
        times = parse_times(np.array([re.sub(r"^(?=\d\d-)", "20", d) for d in dates], dtype=TEXT))
    except TimeError as error:
        raise table.error(rows[error.row], f"'{dates[error.row]}' is not a date.") from None
    return Clock(codes, times, frozenset(names))


def _holds_times_of_day(table: Table, column: str) -> bool:
    return table.columns[column].dtype == TEXT and periods.is_time_of_day(
        table.first_cells(column)[0]
    )


def _within_the_day(
    table: Table, dates: Clock, of_day: Sequence[str], others: Sequence[str]
) -> Clock:
    if not of_day:
        return _numbered(table, dates, [name for name in others if name not in dates.columns])
    column = _beginning(table, of_day)
    codes, cells, hours = _times_of_day(table, column)
    pairs = combined([dates.codes, codes])
    days, hours = (
        times.take(of_rows[first_rows(pairs)])
        for times, of_rows in ((dates.times, dates.codes), (hours, codes))
    )
    times = Times(days.clock + (hours.clock - pd.Timestamp("2000")), hours.utc_offset)
    marks: Stamps | None = "start" if periods.is_range(cells[0]) else None
    return _as_headed(table, Clock(pairs, times, dates.columns | {column}, marks), column, cells)


def _times_of_day(table: Table, column: str) -> tuple[Ints, list[str], Times]:
    """A code for each row; and by code, the cell and its time."""
    codes, cells = table.labels(column)
    try:
        return codes, cells, periods.times_of_day(cells)
    except TimeError as error:
        reason = f"'{cells[error.row]}' is not a time of day such as 13:00."
        raise table.error(np.argmax(codes == error.row), reason) from None


def _step_between_rows(table: Table, given: str | None, of_day: Sequence[str]) -> str | None:
    try:
        found = _step_of_day(table, of_day)
    except InputError as error:
        if not given:
            raise
        table.notes.append(
            f"{with_flags(error)} You gave --step, so the rows are placed at equal steps, and "
            f"their times of day are ignored."
        )
        return given
    return given or found


def _step_of_day(table: Table, of_day: Sequence[str]) -> str | None:
    """Of rows that have times of day but no dates."""
    if not of_day or len(table) < 2:
        return None
    column = _beginning(table, of_day)
    try:
        usual = np.median(_gaps_s(periods.times_of_day(table.first_cells(column, 48)).clock))
    except TimeError:
        return None
    if not usual:
        return None
    codes, cells, times = _times_of_day(table, column)
    for row in 1 + np.flatnonzero(_gaps_s(times.clock[codes]) != usual):
        reason = f"{cells[codes[row]]} does not come {usual:g} s after {cells[codes[row - 1]]}."
        raise table.error(row, f"{reason} Times with no date must be evenly spaced. Add the dates.")
    return f"{usual:g}s"


def _gaps_s(times: pd.DatetimeIndex) -> Floats:
    """Between times of day."""
    gaps: Floats = ((times[1:] - times[:-1]) % _DAY).total_seconds().to_numpy()
    return gaps


def _numbered(table: Table, dates: Clock, others: Sequence[str]) -> Clock:
    """From a column of hours or of periods, and one of minutes or of the hour's intervals."""
    if periods.day_columns(others):
        return dates
    hour, period, minute = (
        next((name for name in others if _is_number_of(table, name, pattern)), None)
        for pattern in (_HOUR, _PERIOD, "minutes?|min")
    )
    if (column := hour or period) is None:
        return dates
    finer = hour and (minute or (period if period != hour else None))
    used = [column, finer] if finer else [column]
    codes = combined([dates.codes, *(table.labels(name)[0] for name in used)])
    rows = first_rows(codes)
    days = dates.times.clock[dates.codes[rows]]
    numbers = [_whole_numbers(table, name, rows) for name in used]
    if hour and finer in (None, minute) and _are_some_clock_hours(table, hour, numbers[0]):
        minutes, is_certain = 60 * numbers[0], False
    else:
        minutes, is_certain = _minutes(table, column, days, numbers[0])
    marks: Stamps | None = "start" if is_certain else None
    if finer and finer == minute:
        minutes, marks = minutes + numbers[1], "end" if numbers[1].max() == 60 else marks
    elif finer and numbers[1].max() <= 12:
        first = min(numbers[1].min(), 1)
        minutes = minutes + (numbers[1] - first) * 60 / (numbers[1].max() + 1 - first)
    elif finer:
        minutes, marks = _minutes(table, finer, days, numbers[1])[0], "start"
    times = Times(days + pd.to_timedelta(minutes, unit="min"))
    cells = ["24:00"] * bool(minutes.max() == periods.DAY_MINUTES and minutes.min() > 0)
    were_ends = marks == "start" and not (hour and minute) and bool(numbers[-1].min())
    clock = Clock(codes, times, dates.columns.union(used), marks, were_ends=were_ends)
    return _as_headed(table, clock, column, cells)


def _are_some_clock_hours(table: Table, column: str, hours: Floats) -> bool:
    """With neither 0 nor 24, as of daylight alone, nothing shows that they count from 1."""
    heading = table.headings[column]
    if not 0 < hours.min() <= hours.max() < 24 or says(heading, _END):
        return False
    if not says(heading, _START):
        table.notes.append(
            f"In {table.name}, the column '{heading}' has neither 0 nor 24, so {hours.min():g} is "
            f"read as {hours.min():02.0f}:00, and not as a count of hours. --stamps chooses "
            f"whether an interval starts or ends at that time."
        )
    return True


def _is_number_of(table: Table, column: str, pattern: str) -> bool:
    is_named_so = says(table.headings[column], pattern)
    return is_named_so and all(
        re.fullmatch(r"[a-z]{0,2} ?\d{1,4}(\.0)?", cell) for cell in table.first_cells(column)
    )


def _whole_numbers(table: Table, column: str, rows: Ints) -> Floats:
    codes, cells = table.labels(column)
    matches = [
        re.fullmatch(r"[a-z]{0,2} ?(\d{1,4})(\.0)? ?(\*|[abx]|dst)?", cell) for cell in cells
    ]
    if None in matches:
        code = matches.index(None)
        reason = f"{column} '{cells[code]}' is not a whole number."
        raise table.error(np.argmax(codes == code), reason)
    numbers: Floats = np.array([float(match[1]) for match in matches if match])[codes[rows]]
    return numbers


def _minutes(
    table: Table, column: str, days: pd.DatetimeIndex, numbers: Floats
) -> tuple[Floats, bool]:
    """Since midnight, and whether they are surely the starts of the intervals."""
    if numbers.max() >= 2300 and (numbers % 100 < 60).all():
        return numbers // 100 * 60 + numbers % 100, False
    if numbers.min() == 0 and numbers.max() > 300:
        return numbers, False
    first = int(numbers.min() > 0)
    count = periods.periods_a_day(numbers.max() + 1 - first)
    if count is None:
        raise InputError(
            f"{table.name}: the column '{table.headings[column]}' counts up to {numbers.max():g}, "
            f"but a day can have only 24, 48, 96, 144 or 288 periods."
        )
    if not first and count == 24:
        return 60 * numbers, False
    by_day = pd.Series(numbers + 1 - first).groupby(days.to_numpy())
    in_that_day = by_day.transform("max").to_numpy()
    return periods.start_minutes(days, numbers - first, in_that_day, count), True


def _midnight_after_its_day(times: Times) -> Times:
    """Some files close each day with 00:00 under that same day's date."""
    clock = times.clock
    back = clock[:-1] - clock[1:]
    is_midnight = clock == clock.normalize()
    is_closing = is_midnight & np.append(False, (back >= _DAY * 23 / 24) & (back < _DAY))
    if 2 * is_closing.sum() <= is_midnight.sum():
        return times
    return Times(clock.where(~is_closing, clock + _DAY), times.utc_offset)


def _counted(table: Table, start: str | None, step: str | None, of_day: Sequence[str]) -> Clock:
    if start is None:
        if of_day:
            raise InputError(
                f"{table.name} has times of day but no dates. Give its first time with --start, "
                f"such as --start=2024-01-01."
            )
        for name in (name for name in _PLAIN_TIME_NAMES if name in table.columns):
            table.coded_times(name)  # it names the cell that is no time
        raise InputError(
            f"{table.name} has no time column. Give its first time with --start, such as "
            f"--start=2024-01-01, and --step if it is not hourly."
        )
    if len(set(spacing := np.diff(table.lines))) > 1:
        reason = "a row before this one is empty or a comment, so the later times are uncertain."
        row = 1 + np.argmax(spacing > spacing.min())
        raise table.error(row, f"{reason} Remove that row, or write n/a as its values.")
    first, length = _parse_start(start), _parse_step(step)
    if of_day and first == first.normalize():
        with suppress(TimeError):
            [time] = periods.times_of_day(table.first_cells(_beginning(table, of_day), 1)).clock
            # One step after midnight is the end of the day's first interval.
            if (since_midnight := time - time.normalize()) > length:
                first += since_midnight
    times = pd.date_range(first, periods=len(table), freq=length)
    return Clock(np.arange(len(table)), Times(times), is_said_to_start=True)


def _parse_start(start: str) -> pd.Timestamp:
    try:
        return parse_times(np.array([str(start)], dtype=TEXT)).clock[0]
    except TimeError as error:
        raise InputError(f"--start '{start}' {error}.") from None


def _parse_step(step: str | None) -> pd.Timedelta:
    if not (seconds := seconds_in(step or "1h")):
        raise InputError(f"--step '{step}' is not a length of time such as 15min or 1h.")
    return pd.Timedelta(seconds=seconds)
