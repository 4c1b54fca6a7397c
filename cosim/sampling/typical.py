"""Typical days by k-means: the usual shortcut to an annual figure."""

import warnings

import numpy as np
from scipy.cluster.vq import kmeans2

from cosim.arrays import Complexes, Floats, Ints
from cosim.errors import require
from cosim.sampling.history import History
from cosim.streams import Stream

_STARTS = 10


def typical_days(
    history: History, count: int, seed: int, importance: Complexes
) -> tuple[Complexes, Ints]:
    """The mean day of each cluster, and the cluster of each historical day.

    Days are compared in the feeder's kW and kvar: `importance` holds each series' two weights.
    """
    days = len(history.days)
    require(1 <= count <= days, f"--typical-days must be from 1 to the history's {days} days.")
    gram = np.zeros((days, days))
    for hour in range(history.power.shape[1]):
        power = history.power[:, hour] - history.power[:, hour].mean(axis=0)
        points = np.hstack([power.real * importance.real, power.imag * importance.imag])
        gram += points @ points.T
    # The same distances in at most `days` coordinates, however many series there are.
    values, vectors = np.linalg.eigh(gram)
    points = vectors * np.sqrt(np.maximum(values, 0))
    rng = Stream.TYPICAL_DAYS.rng(seed)
    _, labels = min((_cluster(points, count, rng) for _ in range(_STARTS)), key=lambda fit: fit[0])
    _, first, labels = np.unique(labels, return_index=True, return_inverse=True)
    labels = np.argsort(np.argsort(first))[labels]
    means = np.array([history.power[labels == label].mean(axis=0) for label in range(len(first))])
    return means, labels


def _cluster(points: Floats, count: int, rng: np.random.Generator) -> tuple[float, Ints]:
    with warnings.catch_warnings():
        # Fewer distinct days than clusters leaves some empty, and those are dropped.
        warnings.simplefilter("ignore")
        centres, labels = kmeans2(points, count, iter=30, minit="++", seed=rng)
    return float(np.sum((points - centres[labels]) ** 2)), labels
