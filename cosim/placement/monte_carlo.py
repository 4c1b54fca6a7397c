"""Each node's chance of being accurate enough, by drawing the meters' errors."""

from dataclasses import dataclass

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.estimation.abreast import wls_abreast
from cosim.estimation.problem import Problem
from cosim.estimation.wls import as_state

_ENTRIES_AT_ONCE = 400_000


@dataclass(frozen=True, eq=False)
class Draws:
    """A work unit. The problem holds exact readings, and starts at the true state."""

    problem: Problem
    judged: Ints
    limits: tuple[Floats, Floats]
    is_linear: bool
    count: int
    stream: np.random.SeedSequence


def count_passes(draws: Draws) -> tuple[Ints, int]:
    """For each node, the draws with its magnitude within limits, its angle, and both.

    Also the number of estimates that did not converge, which pass nowhere.
    """
    problem, rng = draws.problem, np.random.default_rng(draws.stream)
    factorization, root = problem.factorize(problem.start), problem.covariance_root
    truth = problem.start[draws.judged]
    passes, failed = np.zeros((3, len(truth)), dtype=int), 0
    block = max(_ENTRIES_AT_ONCE // factorization.matrix.shape[0], 1)
    for first in range(0, draws.count, block):
        errors = root @ rng.standard_normal((min(block, draws.count - first), root.shape[1])).T
        if draws.is_linear:
            relative = as_state(factorization.solve(errors)[1])[draws.judged].T / truth
            v_errors, angle_errors = relative.real * np.abs(truth), relative.imag
        else:
            states, converged = wls_abreast(problem, factorization, errors[: len(problem.used)].T)
            found = states[converged][:, draws.judged]
            v_errors, angle_errors = np.abs(found) - np.abs(truth), np.angle(found / truth)
            failed += int((~converged).sum())
        v_passes, angle_passes = (
            np.abs(v_errors) <= draws.limits[0],
            np.abs(angle_errors) <= draws.limits[1],
        )
        passes += np.sum([v_passes, angle_passes, v_passes & angle_passes], axis=1)
    return passes, failed
