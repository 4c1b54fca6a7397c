"""The empirical copula: a synthetic day has a historical day's ranks, in every series and hour."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from cosim.arrays import Complexes, Floats, Ints
from cosim.sampling.history import History
from cosim.sampling.marginals import PooledMarginals
from cosim.sampling.seasons import ABSENT, Seasons, season_of
from cosim.sampling.strata import Strata

_WEEKS_A_BLOCK = 2
_PLAY = 0.25
"""How much of its rank a series may move over. More would blend days, and hide violations."""
# Each day's place within that. They add up to nearly the same in every week, whatever the first.
_TURNS = np.arange(7) * 3 / 7


class EmpiricalDays:
    """Each series takes a random place within its rank, so no day is a copy of the history's.

    Consecutive days take the ranks of consecutive days.
    """

    def __init__(self, history: History, seasons: Seasons, strata: Strata) -> None:
        self._seasons, self._strata = seasons, strata
        self._marginals = PooledMarginals(strata.marginals)
        self.week_dimension = 1 + len(history.names)
        """How many normal numbers a week takes."""

    def days_of(self, season: int, week: int, filler: float = 0.5) -> Ints:
        """The history's days for Monday to Sunday. `filler` picks those that the week lacks."""
        weeks = self._seasons.weeks[season]
        days: Ints = weeks[week].copy()
        for weekday in np.flatnonzero(days == ABSENT):
            alike = weeks[weeks[:, weekday] != ABSENT, weekday]
            if not len(alike):
                alike = self._strata.members[self._strata.labels[season, weekday]]
            days[weekday] = alike[_place(filler, len(alike))]
        return days

    def week(self, season: int, week: int, normals: Floats) -> tuple[Complexes, Ints]:
        """The days, and the historical days whose ranks they have."""
        filler, places = ndtr(normals[0]), ndtr(normals[1:])
        days = self.days_of(season, week, filler)
        within = 0.5 + _PLAY * ((places + _TURNS[:, None, None]) % 1 - 0.5)
        return self._marginals.within_ranks(self._strata.labels[season], days, within), days

    def year_dimension(self, dates: pd.DatetimeIndex) -> int:
        return len(set(self._pieces(dates))) * (1 + self.week_dimension)

    def year(self, dates: pd.DatetimeIndex, normals: Floats) -> tuple[Complexes, Ints]:
        """Blocks of consecutive weeks, each from its own season."""
        pieces, weekdays = self._pieces(dates), dates.day_of_week.to_numpy()
        rows = dict(
            zip(dict.fromkeys(pieces), normals.reshape(-1, 1 + self.week_dimension), strict=True)
        )
        drawn, sources = [], []
        for season, number in rows:
            if (season, number - 1) not in rows or not number % _WEEKS_A_BLOCK:
                size = len(self._seasons.weeks[season])
                week = _place(ndtr(rows[season, number][0]), size)
            series, days = self.week(season, week, rows[season, number][1:])
            wanted = weekdays[[piece == (season, number) for piece in pieces]]
            drawn.append(series[wanted])
            sources.append(days[wanted])
            week = (week + 1) % size
        return np.concatenate(drawn), np.concatenate(sources)

    @staticmethod
    def _pieces(dates: pd.DatetimeIndex) -> list[tuple[int, int]]:
        """Each date's season and calendar week."""
        weeks = (np.arange(len(dates)) + dates[0].day_of_week) // 7
        return list(zip(season_of(dates).tolist(), weeks.tolist(), strict=True))


def _place(position: float, count: int) -> int:
    return min(max(int(position * count), 0), count - 1)
