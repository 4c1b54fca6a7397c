"""Which historical days each synthetic day is drawn from."""

import numpy as np
import pandas as pd

from cosim.arrays import Ints
from cosim.errors import InputError, counted

_FEWEST_DAYS_A_WEEKDAY = 8
_FEWEST_DAYS_A_TYPE = 2


def stratify(
    history: pd.DatetimeIndex, synthetic: pd.DatetimeIndex, by_season: bool
) -> tuple[Ints, Ints, list[str]]:
    """A label for each historical day and each synthetic day, and a note of any fallback."""
    scope = " in each season" if by_season else ""
    for by_weekday, fewest in ((True, _FEWEST_DAYS_A_WEEKDAY), (False, _FEWEST_DAYS_A_TYPE)):
        known, wanted = (_labels(days, by_weekday, by_season) for days in (history, synthetic))
        if np.bincount(known, minlength=wanted.max() + 1)[wanted].min() >= fewest:
            fallback = (
                f"The history has fewer than {_FEWEST_DAYS_A_WEEKDAY} of some weekday{scope}, so "
                f"days are drawn as workdays and weekend days."
            )
            return known, wanted, [] if by_weekday else [fallback]
    remedy = "Use --period week" if by_season else "Use `cosim replay`"
    raise InputError(
        f"A history of {counted(len(history), 'day')} is too short to draw from: it needs two "
        f"workdays and two weekend days{scope}. {remedy}, or give a longer history."
    )


def _labels(days: pd.DatetimeIndex, by_weekday: bool, by_season: bool) -> Ints:
    weekday = days.day_of_week.to_numpy()
    season = days.month.to_numpy() % 12 // 3  # December to February, and so on
    labels: Ints = (weekday if by_weekday else weekday // 5) + 7 * season * by_season
    return labels
