"""Days whose normal scores are correlated as the history's are."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from cosim.arrays import Complexes, Floats, Ints
from cosim.sampling.copulas import WholeDay, fit_copula
from cosim.sampling.history import History
from cosim.sampling.strata import Strata

_MEMORY_DAYS = 10


class NormalDays:
    def __init__(self, history: History, strata: Strata, correlation: str, persists: bool) -> None:
        """Days that `persist` make a year, and follow each other as the history's did."""
        self._history, self._strata, self._persists = history, strata, persists
        self._copulas = {
            label: fit_copula(correlation, marginals, len(history.names))
            for label, marginals in strata.marginals.items()
        }

    def dimension(self, labels: Ints) -> int:
        """How many normal numbers the days of these strata take."""
        if self._persists:
            return int(self._smoother.shape[1] * (self._day_numbers[-1] + 1))
        return sum(self._copulas[label].dimension for label in labels)

    def days(self, labels: Ints, normals: Floats) -> Complexes:
        scores = (self._persistent if self._persists else self._independent)(labels, normals)
        return np.array(
            [
                self._strata.marginals[label].at(ndtr(day))
                for label, day in zip(labels, scores, strict=True)
            ]
        )

    def _independent(self, labels: Ints, normals: Floats) -> Iterator[Floats]:
        for label in labels:
            copula = self._copulas[label]
            yield copula.scores(normals[: copula.dimension])
            normals = normals[copula.dimension :]

    def _persistent(self, labels: Ints, normals: Floats) -> Iterator[Floats]:
        """Each historical day hands its weight on to the day after it, a little changed.

        Consecutive synthetic days are then the same mix of consecutive historical days, and so
        follow each other as those did.
        """
        weights = self._smoother @ normals.reshape(self._smoother.shape[1], -1)
        for day, label in enumerate(labels):
            copula = self._copulas[label]
            assert isinstance(copula, WholeDay)
            lags = (self._day_numbers[self._strata.members[label]] - day) % weights.shape[1]
            yield copula.mix(weights[day, lags])

    @cached_property
    def _day_numbers(self) -> Ints:
        numbers: Ints = (self._history.days - self._history.days[0]).days.to_numpy()
        return numbers

    @cached_property
    def _smoother(self) -> Floats:
        """Turns white noise into weights that forget themselves in about `_MEMORY_DAYS`."""
        margin, days = 3 * _MEMORY_DAYS, len(self._history.year)
        distance = np.arange(days)[:, None] - np.arange(-margin, days + margin)
        kernel = np.exp(-((distance / _MEMORY_DAYS) ** 2))
        smoother: Floats = kernel / np.linalg.norm(kernel, axis=1, keepdims=True)
        return smoother
