"""Weighted least squares, by Gauss-Newton steps on the constrained system."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from cosim.arrays import Complexes, Floats
from cosim.estimation.linear import SingularError
from cosim.estimation.problem import Estimate, Problem

MAX_ITERATIONS = 60
TOLERANCE_PU = 1e-8

_SAFE_STEP_PU = 1e-4
_ROUNDING_PU = 1e-6  # below this, a step that no longer shrinks is rounding error
_FALSE_RELEASE = 1e-6
_SOURCE_FREEDOMS = 5


def wls(problem: Problem) -> Estimate:
    """The estimate with a balanced source, unless the readings plainly contradict one."""
    balanced = gauss_newton(problem, problem.start)
    fewest_freedoms = len(problem.row_sigmas) - 2 * problem.model.state_size
    if balanced.converged and balanced.objective < chdtri(max(fewest_freedoms, 1), 1e-3):
        return balanced
    free = free_source(problem)
    freed = gauss_newton(free, free.start)
    gain = balanced.objective - freed.objective if balanced.converged else np.inf
    return (
        freed if freed.converged and gain > chdtri(_SOURCE_FREEDOMS, _FALSE_RELEASE) else balanced
    )


def free_source(problem: Problem) -> Problem:
    """The problem with its source released, and its start turned to meet the phasor readings."""
    model = problem.model
    offsets = model.residuals(problem.values, problem.start)
    offsets = offsets[(model.kinds == "v_angle") & ~np.isnan(offsets)]
    turn = np.exp(1j * np.angle(np.exp(1j * offsets).sum()))
    return replace(problem, start=problem.start * turn, free_source=True)


def gauss_newton(problem: Problem, start: Complexes, tolerance: float = TOLERANCE_PU) -> Estimate:
    """Iterate from `start`. The first step meets the constraints, and later ones keep them."""
    nodes = len(problem.model.network.nodes)
    state, residuals = start, problem.residuals(start)
    size = np.inf
    try:
        for iteration in range(1, MAX_ITERATIONS + 1):
            factorization = problem.factorize(state)
            step = as_state(factorization.solve(residuals)[1])
            previous, size = size, float(np.abs(step[:nodes]).max())
            if not np.isfinite(size):
                break
            may_overshoot = iteration > 1 and size > _SAFE_STEP_PU
            limit = problem.objective(residuals) + 1 if may_overshoot else np.inf
            state, residuals = _descend(problem, state, step, limit)
            if iteration > 1 and (size < tolerance or previous / 2 < size < _ROUNDING_PU):
                return Estimate(problem, state, True, iteration, problem.objective(residuals))
    except SingularError:
        pass
    return Estimate(problem, state, False, iteration, np.nan)


def as_state(parts: Floats) -> Complexes:
    """A real vector of the linear core as a complex state."""
    half = len(parts) // 2
    return parts[:half] + 1j * parts[half:]


def _descend(
    problem: Problem, state: Complexes, step: Complexes, limit: float
) -> tuple[Complexes, Floats]:
    """Take the step, or as much of it as keeps the objective under the limit."""
    for _ in range(8):
        moved = state + step
        residuals = problem.residuals(moved)
        if problem.objective(residuals) <= limit:
            break
        step = step / 2
    return moved, residuals
