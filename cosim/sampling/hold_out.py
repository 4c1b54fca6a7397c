"""Weeks of a history that are kept from an estimator's prior, so that it can be tested on them."""

from dataclasses import replace

import numpy as np

from cosim.arrays import Ints
from cosim.errors import counted, require
from cosim.sampling.history import History

_FEWEST_KEPT_DAYS = 7
# The order of weekdays that were taken equally often. Even three days then include a weekend day.
_TURN_OF_WEEKDAY = np.argsort(np.arange(7) * 3 % 7)


class HoldOut:
    """A share of the calendar weeks, Monday to Sunday, spread evenly over the history."""

    def __init__(self, history: History, share: float) -> None:
        days = history.days
        self._weekday = days.day_of_week.to_numpy()
        elapsed = (days - days[0]).days.to_numpy() + self._weekday[0]
        weeks, self._week = np.unique(elapsed // 7, return_inverse=True)
        self.week_count = int(share * len(weeks) + 0.5)
        too_short = f"A history of {counted(len(days), 'day')} is too short for --hold-out"
        require(
            self.week_count > 0,
            f"{too_short}: a share of {share:g} of its {counted(len(weeks), 'calendar week')} is "
            f"less than one week. Give a larger share, or a longer history.",
        )
        is_held = np.isin(self._week, _spread(self.week_count, len(weeks)))
        require(
            int((~is_held).sum()) >= _FEWEST_KEPT_DAYS,
            f"{too_short}: a share of {share:g} leaves the estimator fewer than "
            f"{_FEWEST_KEPT_DAYS} days. Give a smaller share, or a longer history.",
        )
        self.kept = replace(history, detail=None).on_days(~is_held)
        self.days: Ints = np.flatnonzero(is_held)
        """The held-out days, as places in the history."""

    def chosen(self, count: int) -> list[int]:
        """So many of `days`, or all: in order, and spread over the weeks and the weekdays."""
        weeks = self._week[self.days]
        times_taken, chosen = np.zeros(7, dtype=int), list[int]()
        wanted = weeks[_spread(min(count, len(weeks)), len(weeks))]
        for week, size in zip(*np.unique(wanted, return_counts=True), strict=True):
            days = self.days[weeks == week]
            weekdays = self._weekday[days]
            first = np.lexsort((_TURN_OF_WEEKDAY[weekdays], times_taken[weekdays]))[:size]
            times_taken[weekdays[first]] += 1
            chosen += days[first].tolist()
        return sorted(chosen)


def _spread(count: int, among: int) -> Ints:
    """The middle of each of `count` equal parts."""
    return (2 * np.arange(count) + 1) * among // (2 * count)
