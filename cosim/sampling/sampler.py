"""Synthetic weeks and years with a history's marginals and correlations."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from cosim.arrays import Complexes, Floats, Ints
from cosim.errors import counted, require_choice
from cosim.sampling.copulas import CORRELATIONS, WholeDay, fit_copula
from cosim.sampling.history import History
from cosim.sampling.marginals import Marginals
from cosim.sampling.strata import stratify

PERIODS = ("week", "year")
REPLICATE_SIZE = 10
"""How many samples one Latin hypercube holds."""

_MEMORY_DAYS = 10


class Sampler:
    """A sample is one week, Monday to Sunday, or one whole year."""

    def __init__(
        self,
        history: History,
        correlation: str = "space-time",
        period: str = "week",
        stratified: bool = False,
    ) -> None:
        require_choice("correlation", correlation, CORRELATIONS)
        require_choice("period", period, PERIODS)
        spare_days = len(history.days) - len(history.whole_years().days)
        self.history = history = history.whole_years()
        self.replicate_size = REPLICATE_SIZE if stratified else 1
        year = history.year
        if period == "year":
            self.days, self.weights = year, np.ones(len(year))
        else:
            self.days = pd.date_range(year[year.day_of_week == 0][0], periods=7)
            self.weights = np.bincount(year.day_of_week).astype(float)
        known, self._labels, self.notes = stratify(history.days, self.days, period == "year")
        if spare_days:
            self.notes.append(
                f"Days are drawn from whole years, so that no season counts twice: the first "
                f"{counted(spare_days, 'day')} of the history are not used."
            )
        if len(history.days) < 330:
            self.notes.append(
                f"The history holds {counted(len(history.days), 'day')}. Annual figures take them "
                f"as typical of the whole year."
            )
        self._members = {label: np.flatnonzero(known == label) for label in set(self._labels)}
        self._marginals = {
            label: Marginals(history.power, days) for label, days in self._members.items()
        }
        self._copulas = {
            label: fit_copula(correlation, marginals, len(history.names))
            for label, marginals in self._marginals.items()
        }
        self._persists = period == "year" and correlation == "space-time"

    def samples(self, seed: int, first: int = 0) -> Iterator[Complexes]:
        """Samples without end, each days by hours by series. The seed and its number fix each."""
        replicate, skipped = divmod(first, self.replicate_size)
        while True:
            rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(0, replicate)))
            for normals in latin_hypercube(rng, self.replicate_size, self._dimension)[skipped:]:
                yield self._days_from(normals)
            replicate, skipped = replicate + 1, 0

    def clock_shift_days(self, seed: int, number: int) -> int:
        """Puts a sampled week anywhere in the year, for shapes that OpenDSS itself follows."""
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(4, number)))
        return 7 * int(rng.integers(52)) if len(self.days) == 7 else 0

    @cached_property
    def _dimension(self) -> int:
        if self._persists:
            return int(self._smoother.shape[1] * (self._day_numbers[-1] + 1))
        return sum(self._copulas[label].dimension for label in self._labels)

    def _days_from(self, normals: Floats) -> Complexes:
        scores = self._persistent(normals) if self._persists else self._independent(normals)
        return np.array(
            [
                self._marginals[label].at(ndtr(day))
                for label, day in zip(self._labels, scores, strict=True)
            ]
        )

    def _independent(self, normals: Floats) -> Iterator[Floats]:
        for label in self._labels:
            copula = self._copulas[label]
            yield copula.scores(normals[: copula.dimension])
            normals = normals[copula.dimension :]

    def _persistent(self, normals: Floats) -> Iterator[Floats]:
        """Each historical day hands its weight on to the day after it, a little changed.

        Consecutive synthetic days are then the same mix of consecutive historical days, and so
        follow each other as those did.
        """
        weights = self._smoother @ normals.reshape(self._smoother.shape[1], -1)
        for day, label in enumerate(self._labels):
            copula = self._copulas[label]
            assert isinstance(copula, WholeDay)
            lags = (self._day_numbers[self._members[label]] - day) % weights.shape[1]
            yield copula.mix(weights[day, lags])

    @cached_property
    def _day_numbers(self) -> Ints:
        numbers: Ints = (self.history.days - self.history.days[0]).days.to_numpy()
        return numbers

    @cached_property
    def _smoother(self) -> Floats:
        """Turns white noise into weights that forget themselves in about `_MEMORY_DAYS`."""
        margin = 3 * _MEMORY_DAYS
        distance = np.arange(len(self.days))[:, None] - np.arange(-margin, len(self.days) + margin)
        kernel = np.exp(-((distance / _MEMORY_DAYS) ** 2))
        smoother: Floats = kernel / np.linalg.norm(kernel, axis=1, keepdims=True)
        return smoother


def latin_hypercube(rng: np.random.Generator, count: int, dimension: int) -> Floats:
    """Normal numbers, `count` by `dimension`: one in each of `count` equally likely slices."""
    if count == 1:
        return rng.standard_normal((1, dimension))
    slices = rng.permuted(np.broadcast_to(np.arange(count)[:, None], (count, dimension)), axis=0)
    normals: Floats = ndtri((slices + rng.uniform(1e-12, 1, slices.shape)) / count)
    return normals
