"""Times within a day: 13:30, hour 14, period 28, and the headings of a table with a row a day."""

import re
from collections.abc import Iterator, Sequence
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
    are_ends: bool
    """Whether the headings begin at 1 or at 00:30, and not at 0."""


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


def day_columns(names: Sequence[str]) -> list[DayColumns]:
    """Each run of headings such as 00:30 to 24:00, `h1` to `h24` or `hh_0` to `hh_47`."""
    timed: dict[str, list[re.Match[str]]] = {}
    for match in filter(None, map(_IN_HEADING.fullmatch, names)):
        timed.setdefault(_beside_the_time(match), []).append(match)
    if together := _timed_columns([match for matches in timed.values() for match in matches]):
        return [together]
    return list(filter(None, map(_timed_columns, timed.values()))) or list(_numbered_columns(names))


def _beside_the_time(heading: re.Match[str]) -> str:
    return re.sub(r"[\d:–-]+( ?[ap]m)?", "", f"{heading[1]} {heading[5]}").strip()


def _timed_columns(matches: Sequence[re.Match[str]]) -> DayColumns | None:
    if len(matches) not in _PERIODS_A_DAY:
        return None
    minutes = [
        60 * (int(hour) % 12 + 12 * ("p" in half) if half else int(hour)) + int(minute)
        for _, hour, minute, half, _ in (match.groups() for match in matches)
    ]
    step = DAY_MINUTES // len(matches)
    if minutes[0] > step or (np.diff(minutes) % DAY_MINUTES != step).any():
        return None
    names = [match[0] for match in matches]
    return DayColumns(names, len(names), _beside_the_time(matches[0]), False, minutes[0] > 0)


def _numbered_columns(names: Sequence[str]) -> Iterator[DayColumns]:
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
            heading = f"{before} {after}".strip(" _")
            yield DayColumns(list(members), count, heading, True, bool(numbers[0]))
