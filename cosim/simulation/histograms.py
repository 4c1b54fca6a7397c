"""Histograms of many quantities at once: quantiles in memory that does not grow with samples."""

import numpy as np

from cosim.arrays import Floats, Ints

VOLTAGE_EDGES_PU = np.linspace(0.7, 1.2, 201)


def count(groups: Ints, bins: Ints, weights: Floats, shape: tuple[int, int]) -> Floats:
    """Groups by bins. The three arrays broadcast together; bins beyond the ends join them."""
    cells, weights = np.broadcast_arrays(
        groups * shape[1] + np.clip(bins, 0, shape[1] - 1), weights
    )
    totals = np.bincount(cells.ravel(), weights.ravel(), shape[0] * shape[1])
    return totals.astype(float).reshape(shape)


def count_voltages(groups: Ints, v_pu: Floats, weights: Floats, group_count: int) -> Floats:
    first, second = VOLTAGE_EDGES_PU[:2]
    bins = np.fmax((v_pu - first) / (second - first), 0).astype(int)  # NaN has no weight
    return count(groups, bins, weights, (group_count, len(VOLTAGE_EDGES_PU) - 1))


def quantile_bin(histogram: Floats, share: float) -> Ints:
    """In each row, the first bin that is not empty and brings the total up to the share."""
    cumulative = np.cumsum(histogram, axis=-1)
    reached = cumulative >= share * cumulative[..., -1:] * (1 - 1e-12)
    bins: Ints = np.argmax(reached & (histogram > 0), axis=-1)
    return bins


def voltage_quantile(histogram: Floats, share: float, lowest: Floats, highest: Floats) -> Floats:
    """Interpolated within its bin. The bins at the two ends reach to the extremes."""
    bins = quantile_bin(histogram, share)
    rows = np.arange(len(histogram))
    before = np.cumsum(histogram, axis=1)[rows, bins] - histogram[rows, bins]
    within = (share * histogram.sum(axis=1) - before) / np.maximum(histogram[rows, bins], 1e-300)
    edges = np.concatenate([[-np.inf], VOLTAGE_EDGES_PU[1:-1], [np.inf]])
    low, high = (np.clip(edges[bins + end], lowest, highest) for end in (0, 1))
    quantiles: Floats = low + within * (high - low)
    return quantiles
