"""Dates and times as people write them."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np
import pandas as pd

from cosim.arrays import Array

TIME_UNIT = pd.DatetimeIndex([datetime(2000, 1, 1)]).unit
"""The one that this pandas gives to times that it reads."""

ZONE_HOURS = {
    **{"utc": 0, "gmt": 0, "bst": 1, "wet": 0, "west": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2},
    **{"eet": 2, "eest": 3, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6},
    **{"pst": -8, "pdt": -7, "awst": 8, "acst": 9.5, "acdt": 10.5, "aest": 10, "aedt": 11},
    **{"nzst": 12, "nzdt": 13},
}

_STAMP = re.compile(
    r"(?P<a>\d{1,4})[-/. ](?P<b>\d\d?|[a-z]{3,9})[-/. ](?P<c>\d{1,4})\.?"
    r"(?:(?:t|,?\s+)(?P<hour>\d\d?)(?:[:.h](?P<minute>\d\d))?"
    r"(?:[:.](?P<second>\d\d(?:[.,]\d+)?))?\s*(?P<half>[ap])?(?:\.?m\.?)?)?"
    r"\s*(?P<zone>z|utc|gmt|(?:utc|gmt)?[+-]\d\d(?::?\d\d)?)?"
)
_ISO = re.compile(r"(1[89]|2[01])\d\d-\d\d-\d\d[ T]\d\d:\d\d(:\d\d)?", re.ASCII)
_COMPACT = re.compile(r"((?:19|2[01])\d\d)(0\d|1[0-2])([0-3]\d)[t: ]?(\d\d):?(\d\d):?(\d\d)?(z?)")
_SAS = re.compile(r"^(\d\d)([a-z]{3})(\d\d(?:\d\d)?)(?::|\b)")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ")
_ZONE_NAME = re.compile(r" \(?([a-z]{3,4})\)?$")
_MONTH_FIRST = re.compile(r"([a-z]{3,9})\.? (\d\d?),? (\d{4})")
_SERIAL_DATE = re.compile(r"[3-6]\d{4}([.,]\d+)?")
_SERIAL_EPOCH = datetime(1899, 12, 30)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


class TimeError(ValueError):
    """A cell that is not a time, or a column whose dates can be read in two ways."""

    def __init__(self, row: int, reason: str) -> None:
        super().__init__(reason)
        self.row = row


@dataclass(frozen=True)
class Times:
    """Clock times as written, with their offsets from UTC where the cells state them."""

    clock: pd.DatetimeIndex
    utc_offset: pd.TimedeltaIndex | None = None

    @property
    def utc(self) -> pd.DatetimeIndex:
        return self.clock - self.utc_offset

    def take(self, rows: Array) -> "Times":
        return Times(self.clock[rows], None if self.utc_offset is None else self.utc_offset[rows])


def looks_like_time(cell: str) -> bool:
    return bool(_ISO.fullmatch(cell) or _match(cell))


def are_serial_dates(cells: Array | list[str]) -> bool:
    """Whether a time column holds a spreadsheet's count of days, with hours as its fractions."""
    is_count = all(_SERIAL_DATE.fullmatch(cell) for cell in cells)
    return is_count and not all(cell.isdigit() for cell in cells)


def parse_times(cells: Array, are_successive: bool = False) -> Times:
    """Read a column of stamps, settling day-first or month-first from the whole column.

    Dates that `are_successive` are taken to be days in a row, and not one day a month.
    """
    texts = cells.tolist()
    if all(map(_ISO.fullmatch, texts)):
        with suppress(ValueError):  # 24:00 is read below, and 30 February is named there
            return Times(pd.DatetimeIndex(np.array(texts, f"M8[{TIME_UNIT}]")))
    distinct, first_row, position = np.unique(cells, return_index=True, return_inverse=True)
    matches, is_serial = [], are_serial_dates(distinct)
    for cell, row in zip(distinct, first_row, strict=True):
        match = _match(cell, is_serial)
        if match is None:
            raise TimeError(row, "is not a date and time such as 2024-01-31 13:00")
        matches.append(match)
    clock = _settle_order(matches, first_row, are_successive)
    offsets = [parse_offset(match["zone"]) for match in matches]
    if all(offset is None for offset in offsets):
        return Times(clock[position])
    if None in offsets:
        raise TimeError(first_row[offsets.index(None)], "has no time zone, but other rows do")
    return Times(clock[position], pd.TimedeltaIndex(offsets)[position])


def _match(cell: str, is_serial: bool = False) -> re.Match[str] | None:
    text = cell.lower().replace("\u202f", " ").replace("\u00a0", " ")
    if is_serial and _SERIAL_DATE.fullmatch(text):
        days = timedelta(days=float(text.replace(",", ".")), milliseconds=500)
        text = f"{_SERIAL_EPOCH + days:%Y-%m-%d %H:%M:%S}"
    if compact := _COMPACT.fullmatch(text):
        text = "{}-{}-{} {}:{}:{}{}".format(*compact.groups("00"))
    if match := _STAMP.fullmatch(text):
        return match
    text = _SAS.sub(r"\1 \2 \3 ", _WEEKDAY.sub("", _ZONE_NAME.sub(_as_offset, text)))
    return _STAMP.fullmatch(_MONTH_FIRST.sub(r"\2 \1 \3", text).strip())


def _as_offset(named: re.Match[str]) -> str:
    """`DST` marks only the hour that comes twice, and `+0000 UTC` has its offset already."""
    if named[1] == "dst" or re.search(r":\d\d ?[+-]\d\d:?\d\d$", named.string[: named.start()]):
        return ""
    if (hours := ZONE_HOURS.get(named[1])) is None:
        return named[0]
    return f"{int(hours):+03}:{30 if hours % 1 else 0:02}"


def _settle_order(
    matches: list[re.Match[str]], rows: Array, are_successive: bool
) -> pd.DatetimeIndex:
    readings: list[pd.DatetimeIndex] = []
    refusals: list[int] = []
    for day_first in (True, False):
        stamps = [_stamp(match, day_first) for match in matches]
        impossible = [row for row, stamp in zip(rows, stamps, strict=True) if stamp is None]
        if impossible:
            refusals.append(min(impossible))
        else:
            readings.append(pd.DatetimeIndex(stamps))
    if not readings:
        raise TimeError(max(refusals), "is not a date in the same order as the other rows")
    if len(readings) == 1 or readings[0].equals(readings[1]):
        return readings[0]
    # Several readings a day on the 1st, 2nd and 3rd are days in a row, not one day a month.
    spans = [reading.max() - reading.min() for reading in readings]
    are_successive = are_successive or len(matches) > readings[0].normalize().nunique()
    if 10 * min(spans) < max(spans) and are_successive:
        return readings[int(spans[1] < spans[0])]
    row = rows[readings[0] != readings[1]].min()
    raise TimeError(row, "could be day first or month first; write dates as 2024-01-31")


def _stamp(match: re.Match[str], day_first: bool) -> datetime | None:
    year, month, day = match["a"], match["b"], match["c"]
    if len(year) < 3:
        year, day = day, year
        if not day_first and month.isdigit() and "." not in match[0][:3]:
            month, day = day, month
    hour = int(match["hour"] or 0)
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"] == "p")
    minute, second = int(match["minute"] or 0), float((match["second"] or "0").replace(",", "."))
    try:
        number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
        full_year = int(year) if len(year) > 2 else datetime.strptime(year, "%y").year
        midnight = datetime(full_year, number, int(day))
    except ValueError:
        return None
    if hour > 24 or minute > 59 or second > 60 or not 1700 < midnight.year < 2200:
        return None
    # Spreadsheets store times as fractions of a day, which leaves 12:59:59.99998 for 13:00.
    return midnight + timedelta(hours=hour, minutes=minute, seconds=round(second, 3))


def parse_offset(zone: str | None) -> timedelta | None:
    """From 'z', 'utc+1' or '-03:30'."""
    if zone is None:
        return None
    digits = re.sub(r"\D", "", re.sub(r"(?<=[+-])(?=\d(:|$))", "0", zone)).ljust(4, "0")
    size = timedelta(hours=int(digits[:2]), minutes=int(digits[2:]))
    return -size if "-" in zone else size
