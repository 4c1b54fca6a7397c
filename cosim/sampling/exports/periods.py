"""Times within a day: 13:30, hour 14, period 28, and the headings of a table with a row a day."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from cosim.arrays import Bools, Floats
from cosim.tables.grid import TEXT
from cosim.tables.times import Times, parse_times

DAY_MINUTES = 1440

_PERIODS_A_DAY = (24, 48, 96, 144, 288)
_JUMPING_MONTHS = (3, 4, 9, 10)
_JUMP_HOUR = 2
_CLOCK = r"(?:([01]) days?,? )?(\d\d?[:h]\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?|\d\d? ?[ap]m)"
_TIME_OF_DAY = re.compile(
    rf"{_CLOCK}(?P<to> ?(?:-|–|to) ?{_CLOCK})?(?P<zone> ?[a-z]{{1,4}}|\+\d\d:\d\d)?"
)
_IN_HEADING = re.compile(r"(\D*)(\d\d?):(\d\d)(?::00)?( ?[ap]m)?(.*)")
_NUMBERED = re.compile(r"(\D*)(\d{1,4})(\D*)")


class DayColumns(NamedTuple):
    """The intervals of a table with a row a day."""

    names: list[str]
    a_day: int
    """How many there are in a day of 24 hours. More are for the day that has 25."""
    heading: str
    """What the headings have in common, which may be a unit."""
    is_numbered: bool


def is_time_of_day(cell: str) -> bool:
    return bool(_TIME_OF_DAY.fullmatch(cell.lower()))


def is_range(cell: str) -> bool:
    return bool((match := _TIME_OF_DAY.fullmatch(cell)) and match["to"])


def times_of_day(cells: Sequence[str]) -> Times:
    """As times of 1 January 2000. Of a range such as 00:00-00:30, the start."""
    stamps = []
    for cell in cells:
        match = _TIME_OF_DAY.fullmatch(cell)
        day, clock = (int(match[1] or 0), match[2] + (match["zone"] or "")) if match else (0, "?")
        stamps.append(f"2000-01-0{1 + day} {clock}")
    return parse_times(np.array(stamps, dtype=TEXT))


def periods_a_day(highest: float) -> int | None:
    return next((count for count in _PERIODS_A_DAY if highest <= count * 25 // 24), None)


def start_minutes(
    dates: pd.DatetimeIndex, numbers: Floats, in_that_day: Floats, count: int
) -> Floats:
    """Of periods counted from 0. They count elapsed time, which daylight saving shifts."""
    an_hour, jump = count // 24, _JUMP_HOUR * count // 24
    is_short = (in_that_day == count - an_hour) & may_jump_forward(dates)
    shift = np.where(is_short & (numbers >= jump), an_hour, 0)
    shift -= np.where((in_that_day > count) & (numbers >= jump + an_hour), an_hour, 0)
    minutes: Floats = (numbers + shift) * (DAY_MINUTES / count)
    return minutes


def may_jump_forward(times: pd.DatetimeIndex) -> Bools:
    is_so: Bools = (times.day_of_week == 6) & times.month.isin(_JUMPING_MONTHS)
    return is_so


def day_columns(names: Sequence[str]) -> DayColumns | None:
    """Headings such as 00:30 to 24:00, `h1` to `h24` or `hh_0` to `hh_47`, in that order."""
    return _timed_columns(names) or _numbered_columns(names)


def _timed_columns(names: Sequence[str]) -> DayColumns | None:
    matches = [match for name in names if (match := _IN_HEADING.fullmatch(name))]
    if len(matches) not in _PERIODS_A_DAY:
        return None
    minutes = [
        60 * (int(hour) % 12 + 12 * ("p" in half) if half else int(hour)) + int(minute)
        for _, hour, minute, half, _ in (match.groups() for match in matches)
    ]
    step = DAY_MINUTES // len(matches)
    if minutes[0] > step or (np.diff(minutes) % DAY_MINUTES != step).any():
        return None
    shared = re.sub(r"[\d:–-]+( ?[ap]m)?", "", f"{matches[0][1]} {matches[0][5]}")
    return DayColumns([match[0] for match in matches], len(matches), shared.strip(), False)


def _numbered_columns(names: Sequence[str]) -> DayColumns | None:
    families: dict[tuple[str, str], dict[str, int]] = {}
    for match in filter(None, map(_NUMBERED.fullmatch, names)):
        families.setdefault((match[1], match[3]), {})[match[0]] = int(match[2])
    for (before, after), members in families.items():
        count = periods_a_day(len(members))
        if not count or len(members) < count:
            continue
        numbers = np.array(list(members.values()))
        minutes = numbers // 100 * 60 + numbers % 100  # 0030, 0100
        steps = (numbers, 1), (minutes, DAY_MINUTES // count)
        if any(each[0] <= step and (np.diff(each) == step).all() for each, step in steps):
            return DayColumns(list(members), count, f"{before} {after}".strip(" _"), True)
    return None
