"""What the readings leave undetermined, and which of them cannot be spared.

Everything here is found by pushing a few random vectors through the linear core, at the problem's
starting state. It costs one factorisation, however large the feeder.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from cosim.arrays import Bools, Complexes, Floats, Ints, Sparse
from cosim.errors import UnobservableError, counted, some
from cosim.estimation.linear import Factorization
from cosim.estimation.problem import Problem
from cosim.estimation.uncertainty import CRITICAL_BELOW
from cosim.estimation.wls import as_state
from cosim.network.model import GROUND, Network, across

MOVES_ABOVE = 1e-9

_PROBES = 8
_PASSES = 4
_UNIFORM_SIGMA = 1e-4
_PARALLEL_WITHIN = 1e-4
_FLOW_MOVES_ABOVE = 0.02


def unseen_changes(factorization: Factorization, damping: Floats, span: Sparse) -> Floats:
    """A few random changes of state, a column each, that alter no reading.

    A random state is drawn from the columns of `span`. Each pass pulls it onto those that the
    readings allow. What they determine shrinks to nothing, and what they cannot see stays.
    """
    changes: Floats = span @ np.random.default_rng(0).standard_normal((span.shape[1], _PROBES))
    changes *= np.sqrt(damping.max() / damping)[:, None]
    for _ in range(_PASSES):
        changes = factorization.covariance_times(damping[:, None] * changes)
    return changes


def felt_changes(network: Network) -> Sparse:
    """Spans the states without a current that merely circulates among ports.

    No node feels such a current, but its rounding error can move an ungrounded bus.
    """
    count = len(network.nodes)
    return sparse.block_diag([sparse.eye_array(count), across(network.ports, count)], format="csr")


def blind_nodes(problem: Problem) -> Bools:
    moves = np.abs(_unseen_states(problem)).max(axis=1)
    blind: Bools = moves[: len(problem.model.network.nodes)] > MOVES_ABOVE
    return blind


def islands(problem: Problem) -> Ints:
    """For each node, a label that it shares with the nodes joined to it by known flows.

    Within an island the voltages are known against each other, if not in themselves. A flow counts
    as known when only losses and line charging tie it to what is unknown.
    """
    network = problem.model.network
    count, branches = len(network.nodes), network.branches
    changes = _unseen_states(replace(problem, known_source=True))
    voltages, at_rows = problem.start[:count], np.maximum(branches.row_node, 0)
    of_flows = changes[at_rows] * (network.y_rows @ voltages).conj()[:, None]
    of_flows += voltages[at_rows, None] * (network.y_rows @ changes[:count]).conj()
    injections = np.linalg.norm(changes[count:], axis=1)
    moving = injections[injections > 0.1 * injections.max()]
    limit = max(_FLOW_MOVES_ABOVE * float(np.median(moving)) if len(moving) else 0, 1e-6)
    is_known = (np.linalg.norm(of_flows, axis=1) < limit) & (branches.row_node != GROUND)

    # Each conductor of a line joins its own two ends; a transformer joins all its nodes or none.
    pairs = [np.empty((0, 2), dtype=int)]
    for branch in (each for each in branches.items if not each.is_shunt):
        live, known = branch.nodes != GROUND, is_known[branches.rows(branch.name)]
        if branch.kind in ("line", "reactor", "capacitor"):
            pairs.append(branch.nodes.T[live.all(axis=0) & known.any(axis=0)])
        elif ((known == live).all(axis=1) & live.any(axis=1)).sum() >= len(live) - 1:
            ends = branch.nodes[live]
            pairs.append(np.column_stack([ends[:-1], ends[1:]]))
    seen = np.flatnonzero(np.abs(changes[:count]).max(axis=1) <= MOVES_ABOVE)
    return _components(np.concatenate([*pairs, np.column_stack([seen[:-1], seen[1:]])]), count)


def critical_readings(problem: Problem) -> tuple[Bools, Ints]:
    """For each channel: whether no other reading checks it, and its critical set, or 0 for none.

    The members of a critical set check only each other: an error among them shows, but could be
    in any. Their residuals always move in proportion, and that is how they are found.
    """
    alike = _alike(problem)
    root = alike.covariance_root
    errors = root @ np.random.default_rng(0).standard_normal((root.shape[1], _PROBES))
    multipliers = alike.factorize(alike.start).solve(errors)[0]
    residuals = multipliers[: len(alike.used)] * _UNIFORM_SIGMA
    redundancy = np.mean(residuals**2, axis=1)
    is_critical, sets = np.zeros(len(alike.values), dtype=bool), np.zeros(len(alike.values), int)
    is_critical[alike.used] = redundancy < CRITICAL_BELOW

    checked = ~is_critical[alike.used]
    directions = residuals[checked] / np.linalg.norm(residuals[checked], axis=1, keepdims=True)
    directions *= np.sign(directions[:, :1])
    pairs = KDTree(directions).query_pairs(_PARALLEL_WITHIN, output_type="ndarray")
    labels = _components(pairs, len(directions))
    in_a_set = np.bincount(labels)[labels] > 1
    sets[alike.used[checked][in_a_set]] = np.unique(labels[in_a_set], return_inverse=True)[1] + 1
    return is_critical, sets


def _alike(problem: Problem) -> Problem:
    """Whether a state is seen does not depend on how well, so every reading counts the same."""
    return replace(problem, sigmas=np.full(len(problem.values), _UNIFORM_SIGMA), rho=0.0)


def _unseen_states(problem: Problem) -> Complexes:
    alike = _alike(problem)
    span = sparse.block_diag([felt_changes(problem.model.network)] * 2)
    return as_state(unseen_changes(alike.factorize(alike.start), alike.damping, span))


def _components(pairs: Ints, count: int) -> Ints:
    graph = sparse.coo_array((np.ones(len(pairs)), pairs.T), shape=(count, count))
    labels: Ints = connected_components(graph, directed=False)[1]
    return labels


def require_observable(problem: Problem) -> None:
    if not problem.has_voltage_level:
        raise UnobservableError(
            "The readings have no usable voltage magnitude, so every node is unobservable. Add a "
            "voltage reading, or give --known-source to take the source's voltage as exact."
        )
    refuse_blind(problem, blind_nodes(problem))


def refuse_blind(problem: Problem, is_blind: Bools) -> None:
    if blind := [
        problem.model.network.node_names[node] for node in np.flatnonzero(is_blind).tolist()
    ]:
        remedy = "" if problem.is_pseudo[problem.used].any() else ", or allow pseudo-readings"
        raise UnobservableError(
            f"The readings leave {counted(len(blind), 'node')} unobservable: {some(blind, 9)}. "
            f"Add meters there{remedy}."
        )
