"""What a history says of each element at each hour, before any meter is read.

A series is its mean for the hour, day type and time of year, plus a few factors that all series
share, plus a remainder of its own. Memory is linear in the number of series.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from cosim.arrays import Bools, Complexes, Floats, Ints
from cosim.sampling.assignment import Assignment
from cosim.sampling.factors import common_factors
from cosim.sampling.history import History, days_into_year

_YEAR_DAYS = 365.25
_MONTHS = 12
FEWEST_DAYS = 14
# How far, in days, like days are sought for the mean, for the weekend's difference, and for spread.
_MEAN_DAYS, _DAY_TYPE_DAYS, _SPREAD_DAYS = 15.0, 45.0, 30.0
_OTHER_DAY_TYPE = 0.2
_WHOLE_YEAR = 0.1
"""The shares that other days have in a variance, for a few like days can be calm by chance."""


class Expected(NamedTuple):
    """One moment, in kW + j kvar, with a row for each element. Several add a first axis."""

    mean: Complexes
    common: Complexes
    """What one standard deviation of each common factor adds."""
    own: Complexes
    """The same for the two remainders of its series: of P, and of Q beside P."""
    days_unseen: Floats
    """How far this time of year is from any day of the history."""

    @property
    def std(self) -> Complexes:
        parts = np.concatenate([self.common, self.own], axis=-1)
        real, imag = (np.sqrt(np.einsum("...f,...f", x, x)) for x in (parts.real, parts.imag))
        std: Complexes = real + 1j * imag
        return std


@dataclass(frozen=True, eq=False)
class Expectation:
    elements: Sequence[str]
    series: Ints
    """Of each element, numbered among those in use."""
    scales: Complexes
    """Elements by two: what its series' P gives it, and what its series' Q does."""
    moments: Floats
    """Mean and variance, by month, day type, hour, series, and P and Q."""
    p_q_correlation: Floats
    loadings: Floats
    """Series, by P and Q beside P, by factors; on variables of unit variance."""
    calendar: Ints

    @classmethod
    def of(
        cls, history: History, assignment: Assignment, multipliers: Sequence[float]
    ) -> "Expectation":
        used, series = np.unique(assignment.columns, return_inverse=True)
        power = np.ascontiguousarray(history.power[..., used])[..., None].view(float)
        days = _Days(history.days)
        errors = power - days.mean(power, days.calendar, days.is_weekend, days.elsewhere)
        months = np.repeat((np.arange(_MONTHS) + 0.5) * _YEAR_DAYS / _MONTHS, 2)
        is_weekend = np.tile([False, True], _MONTHS)
        squares = _over_hours(errors**2)
        moments = days.mean(power, months, is_weekend), days.variance(squares, months, is_weekend)
        spread = np.sqrt(days.variance(squares, days.calendar, days.is_weekend))
        scores = np.divide(errors, spread, out=np.zeros_like(errors), where=spread > 0)
        correlation, loadings = _dependence(scores.reshape(-1, len(used), 2))
        p, q = np.reshape([(each.scale, each.q_scale) for each in assignment.links], (-1, 2)).T
        paired = assignment.is_paired
        scales = np.column_stack([p + 1j * q * (1 - paired), 1j * q * paired])
        return cls(
            assignment.elements,
            series,
            scales * np.reshape(multipliers, (-1, 1)),
            np.reshape(moments, (2, _MONTHS, 2, *power.shape[1:])),
            correlation,
            loadings,
            np.unique(days.calendar),
        )

    @property
    def is_short(self) -> bool:
        """Whether its days are too few to show how far a load strays."""
        return len(self.calendar) < FEWEST_DAYS

    def at(self, time: pd.Timestamp | pd.DatetimeIndex) -> Expected:
        day, hour = np.asarray(time.day_of_year) - 1, np.asarray(time.hour)
        is_weekend = 1 * (np.asarray(time.day_of_week) >= 5)
        month, share = np.divmod(day * _MONTHS / _YEAR_DAYS - 0.5, 1)
        before, after = (
            self.moments[:, (month.astype(int) + n) % _MONTHS, is_weekend, hour] for n in (0, 1)
        )
        mean, variance = (before + share[..., None, None] * (after - before)).take(self.series, -2)
        parts = self.scales * np.sqrt(variance)
        rho, loadings = self.p_q_correlation[self.series], self.loadings[self.series]
        axes = np.stack(
            [parts[..., 0] + rho * parts[..., 1], np.sqrt(1 - rho**2) * parts[..., 1]], -1
        )
        means = self.scales * mean
        return Expected(
            means[..., 0] + means[..., 1],
            axes[..., :1] * loadings[:, 0] + axes[..., 1:] * loadings[:, 1],
            axes * np.sqrt(1 - (loadings**2).sum(axis=2)),
            _days_apart(day.ravel(), self.calendar).min(axis=1).reshape(day.shape),
        )


class _Days:
    """Averages over the days of a history that are like some others."""

    def __init__(self, days: pd.DatetimeIndex) -> None:
        self.calendar, self.is_weekend = days_into_year(days), np.asarray(days.day_of_week >= 5)
        # Weather lasts, so a day is foretold without its week, as a day outside the history is.
        elapsed = (days - days[0]).days.to_numpy()
        reach = 3 if len(days) >= 28 else 0
        self.elsewhere: Bools = (np.abs(elapsed[:, None] - elapsed) > reach) | (len(days) == 1)

    def mean(
        self, values: Floats, when: Floats | Ints, is_weekend: Bools, among: Bools | bool = True
    ) -> Floats:
        apart = np.eye(len(values)) - self._weights(self.calendar, _MEAN_DAYS, True)
        is_alike = (is_weekend[:, None] == self.is_weekend) & among
        weights = self._weights(when, _MEAN_DAYS, among)
        weights += self._weights(when, _DAY_TYPE_DAYS, is_alike) @ apart
        return np.tensordot(weights, values, 1)

    def variance(self, squares: Floats, when: Floats | Ints, is_weekend: Bools) -> Floats:
        likeness = np.where(is_weekend[:, None] == self.is_weekend, 1, _OTHER_DAY_TYPE)
        near, year = (self._weights(when, days, likeness) for days in (_SPREAD_DAYS, np.inf))
        return np.tensordot(near + _WHOLE_YEAR * (year - near), squares, 1)

    def _weights(
        self, when: Floats | Ints, reach: float, likeness: Floats | Bools | bool
    ) -> Floats:
        """Each row adds up to one, or to nothing if no day is alike."""
        weights = (np.exp(-((_days_apart(when, self.calendar) / reach) ** 2) / 2) + 1e-4) * likeness
        shares: Floats = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        return shares


def _days_apart(first: Floats | Ints, second: Ints) -> Floats:
    gaps = np.abs(first[:, None] - second)
    apart: Floats = np.minimum(gaps, np.abs(_YEAR_DAYS - gaps))
    return apart


def _over_hours(squares: Floats) -> Floats:
    """Each hour borrows from the two beside it, unless it never varies, as PV at night."""
    mixed = 0.6 * squares + 0.2 * (np.roll(squares, 1, axis=1) + np.roll(squares, -1, axis=1))
    smoothed: Floats = mixed * (squares.max(axis=0) > 0)
    return smoothed


def _dependence(scores: Floats) -> tuple[Floats, Floats]:
    """Of hours by series by P and Q: each series' own correlation, and the loadings."""

    def standard(values: Floats) -> Floats:
        scaled: Floats = values / np.maximum(np.sqrt(np.mean(values**2, axis=0)), 1e-9)
        return scaled

    p, q = standard(scores).transpose(2, 0, 1)
    rho = np.clip(np.mean(p * q, axis=0), -1, 1)
    beside = standard((q - rho * p) * (np.abs(rho) < 1 - 1e-6))
    loadings = common_factors(np.stack([p, beside], axis=2).reshape(len(p), -1), len(rho) - 1)
    return rho, loadings.reshape(len(rho), 2, loadings.shape[1])
