"""Paired P–Q marginals of one kind of day, hour by hour (Finck 2022)."""

import numpy as np
from scipy.stats import rankdata

from cosim.arrays import Complexes, Floats, Ints


class Marginals:
    """Each hour's (P, Q) pairs, sorted by P. It indexes the history and copies none of it."""

    def __init__(self, power: Complexes, days: Ints) -> None:
        """`power` is the whole history, days by hours by series; `days` picks those alike."""
        self._power = np.ascontiguousarray(power)
        self._days = days
        self._sorted_days = np.empty((len(days), *power.shape[1:]), dtype=np.uint16)
        for hour in range(power.shape[1]):
            # Complex numbers sort by their real part, then their imaginary part.
            self._sorted_days[:, hour] = days[np.argsort(power[days, hour], axis=0, kind="stable")]

    def ranks(self, hour: int) -> Floats:
        """Days by series, from 1. Ties share their mean rank."""
        values = self._power[self._days, hour]
        by_active = rankdata(values.real, axis=0)
        # Q orders only a series whose P never moves, which would otherwise lose Q's spread.
        is_flat = np.ptp(values.real, axis=0) == 0
        by_active[:, is_flat] = rankdata(values.imag[:, is_flat], axis=0)
        ranks: Floats = by_active
        return ranks

    def quantiles_of(self, day: int, places: Floats) -> Floats:
        """Of one of its days, hours by series. `places` run from 0 to 1 across each one's rank."""
        quantiles: Floats = ((self._sorted_days == day).argmax(axis=0) + places) / len(self._days)
        return quantiles

    def at(self, uniforms: Floats) -> Complexes:
        """The pairs at these quantiles, hours by series.

        Each historical pair sits in the middle of an equal share of probability, so that the
        mean of the draws is exactly the history's.
        """
        last = len(self._days) - 1
        place = np.clip(uniforms * len(self._days) - 0.5, 0, last)
        below = place.astype(int)
        cells = np.arange(place.size).reshape(place.shape)
        low, high = (
            self._power.take(
                cells + place.size * self._sorted_days.take(cells + place.size * rank).astype(int)
            )
            for rank in (below, np.minimum(below + 1, last))
        )
        pairs: Complexes = low + (place - below) * (high - low)
        return pairs
