"""Paired P–Q marginals of one kind of day, hour by hour (Finck 2022)."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from cosim.arrays import Array, Complexes, Floats, Ints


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
        by_active = _mean_ranks(values.real)
        # Q orders only a series whose P never moves, which would otherwise lose Q's spread.
        is_flat = np.ptp(values.real, axis=0) == 0
        by_active[:, is_flat] = _mean_ranks(values.imag[:, is_flat])
        return by_active

    def at(self, uniforms: Floats) -> Complexes:
        """The pairs at these quantiles, hours by series."""
        return _pairs_at(self._power, self._sorted_days, 0, len(self._days), uniforms)


class PooledMarginals:
    """Those of every kind of day of one history, so that days of any kinds are drawn at once."""

    def __init__(self, by_label: Mapping[int, Marginals]) -> None:
        self._by_label, self._power = by_label, next(iter(by_label.values()))._power
        self._sorted_days = np.concatenate([each._sorted_days for each in by_label.values()])
        self._first, self._count = np.zeros((2, max(by_label) + 1, 1, 1), dtype=int)
        counts = np.array([len(each._days) for each in by_label.values()])
        self._count.flat[list(by_label)] = counts
        self._first.flat[list(by_label)] = np.cumsum(counts) - counts
        self._ranks: dict[tuple[int, int], Array] = {}

    def within_ranks(self, labels: Ints, days: Ints, places: Floats) -> Complexes:
        """Days by hours by series, with the ranks that these days have among their kinds.

        `places` run from 0 to 1 across each rank.
        """
        ranks = np.array(list(map(self._ranks_of, labels.tolist(), days.tolist())))
        first, count = self._first[labels], self._count[labels]
        return _pairs_at(self._power, self._sorted_days, first, count, (ranks + places) / count)

    def _ranks_of(self, label: int, day: int) -> Array:
        if (label, day) not in self._ranks:
            is_the_day = self._by_label[label]._sorted_days == day
            self._ranks[label, day] = is_the_day.argmax(axis=0).astype(np.uint16)
        return self._ranks[label, day]


def _pairs_at(
    power: Complexes, sorted_days: Array, first: Ints | int, count: Ints | int, uniforms: Floats
) -> Complexes:
    """Among `count` of the sorted days, from `first` on.

    Each historical pair sits in the middle of an equal share of probability, so that the mean of
    the draws is exactly the history's.
    """
    place = np.minimum(np.maximum(uniforms * count - 0.5, 0), count - 1)
    below, size = place.astype(int), power[0].size
    cells = np.arange(size).reshape(power.shape[1:])
    low, high = (
        power.take(cells + size * sorted_days.take(cells + size * (first + rank)).astype(int))
        for rank in (below, np.minimum(below + 1, count - 1))
    )
    pairs: Complexes = low + (place - below) * (high - low)
    return pairs


def _mean_ranks(values: Floats) -> Floats:
    """Down each column. `scipy.stats` has this too, but takes seconds to import."""
    ranks: Floats = pd.DataFrame(values).rank().to_numpy(dtype=float, copy=True)
    return ranks
