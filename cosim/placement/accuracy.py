"""The accuracy asked of each node, and the probability of having it (Raposo 2016)."""

from math import ceil
from typing import NamedTuple

import numpy as np
from scipy.special import erf, owens_t

from cosim.arrays import Floats
from cosim.options.placement import AccuracyOptions

_LEAST_PROBABILITY = 1e-14


class NodeErrors(NamedTuple):
    """The covariance of each node's errors of magnitude and angle. Nodes are the last axis."""

    v_variance: Floats
    angle_variance: Floats
    covariance: Floats


class Accuracy(AccuracyOptions):
    def limits(self, magnitudes: Floats, shifts_rad: Floats) -> tuple[Floats, Floats]:
        """The largest errors allowed. An angle's is a share of its shift from no load."""
        of_shift = self.angle_error / 100 * np.abs(shifts_rad)
        floor = max(np.radians(self.angle_floor), 1e-12)
        return self.v_error / 100 * magnitudes, np.maximum(of_shift, floor)

    def chances(self, errors: NodeErrors, limits: tuple[Floats, Floats]) -> Floats:
        """The probability that both errors are within their limits."""
        a, b = sigmas_allowed(errors, limits)
        if self.product:
            return within(a) * within(b)
        scale = np.sqrt(np.maximum(errors.v_variance * errors.angle_variance, 1e-300))
        return rectangle(a, b, np.clip(errors.covariance / scale, -1 + 1e-9, 1 - 1e-9))

    def draws_needed(self, precision: float) -> int:
        """To know the risk of failing to within this share of it."""
        risk = 1 - self.probability
        return ceil((1 - risk) / (precision**2 * risk) - 1e-6)


def sigmas_allowed(errors: NodeErrors, limits: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
    a, b = (
        np.minimum(limit / np.sqrt(np.maximum(variance, 1e-40)), 40)
        for limit, variance in zip(limits, errors[:2], strict=True)
    )
    return a, b


def within(sigmas: Floats) -> Floats:
    chance: Floats = erf(sigmas / np.sqrt(2))
    return chance


def rectangle(a: Floats, b: Floats, rho: Floats) -> Floats:
    """P(|X| ≤ a and |Y| ≤ b) for standard normal X and Y, by Owen's T function."""
    across = np.sqrt(1 - rho**2)
    outside = sum(
        owens_t(near, (far + sign * rho * near) / (near * across))
        for near, far in ((a, b), (b, a))
        for sign in (1, -1)
    )
    chance: Floats = np.clip(1 - 2 * outside, 0, 1)
    return chance


def risk(chances: Floats, target: float) -> Floats:
    """How far the nodes fall short, summed. In logarithms, progress shows even far from it."""
    shortfalls = np.log(target / np.maximum(chances, _LEAST_PROBABILITY))
    total: Floats = np.maximum(shortfalls, 0).sum(axis=-1)
    return total
