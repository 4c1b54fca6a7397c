"""Each node's chance of being accurate enough, by drawing the meters' errors."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from cosim.arrays import Complexes, Floats, Ints, Sparse
from cosim.estimation.problem import Batch, Problem
from cosim.estimation.wls import as_state, wls

if TYPE_CHECKING:
    from cosim.estimation.batched import BatchedWls

_ENTRIES_AT_ONCE = 4_000_000
_TOLERANCE_PU = 1e-6


@dataclass(frozen=True, eq=False)
class Draws:
    """A work unit. The problem holds exact readings, and starts at the true state."""

    problem: Problem
    judged: Ints
    limits: tuple[Floats, Floats]
    of_no_load: Sparse
    """From a change of the state to that of the angles at no load, which is no error."""
    is_linear: bool
    count: int
    stream: np.random.SeedSequence


def count_passes(draws: Draws) -> tuple[Ints, int]:
    """For each node, the draws with its magnitude within limits, its angle, and both.

    Also the number of estimates that did not converge, which pass nowhere.
    """
    problem, rng = draws.problem, np.random.default_rng(draws.stream)
    root, truth = problem.covariance_root, problem.start[draws.judged]
    factorization = problem.factorize(problem.start) if draws.is_linear else None
    estimates = _FullEstimates(problem)
    passes, failed = np.zeros((3, len(truth)), dtype=int), 0
    block = max(_ENTRIES_AT_ONCE // root.shape[0], 32)
    for first in range(0, draws.count, block):
        errors = root @ rng.standard_normal((min(block, draws.count - first), root.shape[1])).T
        if factorization:
            changes = factorization.solve(errors)[1]
            relative = as_state(changes)[draws.judged].T / truth
            v_errors, angle_errors = relative.real * np.abs(truth), relative.imag
        else:
            states = estimates(errors.T)
            found, change = states[:, draws.judged], (states - problem.start).T
            v_errors, angle_errors = np.abs(found) - np.abs(truth), np.angle(found / truth)
            failed, changes = (
                failed + errors.shape[1] - len(found),
                np.vstack([change.real, change.imag]),
            )
        angle_errors = angle_errors - (draws.of_no_load @ changes).T
        v_passes, angle_passes = (
            np.abs(v_errors) <= draws.limits[0],
            np.abs(angle_errors) <= draws.limits[1],
        )
        passes += np.sum([v_passes, angle_passes, v_passes & angle_passes], axis=1)
    return passes, failed


class _FullEstimates:
    """All the blocks of a unit share one factorisation."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._batched: BatchedWls | None = None

    def __call__(self, errors: Floats) -> Complexes:
        """For each row of errors in the readings and the priors, the estimate if it converges."""
        from cosim.estimation.batched import BatchedWls  # it loads numba

        problem = self._problem
        count, priors = len(problem.used), problem.priors
        targets = np.append(problem.values[problem.used], priors.targets)
        targets = targets + errors[:, : len(targets)]
        self._batched = solver = self._batched or BatchedWls(problem)
        parts = np.split(targets, range(solver.size, len(targets), solver.size))
        solved = [solver.solve(Batch(part), _TOLERANCE_PU) for part in parts]
        states = np.concatenate([each.states for each in solved])
        converged = np.concatenate([each.converged for each in solved])
        for row in np.flatnonzero(~converged):
            values, assumed = problem.values.copy(), priors._replace(targets=targets[row, count:])
            values[problem.used] = targets[row, :count]
            alone = wls(replace(problem, values=values, assumed=assumed))
            states[row], converged[row] = alone.state, alone.converged
        return states[converged]
