"""The days that are metered: sampled ones, or real ones of the history."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from cosim.sampling.assignment import Assignment
from cosim.sampling.dating import Dates
from cosim.sampling.history import History, days_into_year
from cosim.sampling.lead_in import LeadIn
from cosim.sampling.series import SeriesSampler
from cosim.simulation.segments import Segment


def sampled_days(series: SeriesSampler, seed: int, count: int) -> list[Segment]:
    """One day of each sampled week, from a Monday on, so that a few days span the seasons.

    They are numbered in the order of the draws, and come in that of their dates.
    """
    history = series.history
    dates, days = Dates(history.days), []
    for number, week in zip(range(count), series.draw(seed), strict=False):
        day = number % 7
        if week.sources is None:
            date, source = dates.after(series.days[0], number), None
        else:
            date, source = dates.near(history.days[week.sources[day]], day), week.sources[[day]]
        # Copies, so that the rest of the week is not kept.
        power, last_hour = week.series[[day]], week.series[day - 1, [-1]]
        segment = Segment(date, power, np.ones(1), last_hour, week.calendar[[day]], number + 1)
        days.append(replace(segment, detail=history.lend_detail(date, power, source)))
    return sorted(days, key=lambda each: each.days[0])


def real_days(history: History, assignment: Assignment, days: Iterable[int]) -> Iterator[Segment]:
    """A day after a gap has no real past, and follows its own last hour."""
    lead_in = LeadIn(history, assignment)
    for number, day in enumerate(days, start=1):
        date, power = history.days[day:][:1], history.power[day]
        has_past = date[0] - pd.Timedelta(days=1) in history.days
        before = lead_in.before(day) if has_past else power[-1:]
        segment = Segment(date, power[None], np.ones(1), before, days_into_year(date), number)
        yield replace(
            segment, detail=history.detail and history.detail.on_days(slice(day, day + 1))
        )
