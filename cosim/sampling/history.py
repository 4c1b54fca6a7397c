"""A history: whole days of hourly power, for any number of series."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cosim.arrays import Bools, Complexes, Floats, Ints
from cosim.sampling.detail import BorrowedDetail, Detail

HOURS = 24
_UNEVEN_SHARE = 0.1
"""Of the dates of the year, so many may be missing from some of its years."""
_SECOND = pd.to_timedelta([1], unit="s").to_numpy()[0]
"""In the unit that pandas would choose."""


class Column(NamedTuple):
    heading: str
    series: int
    is_reactive: bool


@dataclass(frozen=True, eq=False)
class History:
    days: pd.DatetimeIndex
    """In order. Days with long gaps are absent."""
    names: tuple[str, ...]
    power: Complexes
    """kW + j kvar: days by hours by series."""
    is_paired: Bools
    """Whether each series has a reactive part."""
    columns: tuple[Column, ...] = ()
    """Where it came from a table."""
    aliases: dict[str, str] = field(default_factory=dict)
    """Other names for a series: its heading as written, and its file's if it is alone there."""
    units: dict[str, str] = field(default_factory=dict)
    """For the series that hold "kVA" or "A", and not kW."""
    questions: dict[str, str] = field(default_factory=dict)
    """For the series that must not be taken as kW: a message that asks what they hold."""
    detail: Detail | None = None
    """What the series do within the hour, when a resolution below an hour is asked for."""

    @cached_property
    def index(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.names)}

    def find(self, written: str) -> str | None:
        """The series that a user means by this name, in lower case."""
        names = (written, self.aliases.get(written), written.removesuffix("_kw"))
        return next((name for name in names if name in self.index), None)

    @cached_property
    def year(self) -> pd.DatetimeIndex:
        """The days that annual figures stand for: twelve months from the history's first."""
        start = self.days[0]
        return pd.date_range(start, start + pd.DateOffset(years=1), inclusive="left")

    def whole_years(self) -> "History":
        """The latest whole years. A year and a half would count one season twice.

        So would two years of which one has only its winter. Then each date's latest days are kept.
        """
        end = self.days[-1] + pd.Timedelta(days=1)
        years = int((end - self.days[0]).days / 365 + 0.02)
        first = int(self.days.searchsorted(end - pd.DateOffset(years=years))) if years else 0
        dates = pd.Series(self.days.strftime("%m-%d"))
        counts = dates[first:].value_counts().reindex(dates.unique(), fill_value=0)
        if (counts != counts.max()).mean() <= _UNEVEN_SHARE:
            return self.on_days(slice(first, None)) if first else self
        usual = dates.value_counts().quantile(_UNEVEN_SHARE, "lower")
        is_kept = (dates.groupby(dates).cumcount(ascending=False) < usual).to_numpy()
        return self.on_days(is_kept)

    def on_days(self, days: slice | Bools) -> "History":
        detail = self.detail and self.detail.on_days(days)
        return replace(self, days=self.days[days], power=self.power[days], detail=detail)

    def lend_detail(
        self, days: pd.DatetimeIndex, drawn: Complexes, sources: Ints | None = None
    ) -> BorrowedDetail | None:
        """To days that were drawn after these `sources`; else from the day most like each."""
        if self.detail is None:
            return None
        if sources is None:
            sizes = np.maximum(np.abs(self.power).max(axis=(0, 1)), 1e-9)
            apart = (np.square(np.abs(self.power - day) / sizes).sum(axis=(1, 2)) for day in drawn)
            sources = np.array([each.argmin() for each in apart])
        # A slice makes no copy, and there may be thousands of drawn days.
        real = slice(sources[0], sources[0] + 1) if len(sources) == 1 else sources
        return BorrowedDetail.of(days, drawn, self.power[real], self.detail.on_days(real))

    def joined(self, other: "History") -> "History":
        """The series of both, which must hold the same days. What is known of ours is kept."""
        return replace(
            self,
            names=self.names + other.names,
            power=np.concatenate([self.power, other.power], axis=2),
            is_paired=np.concatenate([self.is_paired, other.is_paired]),
            detail=self.detail
            and self.detail.joined(other.detail or Detail.of(self.days, other.power)),
        )

    def as_columns(self, power: Complexes) -> dict[str, Floats]:
        """Any days of these series, laid out as the user's columns."""
        hourly = power.reshape(-1, len(self.names))
        return {
            heading: hourly[:, series].imag if is_reactive else hourly[:, series].real
            for heading, series, is_reactive in self.columns
        }


def describe_days(days: pd.DatetimeIndex, series: int) -> dict[str, Any]:
    first, last = days[[0, -1]].strftime("%Y-%m-%d")
    return {"first_day": first, "last_day": last, "days": len(days), "series": series}


def days_into_year(days: pd.DatetimeIndex) -> Ints:
    """The days since the New Year before each."""
    elapsed: Ints = days.day_of_year.to_numpy().astype(int) - 1
    return elapsed


def hours_of(calendar: Ints) -> Ints:
    """Days by hours: the hours since New Year, from the days since then."""
    return HOURS * calendar[:, None] + np.arange(HOURS)


def time_stamps(
    days: pd.DatetimeIndex, steps_an_hour: int = 1, hours: range = range(HOURS)
) -> pd.DatetimeIndex:
    """The start of each step in these hours of these days."""
    seconds = np.arange(3600 * hours.start, 3600 * hours.stop, 3600 // steps_an_hour)
    return pd.DatetimeIndex((days.to_numpy()[:, None] + seconds * _SECOND).ravel(), name=days.name)
