"""Fill gaps: short ones by a straight line, and long ones from like days and the other series."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cosim.arrays import Bools, Floats, Ints
from cosim.sampling.history import HOURS

LONGEST_SHORT_GAP_HOURS = 3

_FADING_DAYS = 7
"""A day counts e times less for each so many days that it lies from the gap."""
_SAME_WEEKDAY, _OTHER_TYPE_OF_DAY = 2.0, 0.01
_MOST_GUIDES, _COMPARED_HOURS, _FEWEST_FOR_A_MEAN = 256, 2048, 30


def runs(is_so: Bools) -> tuple[Ints, Ints]:
    """Where each run begins, and where it has ended."""
    padded = np.concatenate([[False], is_so, [False]])
    edges = np.flatnonzero(padded[1:] != padded[:-1])
    return edges[::2], edges[1::2]


def longer_than(is_so: Bools, hours: int) -> Bools:
    is_long = np.zeros(len(is_so), dtype=bool)
    for start, end in zip(*(each.tolist() for each in runs(is_so)), strict=True):
        is_long[start:end] = end - start > hours
    return is_long


def unlisted_zeros(values: Floats, is_energy: bool) -> Bools | None:
    """The gaps of a meter that writes no row while it is idle, as PV at night or a car charger."""
    is_gap = np.isnan(values).reshape(-1, HOURS)
    if (
        np.count_nonzero(is_gap) < len(values) / 8
        or len(read := np.flatnonzero(~is_gap.all(axis=1))) < 3
    ):
        return None
    own = is_gap[read[0] : read[-1] + 1]
    is_daily = own.all(axis=0).sum() > LONGEST_SHORT_GAP_HOURS
    is_sparse = own.mean() > 0.6 and 3 * len(runs(own.ravel())[0]) > len(own) and values.all()
    if not (is_daily or is_sparse):
        return None
    # A power may as well be logged on change, and have stood at its last value.
    last = np.abs(values[:-1][np.isnan(values[1:])])
    if not is_energy and np.nanmean(last) > 0.15 * np.nanmax(np.abs(values)):
        return None
    is_gap[: read[0]] = is_gap[read[-1] + 1 :] = False
    is_zero: Bools = is_gap.ravel() & ~longer_than(
        is_gap.ravel(), 14 * HOURS if is_sparse else HOURS
    )
    return is_zero


def interpolate(values: Floats, which: Bools) -> None:
    if which.any():
        known = np.flatnonzero(~np.isnan(values))
        values[which] = np.interp(np.flatnonzero(which), known, values[known])


class LikeDays:
    """A gap takes the series' mean on near days of its type, at the same hours.

    To that it adds a share of how far another series stood from its own such mean: the one that
    it follows best, or the mean of all. So a cold evening is cold in the gap too.
    """

    def __init__(self, series: Sequence[Floats], days: pd.DatetimeIndex) -> None:
        self._series, self._days = series, len(days)
        self._weekdays = days.day_of_week.to_numpy()
        apart = np.arange(len(days))
        in_season = np.abs((apart + 182) % 365 - 182) + _FADING_DAYS * (apart > 182)
        self._nearness = np.exp(-in_season / _FADING_DAYS)
        first, second = np.ogrid[:7, :7]
        self._likeness = np.where(first // 5 == second // 5, 1.0, _OTHER_TYPE_OF_DAY)
        self._likeness[first == second] = _SAME_WEEKDAY
        chosen = np.unique(np.linspace(0, len(series) - 1, _MOST_GUIDES).astype(int))
        self._guides = np.array([series[index] for index in chosen])
        self._chosen = chosen.tolist()
        if len(chosen) >= _FEWEST_FOR_A_MEAN:
            scaled = self._guides / np.fmax(
                np.nanmean(np.abs(self._guides), 1, keepdims=True), 1e-12
            )
            counts = (~np.isnan(scaled)).sum(axis=0)
            mean = np.nansum(scaled, axis=0) / np.where(counts, counts, np.nan)
            self._guides = np.vstack([self._guides, mean])

    def fill(self, gaps: dict[int, Bools]) -> None:
        """In place: these hours of these series, which are NaN."""
        for (index, is_gap), guides in zip(
            gaps.items(), self._best_guides(list(gaps)), strict=True
        ):
            self._fill(self._series[index], is_gap, guides)

    def _fill(self, values: Floats, is_gap: Bools, guides: list[tuple[int, float]]) -> None:
        by_day, is_gap_by_day = values.reshape(-1, HOURS), is_gap.reshape(-1, HOURS)
        days = np.flatnonzero(is_gap_by_day.any(axis=1))
        weights = self._nearness[np.abs(days[:, None] - np.arange(self._days))]
        weights *= self._likeness[self._weekdays[days]][:, self._weekdays]
        is_known = ~np.isnan(by_day)
        shift = np.full((len(days), HOURS), np.nan)
        for guide, slope in guides:
            other = self._guides[guide].reshape(-1, HOURS)
            own = slope * (other[days] - _mean(weights, other, is_known & ~np.isnan(other)))
            shift = np.where(np.isnan(shift), own, shift)
            if not np.isnan(shift[is_gap_by_day[days]]).any():
                break
        found = _mean(weights, by_day, is_known) + np.nan_to_num(shift)
        found = found.clip(np.fmin.reduce(by_day), np.fmax.reduce(by_day))
        by_day[days] = np.where(is_gap_by_day[days], found, by_day[days])
        interpolate(values, is_gap & np.isnan(values))  # an hour of the day that is never read

    def _best_guides(self, indices: list[int]) -> list[list[tuple[int, float]]]:
        """For each of these series, the three others that it follows best, with the slopes.

        The fit compares their changes since the same hour a week before, or a day before.
        """
        lag = HOURS * (7 if self._days > 28 else 1)
        hours = np.arange(lag, HOURS * self._days)
        if len(hours) > _COMPARED_HOURS:
            hours = np.sort(np.random.default_rng(0).choice(hours, _COMPARED_HOURS, replace=False))
        own = np.array([self._series[i][hours] - self._series[i][hours - lag] for i in indices])
        others = (self._guides[:, hours] - self._guides[:, hours - lag]).T
        has_own, has_others = (np.isfinite(each).astype(float) for each in (own, others))
        own, others = np.nan_to_num(own), np.nan_to_num(others)
        products, squares = own @ others, has_own @ others**2
        fits = np.abs(products) / np.sqrt(np.fmax(squares * (own**2 @ has_others), 1e-300))
        # Neighbouring hours are not independent, so chance alone gives a fair fit.
        fits[fits < 6 / np.sqrt(np.fmax(has_own @ has_others, 1))] = 0
        for row, index in enumerate(indices):
            if index in self._chosen:
                fits[row, self._chosen.index(index)] = 0
        return [
            [
                (guide, products[row, guide] / squares[row, guide])
                for guide in best
                if fits[row, guide]
            ]
            for row, best in enumerate(np.argsort(-fits, axis=1)[:, :3].tolist())
        ]


def _mean(weights: Floats, by_day: Floats, is_known: Bools) -> Floats:
    totals = weights @ is_known
    means: Floats = weights @ np.where(is_known, by_day, 0) / np.where(totals > 0, totals, np.nan)
    return means


def keep_sums(values: Floats, even: Floats, is_even: Bools) -> None:
    """In place: each run of filled hours gets the energy that its register counted."""
    for start, end in zip(*runs(is_even), strict=True):
        shape, total = values[start:end], even[start:end].sum()
        if shape.min() >= 0 and shape.sum() > 0 and total >= 0:
            shape *= total / shape.sum()
        else:
            shape += (total - shape.sum()) / len(shape)
