"""WLS with each pseudo-reading as a band to stay within, in place of a weighted reading.

An interior-point method: each bound's barrier acts as a pseudo-reading whose value and sigma move,
so every step is one of ordinary WLS. What the meters leave free ends mid-way in its band.
"""

from dataclasses import replace

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.estimation.iteration import has_settled
from cosim.estimation.linear import SingularError
from cosim.estimation.problem import Estimate, Problem
from cosim.estimation.wls import as_state

SIGMAS_IN_A_BAND = 3**0.5
"""A band is this many sigmas either way, as for any value equally likely throughout it."""

_MAX_ITERATIONS = 120
_FIRST_BARRIER, _LAST_BARRIER = 1.0, 1e-9
_TOLERANCE_PU = 1e-7
_ROUNDING_PU = 1e-5
_TO_THE_BOUNDARY = 0.99


def bounded_wls(problem: Problem, start: Complexes | None = None) -> Estimate:
    """The objective counts the real readings alone."""
    banded = problem.used[problem.is_pseudo[problem.used]]
    middle, width = problem.values[banded], SIGMAS_IN_A_BAND * problem.sigmas[banded]
    rows = np.searchsorted(problem.used, banded)
    state, nodes = problem.start if start is None else start, len(problem.model.network.nodes)
    # Each value's place in its band runs from -1 to 1; each end of it has a gap and a multiplier.
    place, barrier, size = np.zeros(len(banded)), _FIRST_BARRIER, np.inf
    sides, multipliers = np.array([[1.0], [-1.0]]), np.full((2, len(banded)), _FIRST_BARRIER)
    for iteration in range(1, _MAX_ITERATIONS + 1):
        gaps = 1 + sides * place
        variance = 1 / np.sum(multipliers / gaps, axis=0)
        target = place + variance * np.sum(sides * barrier / gaps, axis=0)
        values, sigmas = problem.values.copy(), problem.sigmas.copy()
        values[banded], sigmas[banded] = middle + width * target, width * np.sqrt(variance)
        linear = replace(problem, values=values, sigmas=sigmas)
        try:
            pulls, step = linear.factorize(state).solve(linear.residuals(state))
        except SingularError:
            break
        move = target - variance * width * pulls[rows] - place
        change = barrier / gaps - multipliers - multipliers / gaps * sides * move
        share = _longest(gaps, sides * move)
        state, place = state + share * as_state(step), place + share * move
        multipliers = multipliers + _longest(multipliers, change) * change
        previous, size = size, float(np.abs(as_state(step)[:nodes]).max())
        if barrier == _LAST_BARRIER and has_settled(size, previous, _TOLERANCE_PU, _ROUNDING_PU):
            real = problem.without(problem.is_pseudo)
            return Estimate(problem, state, True, iteration, real.objective(real.residuals(state)))
        if share > 0.5:
            barrier = max(barrier / 5, _LAST_BARRIER)
    return Estimate(problem, state, False, iteration, np.nan)


def _longest(values: Floats, changes: Floats) -> float:
    """The share of a step that keeps every value above zero."""
    return 1 / max(float(np.max(-changes / values, initial=0)) / _TO_THE_BOUNDARY, 1)
