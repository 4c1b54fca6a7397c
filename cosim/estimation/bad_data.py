"""WLS with the χ² test and the largest normalised residual."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc, ndtri

from cosim.estimation.problem import Estimate, Problem
from cosim.estimation.uncertainty import normalized_residuals
from cosim.estimation.wls import wls

FALSE_ALARMS = 0.001
"""The chance that a snapshot with no bad reading has one rejected."""

_CHI_SQUARED_LEVEL = 0.01
_TIE = 1e-3


def threshold(count: int, false_alarms: float = FALSE_ALARMS) -> float:
    """The size that the largest of so many standard normal numbers rarely exceeds."""
    return float(-ndtri(false_alarms / (2 * max(count, 1))))


def wls_lnr(problem: Problem, guide: Estimate | None = None) -> Estimate:
    """Remove the reading with the largest normalised residual, and repeat until none stands out.

    A critical reading has no residual, and so is never removed. Among thousands of readings χ²
    misses a single error, so a fit that passes it is still searched, but must show more.
    """
    estimate = guide
    if estimate is None or estimate.problem is not problem:
        estimate = wls(problem, guide.state if guide else None)
    iterations = estimate.iterations
    while estimate.converged:
        normalized, freedom = normalized_residuals(estimate)
        sizes = np.nan_to_num(np.abs(normalized))
        is_misfit = freedom > 0 and chdtrc(freedom, estimate.objective) < _CHI_SQUARED_LEVEL
        limit = threshold(int(np.count_nonzero(sizes)), FALSE_ALARMS * (10 if is_misfit else 1))
        if sizes.max() <= limit:
            break
        # Any member of a critical set could be the bad one, so a pseudo-reading goes first.
        worst = int(np.argmax(sizes * (1 + _TIE * problem.is_pseudo)))
        estimate = wls(estimate.problem.without(worst), estimate.state)
        iterations += estimate.iterations
    # An estimate that stands keeps its factorisation.
    return estimate if estimate.problem is problem else replace(estimate, iterations=iterations)
