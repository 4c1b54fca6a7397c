"""Weighted least squares, by Gauss-Newton steps on the constrained system."""

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.estimation.iteration import has_settled
from cosim.estimation.linear import SingularError
from cosim.estimation.problem import Estimate, Problem
from cosim.estimation.steps import LINEAR_STEPS

MAX_ITERATIONS = 60
TOLERANCE_PU = 1e-8

_SAFE_STEP_PU = 1e-4
ROUNDING_PU = 1e-6
_FAR_SIGMAS, _NEAR_SIGMAS = 3e4, 100


def wls(
    problem: Problem,
    start: Complexes | None = None,
    limit: int = MAX_ITERATIONS,
    tolerance: float = TOLERANCE_PU,
) -> Estimate:
    """The first step meets the constraints, and later ones keep them."""
    nodes = len(problem.model.network.nodes)
    state = problem.start if start is None else start
    residuals, size = problem.residuals(state), np.inf
    misses = np.abs(residuals[: len(problem.used)])
    if (misses > _FAR_SIGMAS * problem.sigmas[problem.used]).any():
        state = _approached(problem, state, misses)
        residuals = problem.residuals(state)
    solver = LINEAR_STEPS[problem.linear_step](problem)
    try:
        for iteration in range(1, limit + 1):
            step = as_state(solver.step(state, residuals, is_close=size < _SAFE_STEP_PU))
            previous, size = size, float(np.abs(step[:nodes]).max())
            if not np.isfinite(size):
                break
            may_overshoot = iteration > 1 and size > _SAFE_STEP_PU
            ceiling = problem.objective(residuals) + 1 if may_overshoot else np.inf
            state, residuals = _descend(problem, state, step, ceiling)
            if iteration > 1 and has_settled(size, previous / 2, tolerance, ROUNDING_PU):
                return Estimate(problem, state, True, iteration, problem.objective(residuals))
    except SingularError:
        pass
    return Estimate(problem, state, False, iteration, np.nan)


def as_state(parts: Floats) -> Complexes:
    """A real vector of the linear core as a complex state."""
    half = len(parts) // 2
    return parts[:half] + 1j * parts[half:]


def _approached(problem: Problem, start: Complexes, misses: Floats) -> Complexes:
    """A better start, from wider sigmas.

    Far from the answer, almost exact readings contradict each other once they are linearised.
    Their multipliers are then so large that rounding swamps what is only faintly seen.
    """
    sigmas, used = problem.sigmas.copy(), problem.used
    sigmas[used] = np.maximum(sigmas[used], misses / _NEAR_SIGMAS)
    near = wls(problem.reading(problem.values, sigmas), start, tolerance=_SAFE_STEP_PU)
    return near.state if near.converged else start


def _descend(
    problem: Problem, state: Complexes, step: Complexes, ceiling: float
) -> tuple[Complexes, Floats]:
    """Take the step, or as much of it as keeps the objective under the ceiling."""
    for _ in range(8):
        moved = state + step
        residuals = problem.residuals(moved)
        if problem.objective(residuals) <= ceiling:
            break
        step = step / 2
    return moved, residuals
