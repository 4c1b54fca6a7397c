"""Stamps that only their heading or their likeness gives away: Unix time, 20240131, intervals."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from cosim.tables.grid import TEXT
from cosim.tables.times import TimeError, Times, are_serial_dates, looks_like_time, parse_times

_DIGITS = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)([01]\d|2[0-4])?")
_SERIAL_DAY = re.compile(r"[3-6]\d{4}")
_UNIX = re.compile(r"([3-9]\d{8}|[1-3]\d{9})(\d{3})*([.,]\d+)?")
_TO = re.compile(r"\s+(?:-|–|to|bis)\s+|(?<=:\d\d)[-–/](?=\d\d?[./]\d|\d{4}-)|(?<=z)/")
_DOTTED_CODE = re.compile(r"\d\d?[-.]\d\d?[-.]\d")


def holds_stamps(cells: Sequence[str], is_named_so: bool) -> bool:
    """From a column's first cells."""
    if any(looks_like_time(_start(cell)) and not _DOTTED_CODE.fullmatch(cell) for cell in cells):
        return True
    return is_named_so and (
        are_serial_dates(list(cells))
        or any(all(map(form.fullmatch, cells)) for form in (_DIGITS, _SERIAL_DAY, _UNIX))
    )


def are_unix_times(cells: Sequence[str]) -> bool:
    first = cells[:50]
    is_dated = all(_DIGITS.fullmatch(cell) or looks_like_time(cell) for cell in first)
    return not is_dated and all(map(_UNIX.fullmatch, first))


def read_stamps(cells: Sequence[str]) -> tuple[Times, bool]:
    """Of a series in time, and whether they were intervals, of which these are the starts."""
    if are_unix_times(cells):
        return _unix(cells), False
    are_intervals = _start(cells[0]) != cells[0]
    if are_intervals:
        cells = list(map(_start, cells))
    elif _DIGITS.fullmatch(cells[0]):
        cells = [
            "{}-{}-{} {}:00".format(*match.groups("00")) if (match := _DIGITS.fullmatch(c)) else c
            for c in cells
        ]
    elif all(map(_SERIAL_DAY.fullmatch, cells)):
        cells = [f"{cell}.0" for cell in cells]
    return parse_times(np.array(cells, dtype=TEXT), are_successive=True), are_intervals


def _start(cell: str) -> str:
    start = _TO.split(cell)[0]
    return start if ":" in start else cell


def _unix(cells: Sequence[str]) -> Times:
    """In seconds, or in thousandths, millionths or billionths of them."""
    milliseconds = []
    for row, cell in enumerate(cells):
        if (match := _UNIX.fullmatch(cell)) is None:
            raise TimeError(row, "is not a Unix time, as the other rows are")
        fraction = re.sub(r"\D", "", cell[match.end(1) :]).ljust(3, "0")
        milliseconds.append(int(match[1] + fraction[:3]))
    clock = pd.DatetimeIndex(np.array(milliseconds, "M8[ms]"))
    return Times(clock, pd.TimedeltaIndex([pd.Timedelta(0)]).repeat(len(clock)))
