"""Ways to turn independent normal numbers into one day's correlated normal scores."""

from typing import Final, Protocol

import numpy as np
from scipy.special import ndtri

from cosim.arrays import Floats
from cosim.sampling.history import HOURS
from cosim.sampling.marginals import Marginals

EMPIRICAL: Final = "space-time"
WHOLE_DAY: Final = "space-time-normal"
_MOST_SERIES_FOR_A_MATRIX = 300


class Copula(Protocol):
    dimension: int

    def scores(self, normals: Floats) -> Floats:
        """`dimension` independent normal numbers in, hours by series out."""


def fit_copula(correlation: str, marginals: Marginals, series: int) -> Copula:
    if correlation == WHOLE_DAY:
        return WholeDay(marginals)
    if correlation == "none":
        return Independent(series)
    return JointNormal(marginals) if series <= _MOST_SERIES_FOR_A_MATRIX else EachHour(marginals)


class Independent:
    def __init__(self, series: int) -> None:
        self.dimension = HOURS * series

    def scores(self, normals: Floats) -> Floats:
        return normals.reshape(HOURS, -1)


class JointNormal:
    """The Joint Normal Transform of each hour by itself (Finck 2022)."""

    def __init__(self, marginals: Marginals) -> None:
        self._factors = np.array([_factor(marginals.ranks(hour)) for hour in range(HOURS)])
        self.dimension = HOURS * self._factors.shape[1]

    def scores(self, normals: Floats) -> Floats:
        return (self._factors @ normals.reshape(HOURS, -1, 1))[..., 0]


class EachHour:
    """Each hour by itself, for more series than a correlation matrix can hold."""

    def __init__(self, marginals: Marginals) -> None:
        self._scores = _normal_scores(marginals)
        self.dimension = HOURS * len(self._scores)

    def scores(self, normals: Floats) -> Floats:
        mixed: Floats = np.einsum("dh,dhs->hs", normals.reshape(-1, HOURS), self._scores)
        return mixed


class WholeDay:
    """A random mix of the historical days' normal scores.

    It has their correlation across series and across hours, and needs no matrix of either.
    """

    def __init__(self, marginals: Marginals) -> None:
        self._scores = _normal_scores(marginals)
        self.dimension = len(self._scores)
        flat = self._scores.reshape(self.dimension, -1)
        # Along the principal axes, stratifying each number by itself removes the most variance.
        self._axes = np.linalg.eigh((flat @ flat.T).astype(float))[1]

    def scores(self, normals: Floats) -> Floats:
        return self.mix(self._axes @ normals)

    def mix(self, weights: Floats) -> Floats:
        """The scores for one standard normal weight on each historical day."""
        return np.tensordot(weights.astype(np.float32), self._scores, axes=1).astype(float)


def _unit_columns(values: Floats) -> Floats:
    """Centred and of unit length. A constant series becomes zero: it correlates with nothing."""
    centred = values - values.mean(axis=0)
    length = np.linalg.norm(centred, axis=0)
    unit: Floats = centred / np.where(length > 1e-9, length, np.inf)
    return unit


def _normal_scores(marginals: Marginals) -> Floats:
    days, series = marginals.ranks(0).shape
    scores = np.empty((days, HOURS, series), dtype=np.float32)
    for hour in range(HOURS):
        scores[:, hour] = _unit_columns(ndtri((marginals.ranks(hour) - 0.5) / days))
    return scores


def _factor(ranks: Floats) -> Floats:
    unit = _unit_columns(ranks)
    pearson = 2 * np.sin(np.pi / 6 * (unit.T @ unit))
    np.fill_diagonal(pearson, 1)
    # The repaired matrix is singular, so it has an eigenvector factor but no Cholesky factor.
    values, vectors = np.linalg.eigh(pearson)
    factor = vectors * np.sqrt(np.maximum(values, 0))
    rescaled: Floats = factor / np.linalg.norm(factor, axis=1, keepdims=True)
    return rescaled
