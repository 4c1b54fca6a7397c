"""Synthetic weeks and years with a history's marginals and correlations."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count, islice

import numpy as np
import pandas as pd
from scipy.special import ndtri

from cosim.arrays import Complexes, Floats, Ints
from cosim.errors import counted
from cosim.options.types import Correlation, Period
from cosim.sampling.copulas import EMPIRICAL, WHOLE_DAY
from cosim.sampling.empirical import EmpiricalDays
from cosim.sampling.history import History, days_into_year
from cosim.sampling.normal import NormalDays
from cosim.sampling.seasons import SEASONS, WEEKS_A_YEAR, Schedule, Seasons, season_of
from cosim.sampling.strata import Strata
from cosim.streams import Stream

REPLICATE_SIZE = 10
"""How many samples one Latin hypercube holds."""

_FEWEST_WEEKS_A_DECK = 8
"""For a season with fewer weeks, the confidence interval takes the draws as independent."""


@dataclass(frozen=True, eq=False)
class Sample:
    series: Complexes
    """Days by hours by series."""
    calendar: Ints
    """Each day's place in the year, for the shapes that OpenDSS itself follows."""
    first_day: int | None = None
    """The historical day whose ranks it begins with, if there is one."""
    sources: Ints | None = None
    """The historical day that each day was drawn after. None for days with no season."""


class SeriesSampler:
    """A sample is one week, Monday to Sunday, or one whole year."""

    def __init__(
        self,
        history: History,
        correlation: Correlation = EMPIRICAL,
        period: Period = "week",
        stratified: bool = False,
    ) -> None:
        given = history.days
        self.history = history = history.whole_years()
        self._is_year, year = period == "year", history.year
        if self._is_year:
            self.days, self.weights = year, np.ones(len(year))
        else:
            self.days = pd.date_range(year[year.day_of_week == 0][0], periods=7)
            self.weights = np.bincount(year.day_of_week).astype(float)

        self._seasons = seasons = Seasons(history, joins_pieces=not self._is_year)
        self._by_season = not self._is_year and correlation in (EMPIRICAL, WHOLE_DAY)
        self.replicate_size = REPLICATE_SIZE if stratified and not self._by_season else 1
        if self._is_year:
            self._strata = Strata(history, season_of(history.days), len(SEASONS))
        elif self._by_season:
            self._strata = Strata(history, seasons.of_day, len(seasons.names))
        else:
            self._strata = Strata(history, 0 * seasons.of_day, 1)
        self._empirical = EmpiricalDays(history, seasons, self._strata)
        persists = self._is_year and correlation == WHOLE_DAY
        self._normal = (
            None
            if correlation == EMPIRICAL
            else NormalDays(history, self._strata, correlation, persists)
        )
        self.notes = list(self._strata.notes)
        if stratified and self._by_season:
            self.notes.append(
                "Weeks are already stratified by season, so --stratified has no effect."
            )
        if spare := len(given) - len(history.days):
            are_first = given[spare] == history.days[0]
            days = (
                f"the first {counted(spare, 'day')}" if are_first else counted(spare, "earlier day")
            )
            self.notes.append(
                f"Days are drawn from whole years, so that no season counts twice. This leaves "
                f"out {days} of the history."
            )
        if len(history.days) < 330:
            self.notes.append(
                f"The history holds {counted(len(history.days), 'day')}. The annual figures assume "
                f"that these days are typical of the whole year."
            )

    def draw(self, seed: int, first: int = 0) -> Iterator[Sample]:
        """Samples without end. The seed and its number fix each."""
        dealt = islice(self._seasons.deal(seed), first, None)
        for number, normals in enumerate(self._normals(seed, first), start=first):
            if self._is_year:
                yield self._year(normals)
                continue
            if not self._by_season:
                assert self._normal
                series = self._normal.days(self._strata.labels[0], normals)
                sample = Sample(series, self._own_calendar)
            else:
                sample = self._week(*next(dealt), normals)
            # A history of part of a year stands for all of it, but OpenDSS's shapes know the rest.
            keeps_dates = self._by_season and len(self._seasons.names) == len(SEASONS)
            yield sample if keeps_dates else replace(sample, calendar=self._any_week(seed, number))

    def days_to_its_season(self, sample: Sample) -> int:
        """How many days after `days` a sample's own lie. A week stays Monday to Sunday."""
        if self._is_year:
            return 0
        # A week at a season's end is filled up with days of other weeks.
        shifts = np.sort(sample.calendar - self._own_calendar)
        return 7 * round(int(shifts[len(shifts) // 2]) / 7)

    def samples(self, seed: int, first: int = 0) -> Iterator[Complexes]:
        """The series alone."""
        return (sample.series for sample in self.draw(seed, first))

    def schedule(self, seed: int, count: int) -> Schedule:
        """Of the first samples."""
        seasons = self._seasons
        if not self._by_season:
            return Schedule.plain(count)
        sizes = np.array([len(weeks) for weeks in seasons.weeks], dtype=float)
        decks = np.where((sizes >= _FEWEST_WEEKS_A_DECK) & (self._normal is None), sizes, np.inf)
        labels, weeks = np.transpose(list(islice(seasons.deal(seed), count)))
        alike = None if self._normal else weeks * len(SEASONS) + labels
        return Schedule(seasons.names, seasons.shares, decks, labels, alike)

    def _normals(self, seed: int, first: int) -> Iterator[Floats]:
        start, skipped = divmod(first, self.replicate_size)
        for replicate in count(start):
            rng = Stream.SAMPLES.rng(seed, replicate)
            yield from latin_hypercube(rng, self.replicate_size, self._dimension)[skipped:]
            skipped = 0

    @cached_property
    def _dimension(self) -> int:
        if self._is_year and self._normal:
            return self._normal.dimension(self._labels_of_the_year)
        if self._is_year:
            return self._empirical.year_dimension(self.days)
        if self._normal:
            return max(map(self._normal.dimension, self._strata.labels))
        return self._empirical.week_dimension

    @cached_property
    def _labels_of_the_year(self) -> Ints:
        labels: Ints = self._strata.labels[season_of(self.days), self.days.day_of_week]
        return labels

    def _year(self, normals: Floats) -> Sample:
        if self._normal:
            series = self._normal.days(self._labels_of_the_year, normals)
            return Sample(series, self._own_calendar)
        return self._after_real_days(*self._empirical.year(self.days, normals))

    def _week(self, season: int, week: int, normals: Floats) -> Sample:
        if self._normal:
            series = self._normal.days(self._strata.labels[season], normals)
            sources = self._empirical.days_of(season, week)
            return Sample(series, self._calendar[sources], sources=sources)
        return self._after_real_days(*self._empirical.week(season, week, normals))

    def _any_week(self, seed: int, number: int) -> Ints:
        rng = Stream.CALENDAR.rng(seed, number)
        return self._own_calendar + 7 * int(rng.integers(WEEKS_A_YEAR))

    def _after_real_days(self, series: Complexes, sources: Ints) -> Sample:
        return Sample(series, self._calendar[sources], int(sources[0]), sources)

    @cached_property
    def _own_calendar(self) -> Ints:
        return days_into_year(self.days)

    @cached_property
    def _calendar(self) -> Ints:
        return days_into_year(self.history.days)


def latin_hypercube(rng: np.random.Generator, count: int, dimension: int) -> Floats:
    """Normal numbers, `count` by `dimension`: one in each of `count` equally likely slices."""
    if count == 1:
        return rng.standard_normal((1, dimension))
    slices = rng.permuted(np.broadcast_to(np.arange(count)[:, None], (count, dimension)), axis=0)
    normals: Floats = ndtri((slices + rng.uniform(1e-12, 1, slices.shape)) / count)
    return normals
