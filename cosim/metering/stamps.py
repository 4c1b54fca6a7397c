"""The times of a table of readings."""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from cosim.arrays import Ints
from cosim.errors import InputError, some
from cosim.tables import stamps as numeric_stamps
from cosim.tables.columns import combined, narrowed
from cosim.tables.grid import TEXT
from cosim.tables.table import Table
from cosim.tables.times import (
    TIME_UNIT,
    TimeError,
    Times,
    are_serial_dates,
    looks_like_time,
    parse_times,
)

_TIME_NAMES = ("time", "timestamp", "datetime", "tstamp", "eventtime", "ts", "date")
_HOUR_NAMES = ("hour", "hr", "he", "hourending", "timeofday", "localtime", "period", "interval")
_UNIX_TIME = re.compile(r"[12]\d{9}(\d{3})*(\.\d+)?")
"""A date and hour such as 2024013113 has this form too."""
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d")
_ANY_DAY = pd.Timestamp("2000-01-01")


class Timeline(NamedTuple):
    times: pd.Index
    """Distinct, and in order if they are dates. In UTC only where the clock repeats an hour."""
    clock: pd.Index
    is_zoned: bool
    utc_offset: pd.TimedeltaIndex | None = None

    @classmethod
    def of(cls, times: Times) -> "Timeline":
        clock, offset = times.clock, times.utc_offset
        repeats = offset is not None and clock.has_duplicates
        distinct = times.utc.tz_localize("UTC") if repeats else clock
        return cls(distinct, clock, offset is not None, offset)

    @property
    def is_dated(self) -> bool:
        return isinstance(self.clock, pd.DatetimeIndex)

    def nanoseconds(self) -> Ints:
        """On a clock that never goes back: the one in force at the first time."""
        offset = self.utc_offset
        steady = self.clock if offset is None else self.clock - (offset - offset[0])
        counts: Ints = steady.as_unit("ns").asi8
        return counts


def bare(heading: str) -> str:
    """'Time Stamp' and 'time_stamp' are both 'timestamp'."""
    return re.sub(r"[\W_]+", "", heading)


def read_stamps(table: Table, column: str, takes_unix_time: bool) -> tuple[Ints, Timeline]:
    """Each row's place in the timeline. Times may be dates, or any labels of snapshots."""
    codes, labels = table.labels(column)
    if len(labels) > 1 and "" in labels:
        row = np.argmax(codes == labels.index(""))
        raise table.error(row, "the time is missing, though other rows have one.")
    if looks_like_time(labels[0]) or are_serial_dates(labels):
        return _in_order(*table.coded_times(column))
    if takes_unix_time and all(map(_UNIX_TIME.fullmatch, labels)):
        try:
            times, _ = numeric_stamps.read_stamps(labels)
        except TimeError as error:
            reason = f"'{labels[error.row]}' {error}."
            raise table.error(np.argmax(codes == error.row), reason) from None
        return _in_order(codes, Times(times.clock.as_unit(TIME_UNIT), times.utc_offset))
    distinct = pd.Index(labels)
    return codes, Timeline(distinct, distinct, False)


def find_stamps(table: Table, among: Collection[str]) -> tuple[Ints, Timeline, list[str]]:
    """As `read_stamps`, for an export with headings of its own. Also the columns that it took."""
    named = {bare(column): column for column in among}
    found = [named[name] for name in _TIME_NAMES if name in named]
    if date := named.get("date"):
        hours = [named[name] for name in _HOUR_NAMES if name in named]
        if found != [date]:
            if stamps := with_dates(table, date, found[0]):
                return *stamps, [date, found[0]]
        elif hours and _TIME_OF_DAY.match(table.labels(hours[0])[1][0]):
            return *_of_date_and_time(table, date, hours[0]), [date, hours[0]]
        elif hours and ":" not in table.labels(date)[1][0]:
            raise _unclear_hours(table, hours[0])
    if not found:
        found = [column for column in among if _holds_times(table, column)]
        if len(found) > 1 or (not found and len(table) > 1 and "value" not in named):
            choice = f"could be any of {some(found)}" if found else "was not found"
            raise InputError(f"In {table.name}, the column of times {choice}. Name it 'time'.")
    return *read_stamps(table, found[0] if found else "time", True), found[:1]


def with_dates(table: Table, date: str, time: str) -> tuple[Ints, Timeline] | None:
    """As `read_stamps`, from two columns. None if the column `time` needs no date."""
    (codes, labels), (days, dates) = table.labels(time), table.labels(date)
    if dates == [""] or looks_like_time(labels[0]):
        return None
    if _TIME_OF_DAY.match(labels[0]):
        return _of_date_and_time(table, date, time)
    if combined([codes, days]).max() > codes.max():  # several days would become one snapshot
        raise _unclear_hours(table, time)
    return None


def varying_times(table: Table, among: Collection[str]) -> str | None:
    """A column with several values that looks like a time, by its name or by its cells."""
    timed = (c for c in among if bare(c) in _TIME_NAMES + _HOUR_NAMES or _holds_times(table, c))
    return next((column for column in timed if len(table.labels(column)[1]) > 1), None)


def _unclear_hours(table: Table, column: str) -> InputError:
    return InputError(
        f"In {table.name}, which moment does '{column}' stand for? Write its values as times of "
        f"day, such as 13:00, and name the column 'time'."
    )


def _holds_times(table: Table, column: str) -> bool:
    if table.holds_numbers(column) and column and not re.search("time|date", column):
        return False
    labels = table.labels(column)[1]
    is_count = are_serial_dates(labels) or bool(_UNIX_TIME.fullmatch(labels[0]))
    return looks_like_time(labels[0]) or is_count


def _of_date_and_time(table: Table, date: str, time: str) -> tuple[Ints, Timeline]:
    (day, days), (of_day, labels) = table.coded_times(date), table.labels(time)
    any_day = _ANY_DAY.date()
    cells = [f"{any_day} {label}" if _TIME_OF_DAY.match(label) else "" for label in labels]
    try:
        times = parse_times(np.array(cells, dtype=TEXT))
    except TimeError as error:
        reason = error if "zone" in str(error) else "is not a time such as 13:00"
        row = np.argmax(of_day == error.row)
        raise table.error(row, f"'{labels[error.row]}' {reason}.") from None
    codes, pairs = pd.factorize(day.astype(np.int64) * len(labels) + of_day)
    times = times.take(pairs % len(labels))
    clock = days.clock[pairs // len(labels)].normalize() + (times.clock - _ANY_DAY)
    return _in_order(codes, Times(clock.as_unit(TIME_UNIT), times.utc_offset))


def _in_order(codes: Ints, times: Times) -> tuple[Ints, Timeline]:
    if len(times.clock) == 1:
        offset = times.utc_offset
        return codes, Timeline(times.clock, times.clock, offset is not None, offset)
    instants = times.clock if times.utc_offset is None else times.utc
    _, first, order = np.unique(instants.asi8, return_index=True, return_inverse=True)
    return narrowed(order, len(first))[codes], Timeline.of(times.take(first))
