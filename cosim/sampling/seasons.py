"""The history's weeks season by season, and the order in which samples visit them."""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, repeat

import numpy as np
import pandas as pd

from cosim.arrays import Floats, Ints
from cosim.sampling.history import History
from cosim.streams import Stream

SEASONS = ("Dec-Feb", "Mar-May", "Jun-Aug", "Sep-Nov")
WEEKS_A_YEAR = 52
ABSENT = -1
_FEWEST_DAYS, _FEWEST_OF_A_TYPE = 21, 2


def season_of(days: pd.DatetimeIndex) -> Ints:
    seasons: Ints = days.month.to_numpy().astype(int) % 12 // 3
    return seasons


@dataclass(frozen=True, eq=False)
class Schedule:
    """Which season each sample is from, and what its mean and its interval must know of that."""

    names: tuple[str, ...]
    shares: Floats
    """Of the year."""
    decks: Floats
    """By season, the number of weeks that are drawn without replacement before any is used again.

    It is infinite if the season's draws are independent.
    """
    labels: Ints
    """By sample."""
    weeks: Ints | None = None
    """By sample: a number for its historical week, where samples of one week are much alike."""

    @classmethod
    def plain(cls, count: int) -> "Schedule":
        return cls(("all",), np.ones(1), np.full(1, np.inf), np.zeros(count, dtype=int))

    def years(self) -> list[Ints]:
        """The samples, taken as weeks and put together into as many years as they fill."""
        count, sizes = len(self.labels), np.rint(WEEKS_A_YEAR * self.shares)
        is_dealt = np.isfinite(self.decks)
        # A deck holds the season's weeks of each of the history's years, part weeks included.
        years = np.fmax(np.rint(self.decks[is_dealt] / (sizes[is_dealt] + 1)), 1)
        sizes[is_dealt] = self.decks[is_dealt] // years
        members = [np.flatnonzero(self.labels == each) for each in range(len(sizes))]
        parts = list(zip(members, sizes.astype(int).tolist(), strict=True))
        years_made = [
            np.concatenate([samples[year * size : (year + 1) * size] for samples, size in parts])
            for year in range(min(len(samples) // size for samples, size in parts))
        ]
        return years_made or [np.arange(count)] * (count >= WEEKS_A_YEAR)


class Seasons:
    """Those that the history holds enough of. A shorter piece joins the season beside it."""

    def __init__(self, history: History, joins_pieces: bool) -> None:
        days = history.days
        kept, self.of_day = np.unique(
            _joined(days) if joins_pieces else season_of(days), return_inverse=True
        )
        self.names = tuple(SEASONS[season] for season in kept)
        # A gap in a year's history makes its season no shorter.
        sizes = np.bincount(season_of(history.year) if len(kept) == len(SEASONS) else self.of_day)
        self.shares: Floats = sizes / sizes.sum()
        weekday = days.day_of_week.to_numpy()
        week = ((days - days[0]).days.to_numpy() + weekday[0]) // 7
        self.weeks: list[Ints] = []
        """For each season, its calendar weeks by weekdays: the history's day, or `ABSENT`."""
        for season in range(len(kept)):
            members = np.flatnonzero(self.of_day == season)
            rows = np.unique(week[members], return_inverse=True)[1]
            self.weeks.append(np.full((rows.max() + 1, 7), ABSENT))
            self.weeks[-1][rows, weekday[members]] = members

    def deal(self, seed: int) -> Iterator[tuple[int, int]]:
        """A season and one of its weeks for each sample. Seasons take turns by their shares."""
        streams = Stream.DEALING.sequence(seed).spawn(len(self.weeks) + 1)
        order, *shuffles = map(np.random.default_rng, streams)
        firsts = (order.permutation(len(self.weeks)) + 0.5) / len(self.weeks)
        turns = (
            zip(count(first / share, 1 / share), repeat(season), _shuffled(len(weeks), rng))
            for season, (first, share, weeks, rng) in enumerate(
                zip(firsts.tolist(), self.shares.tolist(), self.weeks, shuffles, strict=True)
            )
        )
        return ((season, week) for _, season, week in heapq.merge(*turns))


def _shuffled(size: int, rng: np.random.Generator) -> Iterator[int]:
    while True:
        yield from rng.permutation(size).tolist()


def _joined(days: pd.DatetimeIndex) -> Ints:
    seasons, is_weekend = season_of(days), days.day_of_week.to_numpy() // 5
    counts = np.bincount(2 * seasons + is_weekend, minlength=2 * len(SEASONS)).reshape(-1, 2)
    is_enough = (counts.sum(axis=1) >= _FEWEST_DAYS) & (counts.min(axis=1) >= _FEWEST_OF_A_TYPE)
    kept = np.flatnonzero(is_enough[seasons])
    if not len(kept):
        return np.full(len(days), np.bincount(seasons).argmax())
    joined: Ints = seasons[kept[days[kept].get_indexer(days, method="nearest")]]
    return joined
