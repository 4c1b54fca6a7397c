"""Which historical days each synthetic day is drawn from."""

import numpy as np
import pandas as pd

from cosim.arrays import Ints
from cosim.errors import InputError, counted
from cosim.sampling.history import History
from cosim.sampling.marginals import Marginals

_FEWEST_DAYS_A_WEEKDAY = 8
_FEWEST_DAYS_A_TYPE = 2


class TooShortError(InputError):
    """The history has too few days to draw from."""


class Strata:
    """Days alike in season and weekday; or, in a short history, in season and type of day."""

    def __init__(self, history: History, seasons: Ints, season_count: int) -> None:
        """`seasons` numbers each historical day's."""
        self.notes: list[str] = []
        self.labels = self._labels(history.days, seasons, season_count)
        """Seasons by weekdays."""
        known = self.labels[seasons, history.days.day_of_week]
        self.members = {label: np.flatnonzero(known == label) for label in set(known.tolist())}
        self.marginals = {
            label: Marginals(history.power, days) for label, days in self.members.items()
        }

    def _labels(self, days: pd.DatetimeIndex, seasons: Ints, season_count: int) -> Ints:
        scope, weekdays = " in each season" * (season_count > 1), np.arange(7)
        for kinds, fewest in (
            (weekdays, _FEWEST_DAYS_A_WEEKDAY),
            (weekdays // 5, _FEWEST_DAYS_A_TYPE),
        ):
            labels: Ints = kinds + 7 * np.arange(season_count)[:, None]
            counts = np.bincount(labels[seasons, days.day_of_week], minlength=labels.size)
            if counts[labels].min() >= fewest:
                return labels
            self.notes = [
                f"The history does not have every day of the week {_FEWEST_DAYS_A_WEEKDAY} times"
                f"{scope}, so days are grouped only into workdays and weekend days."
            ]
        remedy = "Use --period=week" if scope else "Use `cosim replay`"
        raise TooShortError(
            f"A history of {counted(len(days), 'day')} is too short to draw from: it needs two "
            f"workdays and two weekend days{scope}. {remedy}, or give a longer history."
        )
