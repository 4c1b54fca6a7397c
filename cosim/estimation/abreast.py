"""WLS for many sets of readings near one state, on a single factorisation."""

from dataclasses import replace

import numpy as np

from cosim.arrays import Bools, Complexes, Floats
from cosim.estimation.linear import Factorization
from cosim.estimation.problem import Problem
from cosim.estimation.wls import as_state, wls

_MAX_SWEEPS = 15
_TOLERANCE_PU = 1e-6


def wls_abreast(
    problem: Problem, factorization: Factorization, shifts: Floats
) -> tuple[Complexes, Bools]:
    """The estimate for each row of shifts to the problem's readings, and whether it converged.

    The factorisation is the one at `problem.start`. Each right-hand side is exact, so each estimate
    is the true optimum; one that the frozen matrix cannot reach is solved by itself.
    """
    model, used, count = problem.model, problem.used, len(shifts)
    nodes = len(model.network.nodes)
    states = np.tile(problem.start, (count, 1))
    multipliers = np.zeros((factorization.row_count, count))
    pull, weights = None, np.zeros((count, len(model.channels)))
    for _ in range(_MAX_SWEEPS):
        unexplained = problem.residuals(states).T - problem.covariance @ multipliers
        unexplained[: len(used)] += shifts.T
        correction, steps = factorization.solve(unexplained, pull)
        multipliers += correction
        states += as_state(steps).T
        sizes = np.abs(as_state(steps)[:nodes]).max(axis=0)
        if sizes.max() < _TOLERANCE_PU or not sizes.max() < 10:
            break
        weights[:, used] = multipliers[: len(used)].T
        pull = model.gradients(states, weights).T + problem.linear_rows.T @ multipliers[len(used) :]
    converged = sizes < _TOLERANCE_PU
    for row in np.flatnonzero(~converged):
        values = problem.values.copy()
        values[used] += shifts[row]
        alone = wls(replace(problem, values=values))
        states[row], converged[row] = alone.state, alone.converged
    return states, converged
