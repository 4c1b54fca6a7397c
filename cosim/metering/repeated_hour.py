"""The hour that daylight saving repeats, in times that state no zone.

Only the order of a channel's rows shows it. Left alone, the two passes would mix in one snapshot.
"""

from functools import cached_property

import numpy as np
import pandas as pd

from cosim.arrays import Bools, Ints
from cosim.errors import counted
from cosim.metering.reports import Reports
from cosim.metering.stamps import Timeline

_HOUR = 3600 * 10**9
_SUNDAY = 6


class RepeatedHours:
    """Finds the first pass through such an hour, so that the second can stand alone."""

    def __init__(self, timeline: Timeline) -> None:
        self._timeline, self._count = timeline, 0
        self._found = set[int]()
        self._is_suspect = _may_repeat(timeline)
        self.are_possible = bool(self._is_suspect.any())

    def first_pass(self, stamps: Ints) -> Bools:
        """Among one channel's stamps, in the order of their rows: oldest or newest first."""
        is_first = np.zeros(len(stamps), bool)
        if not self.are_possible or len(stamps) < 3:
            return is_first
        order = np.arange(len(stamps))[:: 1 if stamps[0] <= stamps[-1] else -1]
        stamps = stamps[order]
        hours = self._instants[stamps] // _HOUR
        backs = np.flatnonzero(stamps[1:] <= stamps[:-1])
        for back in backs[self._is_suspect[stamps[backs]] & (hours[backs] == hours[backs + 1])]:
            # A second meter, or rows in no order, would step back at other times of that day too.
            if np.count_nonzero(hours[backs] // 24 == hours[back] // 24) == 1:
                is_first[order[: back + 1]] |= hours[: back + 1] == hours[back]
                self._found.add(int(hours[back]))
        self._count += int(is_first.sum())
        return is_first

    def notes(self, name: str) -> list[str]:
        if not self._found:
            return []
        return [
            f"In {name}, the clock goes back an hour, to {pd.Timestamp(min(self._found) * _HOUR)}, "
            f"so that hour occurs twice. cosim left out {counted(self._count, 'value')} from the "
            f"first of the two hours. To keep both, give the times with their time zone, or in UTC."
        ]

    @cached_property
    def _instants(self) -> Ints:
        return self._timeline.nanoseconds()


def without_first_pass(reports: Reports) -> tuple[Reports, list[str]]:
    """The reports without the first of two repeated hours, and the note that says so."""
    hours = RepeatedHours(reports.timeline)
    if not hours.are_possible:
        return reports, []
    is_first, order = np.zeros(len(reports), bool), np.argsort(reports.channel, kind="stable")
    for own in np.split(order, np.bincount(reports.channel).cumsum()[:-1]):
        is_first[own] = hours.first_pass(reports.stamp[own])
    if not is_first.any():
        return reports, []
    return reports.take(np.flatnonzero(~is_first)), hours.notes(reports.name)


def _may_repeat(timeline: Timeline) -> Bools:
    """The small hours of the Sundays on which North America, Europe or Australasia goes back."""
    clock = timeline.clock
    if timeline.is_zoned or len(clock) < 2 or not isinstance(clock, pd.DatetimeIndex):
        return np.zeros(len(clock), bool)
    month, day = clock.month, clock.day
    is_week = (month.isin((4, 11)) & (day <= 7)) | ((month == 10) & (day >= 25))
    return np.asarray(is_week & (clock.dayofweek == _SUNDAY) & clock.hour.isin((1, 2, 3)))
