"""A date of its own for each sampled day, in the season of the day that it was drawn after."""

from collections.abc import Iterator
from datetime import date
from itertools import count

import pandas as pd

# Nanosecond time stamps hold these years, and differences of up to 292.
_EARLIEST_YEAR, _LATEST_YEAR, _YEARS = 1678, 2260, 290


class Dates:
    """Hands out no date twice. Days are counted as by `date.toordinal`."""

    def __init__(self, history: pd.DatetimeIndex) -> None:
        self._unit = history.unit
        first = max(_EARLIEST_YEAR, min(history[0].year, _LATEST_YEAR - _YEARS))
        self._new_years = {y: date(y, 1, 1).toordinal() for y in range(first, first + _YEARS)}
        self._days = range(self._new_years[first], date(first + _YEARS, 1, 1).toordinal())
        self._taken: set[int] = set()
        self._untried: dict[tuple[date, int], Iterator[int]] = {}

    def near(self, wanted: pd.Timestamp, weekday: int) -> pd.DatetimeIndex:
        """That date; else its like in another year; and only then one of the weeks beside it."""
        key = wanted.date(), weekday
        if key not in self._untried:
            self._untried[key] = self._candidates(*key)
        day = next(d for d in self._untried[key] if d in self._days and d not in self._taken)
        self._taken.add(day)
        return self._index(day)

    def after(self, start: pd.Timestamp, days: int) -> pd.DatetimeIndex:
        """For days with no season. Past the last year it goes on in the first, on its weekday."""
        whole_weeks = len(self._days) // 7 * 7
        return self._index(self._days[(start.toordinal() + days - self._days[0]) % whole_weeks])

    def _candidates(self, wanted: date, weekday: int) -> Iterator[int]:
        into_year = wanted.timetuple().tm_yday - 1
        years = sorted(self._new_years, key=lambda y: (y < wanted.year, abs(y - wanted.year)))
        for turn in count():
            weeks = (turn + 1) // 2 * (1 if turn % 2 else -1)
            for year in years:
                # Years of 52 weeks would drift out of the season, by a month in 24 years.
                day = self._new_years[year] + into_year
                yield day + (weekday - date.fromordinal(day).weekday() + 3) % 7 - 3 + 7 * weeks

    def _index(self, day: int) -> pd.DatetimeIndex:
        return pd.DatetimeIndex([date.fromordinal(day)]).as_unit(self._unit)
