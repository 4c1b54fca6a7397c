"""Runs of days that are solved one after another."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cosim.arrays import Complexes, Floats, Ints
from cosim.sampling.assignment import Assignment
from cosim.sampling.history import History, days_into_year, hours_of
from cosim.sampling.lead_in import LeadIn
from cosim.sampling.series import Sample, SeriesSampler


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

    @classmethod
    def of_history(cls, history: History) -> "Segment":
        days, nothing = history.days, history.power[0, :0]
        return cls(days, history.power, np.ones(len(days)), nothing, days_into_year(days))

    def one_day(self, day: int) -> "Segment":
        """After the days that lead up to it."""
        kept = slice(day + 1)
        return replace(
            self,
            days=self.days[kept],
            series=self.series[kept],
            weights=np.ones(day + 1),
            calendar=self.calendar[kept],
            skipped_days=day,
        )

    @property
    def counted(self) -> slice:
        return slice(self.skipped_days, None)

    @property
    def clock(self) -> Ints:
        """Days by hours: the engine's hour of the year."""
        return hours_of(self.calendar)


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
        )
