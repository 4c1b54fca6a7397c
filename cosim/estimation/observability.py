"""Which voltages the readings leave undetermined."""

from dataclasses import replace

import numpy as np

from cosim.arrays import Bools, Floats
from cosim.errors import UnobservableError, counted, some
from cosim.estimation.problem import Problem
from cosim.estimation.wls import as_state

_PROBES = 3
_PASSES = 4
_MOVES_ABOVE = 1e-9
_UNIFORM_SIGMA = 1e-4


def unseen_changes(problem: Problem) -> Floats:
    """A few random changes of state, a column each, that alter no reading.

    The linear core pulls a random state onto those that the readings allow. What they determine
    shrinks to nothing, and what they cannot see is left as it was.
    """
    # Whether a state is seen does not depend on how well, so every reading counts alike.
    alike = replace(problem, sigmas=np.full(len(problem.values), _UNIFORM_SIGMA), rho=0.0)
    factorization = alike.factorize(alike.start)
    damping = alike.damping[:, None]
    changes: Floats = np.random.default_rng(0).standard_normal((len(damping), _PROBES))
    changes *= np.sqrt(damping.max() / damping)
    nothing = np.zeros((factorization.row_count, _PROBES))
    for _ in range(_PASSES):
        changes = factorization.solve(nothing, damping * changes)[1]
    return changes


def blind_nodes(problem: Problem) -> Bools:
    moves = np.abs(as_state(unseen_changes(problem))).max(axis=1)
    blind: Bools = moves[: len(problem.model.network.nodes)] > _MOVES_ABOVE
    return blind


def require_observable(problem: Problem) -> None:
    nodes = problem.model.network.nodes
    if not problem.known_source and "v" not in problem.model.kinds[problem.used]:
        raise UnobservableError(
            f"No voltage magnitude is read, which leaves every node blind ({some(nodes.names, 3)})."
            f" Add a voltage reading, or trust the source's setting with --known-source."
        )
    blind = [nodes.names[node] for node in np.flatnonzero(blind_nodes(problem))]
    if blind:
        remedy = "" if problem.is_pseudo.any() else ", or allow pseudo-readings"
        raise UnobservableError(
            f"The readings leave {counted(len(blind), 'node')} unobservable: {some(blind, 9)}. "
            f"Add meters there{remedy}."
        )
