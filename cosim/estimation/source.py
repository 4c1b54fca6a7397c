"""Let readings overrule the assumption of a balanced source at its nominal angle."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from cosim.estimation.observability import blind_nodes
from cosim.estimation.problem import Estimate, Problem

_WORTH_RELEASING = float(chdtri(5, 1e-6))
"""The source has five freedoms, and noise alone gains this much from them once in a million."""


def with_source_checked(
    method: Callable[[Problem], Estimate], problem: Problem, held: Estimate | None = None
) -> Estimate:
    """The method's estimate; or its estimate with a free source, if that explains most misfit.

    `held` is the former, for a caller who has it already.
    """
    held = held or method(problem)
    expected = max(len(problem.row_sigmas) - 2 * problem.model.state_size, 1)
    misfit = held.objective + held.penalty if held.converged else np.inf
    can_differ = problem.has_phasors or len(problem.model.network.source.ports) > 1
    if not can_differ or misfit < max(chdtri(expected, 1e-3), _WORTH_RELEASING):
        return held
    freed = method(_released(problem))
    gain = misfit - freed.objective - freed.penalty
    is_better = freed.converged and gain >= max(_WORTH_RELEASING, (misfit - expected) / 2)
    return freed if is_better and not blind_nodes(freed.problem).any() else held


def _released(problem: Problem) -> Problem:
    """The problem with a free source, and its start turned to meet the voltage angles read."""
    offsets = problem.model.residuals(problem.values, problem.start)
    offsets = offsets[(problem.model.kinds == "v_angle") & ~np.isnan(offsets)]
    turn = np.exp(1j * np.angle(np.exp(1j * offsets).sum()))
    start = problem.start * turn
    if problem.model.network.island:
        start[-1] = problem.start[-1]  # the frequency
    return replace(problem, start=start, free_source=True)
