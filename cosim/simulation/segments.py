"""Runs of days that are solved one after another."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from cosim.arrays import Bools, Complexes, Floats, Ints
from cosim.sampling.assignment import Assignment
from cosim.sampling.detail import BorrowedDetail, Detail, follow_on
from cosim.sampling.history import HOURS, History, days_into_year, hours_of
from cosim.sampling.lead_in import LeadIn
from cosim.sampling.series import Sample, SeriesSampler

WEEK = 7 * HOURS


@dataclass(frozen=True, eq=False)
class Segment:
    days: pd.DatetimeIndex
    series: Complexes
    """Days by hours by series."""
    weights: Floats
    """How many days of the year each day stands for."""
    lead_in: Complexes
    """Hours by series, solved first and not counted, which bring the devices to a natural state.

    They start from the feeder's base solve. With none, the days begin as OpenDSS's own run does.
    """
    calendar: Ints
    """Each day's place in the year, for the engine's clock."""
    number: int = 1
    """Of its sample, from 1."""
    days_to_its_season: int = 0
    """All sampled weeks have the same `days`. A user's functions see dates so much later."""
    skipped_days: int = 0
    """How many of the first days only lead up to the rest, and are not counted."""
    detail: Detail | BorrowedDetail | None = None
    """Of the same days, for steps that are shorter than an hour."""
    hours: range | None = None
    """Those of its days that are solved, if it is cut from a longer segment."""
    is_continued: bool = False
    """Whether its first hour comes directly after the last one of the cut before it."""

    @classmethod
    def of_history(cls, history: History) -> "Segment":
        days, nothing = history.days, history.power[0, :0]
        return cls(
            days,
            history.power,
            np.ones(len(days)),
            nothing,
            days_into_year(days),
            detail=history.detail,
        )

    def one_day(self, day: int) -> "Segment":
        """Only this day is counted. The days before it are still solved, to lead up to it."""
        kept = slice(day + 1)
        return replace(
            self,
            days=self.days[kept],
            series=self.series[kept],
            weights=np.ones(day + 1),
            calendar=self.calendar[kept],
            skipped_days=day,
        )

    def cut(self, hours: range) -> "Segment":
        """These hours of a history's segment, as a segment of their own."""
        assert not isinstance(self.detail, BorrowedDetail)
        days, within = days_and_hours(hours)
        return replace(
            self,
            days=self.days[days],
            series=self.series[days],
            weights=self.weights[days],
            calendar=self.calendar[days],
            detail=self.detail and self.detail.on_days(days),
            hours=range(within.start, within.start + len(hours)),
            is_continued=bool(self.follows[hours.start]),
        )

    @property
    def counted_hours(self) -> range:
        return self.hours or range(HOURS * self.skipped_days, HOURS * len(self.days))

    @cached_property
    def follows(self) -> Bools:
        """For each hour: whether it comes directly after one that is counted."""
        follows = np.ones(HOURS * len(self.days), dtype=bool)
        follows[::HOURS] = follow_on(self.days)
        follows[self.counted_hours.start] = self.is_continued
        return follows

    @property
    def counted(self) -> slice:
        return slice(self.skipped_days, None)

    @property
    def clock(self) -> Ints:
        """Days by hours: the engine's hour of the year."""
        return hours_of(self.calendar)


def whole_part(hours: int) -> int:
    """The most hours, up to so many, that are whole days or divide a day."""
    return hours - hours % HOURS or max(n for n in range(1, max(hours, 1) + 1) if not HOURS % n)


def parts(hours: range, size: int) -> Iterator[range]:
    return (range(first, min(first + size, hours.stop)) for first in hours[::size])


def days_and_hours(hours: range) -> tuple[slice, range]:
    """Of whole days, or of a part of one: those days, and the hours of each."""
    day, first = divmod(hours.start, HOURS)
    return slice(day, -(-hours.stop // HOURS)), range(first, min(first + len(hours), HOURS))


class SampledSegments:
    """Makes one case's segments from samples."""

    def __init__(self, sampler: SeriesSampler, assignment: Assignment) -> None:
        self._sampler, self._lead_in = sampler, LeadIn(sampler.history, assignment)

    def __call__(self, sample: Sample, number: int) -> Segment:
        # Days with no real past follow their own last hour, as a week follows a week like it.
        day, sampler = sample.first_day, self._sampler
        before = sample.series[-1, -1:] if day is None else self._lead_in.before(day)
        return Segment(
            sampler.days,
            sample.series,
            sampler.weights,
            before,
            sample.calendar,
            number,
            sampler.days_to_its_season(sample),
            detail=sampler.history.lend_detail(sampler.days, sample.series, sample.sources),
        )
