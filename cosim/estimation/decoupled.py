"""The decoupled family, for balanced networks with high X/R.

The unknowns are polar, in two blocks: angles and the ports' P; magnitudes and the ports' Q. Each
block is factorised once, at the flat start, by the same linear core as WLS.
"""

from collections import deque
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from cosim.arrays import Bools, Complexes, Floats, Ints, Sparse
from cosim.errors import StudyError, require
from cosim.estimation.iteration import anderson_mix
from cosim.estimation.linear import Factorization
from cosim.estimation.observability import MOVES_ABOVE, felt_changes, refuse_blind, unseen_changes
from cosim.estimation.priors import About
from cosim.estimation.problem import Estimate, Linearized, Problem
from cosim.metering.places import CURRENT_KINDS
from cosim.network.reactances import flat_voltages, lossless
from cosim.triplets import Triplets

_ACTIVE_KINDS = ("p", "v_angle")
_MAX_ITERATIONS = 200
_SWEEPS_MIXED = 20
_TOLERANCE_PU = 1e-9


def decoupled(problem: Problem) -> Estimate:
    """Constant blocks with the exact right-hand side, which converges to the WLS estimate."""
    return _iterate(problem, problem, is_exact=True)


def fast_decoupled(problem: Problem) -> Estimate:
    """The right-hand side is decoupled too, and P–θ has no resistance. Near to WLS, not equal."""
    return _iterate(problem, _without_losses(problem), is_exact=False)


@dataclass(frozen=True, eq=False)
class _DcEstimate(Estimate):
    """Its state is the flat start plus a linear change, on which P flows are exactly Δθ / x."""

    system: Linearized | None = None

    @property
    def voltages(self) -> Complexes:
        flat = flat_voltages(self.problem.model.network)
        voltages: Complexes = flat * np.exp(1j * (super().voltages / flat).imag)
        return voltages

    @cached_property
    def linearized(self) -> Linearized:
        assert self.system is not None
        return self.system

    def models(self, kind: str) -> bool:
        return kind in _ACTIVE_KINDS

    def rejected(self, posed: Problem) -> Bools:
        return np.zeros(len(posed.values), dtype=bool)


def dc(problem: Problem) -> Estimate:
    """Angles from P alone, with every magnitude at 1 pu and no iteration."""
    active = _without_losses(problem.without(~np.isin(problem.model.kinds, _ACTIVE_KINDS)))
    active = replace(active, known_source=False)
    flat = _flat_state(active)
    block = _Block(active, is_active=True)
    nodes = len(active.model.network.nodes)
    span = felt_changes(active.model.network)
    span.resize(active.model.state_size, span.shape[1])
    moves = unseen_changes(block.factorization, active.damping[block.columns], span)[:nodes]
    refuse_blind(problem, np.abs(moves).max(axis=1) > MOVES_ABOVE)

    basis = _polar_basis(active, flat)[:, block.columns]
    change = basis @ block.factorization.solve(_power_form(active, flat)[1][block.rows])[1]
    state = flat + change[: len(flat)] + 1j * change[len(flat) :]
    system = Linearized(block.factorization, basis, block.rows)
    objective = active.objective(active.residuals(state))
    return _DcEstimate(active, state, True, 1, objective, system=system)


class _Block:
    def __init__(self, problem: Problem, is_active: bool) -> None:
        size, nodes = problem.model.state_size, len(problem.model.network.nodes)
        jacobian = _power_form(problem, _flat_state(problem))[0]
        readings, last = len(problem.used), jacobian.shape[0] - 2 * nodes
        of_source = abs(jacobian[readings:last])
        is_relay = np.zeros(last - readings, dtype=bool)
        is_relay[: len(problem.priors.about)] = problem.priors.about == About.RELAY
        in_active = np.concatenate(
            [
                np.isin(problem.model.kinds[problem.used], _ACTIVE_KINDS),
                (of_source[:, :size].sum(axis=1) > of_source[:, size:].sum(axis=1)) & ~is_relay,
                np.arange(2 * nodes) < nodes,
            ]
        )
        self.rows: Ints = np.flatnonzero(in_active == is_active)
        self.columns: Ints = np.arange(size) + (0 if is_active else size)
        self.factorization = Factorization(
            Triplets.of(jacobian[self.rows][:, self.columns]),
            Triplets.diagonal(problem.row_sigmas[self.rows] ** 2),
            problem.damping[self.columns],
            problem.ranks[np.append(self.rows, len(in_active) + self.columns)],
        )


def _iterate(problem: Problem, for_angles: Problem, is_exact: bool) -> Estimate:
    require(
        not np.isin(problem.model.kinds, CURRENT_KINDS).any(),
        "Current readings cannot be used by a decoupled method. Remove them, or use --method=wls.",
    )
    blocks = _Block(for_angles, is_active=True), _Block(problem, is_active=False)
    count = 2 * problem.model.state_size

    def sweep(unknowns: Floats) -> Floats:
        """One half-step in each block. The polar unknowns come first, then the multipliers."""
        swept = unknowns.copy()
        polar, multipliers = swept[:count], swept[count:]
        for block in blocks:
            jacobian, residuals = _power_form(problem, _from_polar(problem, polar))
            unexplained = (residuals - problem.covariance.times(multipliers))[block.rows]
            gradient = (jacobian.T @ multipliers)[block.columns]
            correction, step = block.factorization.solve(unexplained, gradient)
            multipliers[block.rows] += correction * is_exact
            polar[block.columns] += step
        return swept

    flat = _flat_state(problem)
    unknowns = np.concatenate([np.angle(flat), np.abs(flat), np.zeros(len(problem.row_sigmas))])
    is_voltage = np.flatnonzero(np.abs(np.tile(flat, 2)))
    recent: deque[tuple[Floats, Floats]] = deque(maxlen=_SWEEPS_MIXED)
    for iteration in range(1, _MAX_ITERATIONS + 1):
        swept = sweep(unknowns)
        change, state = (swept - unknowns)[is_voltage], _from_polar(problem, swept[:count])
        if np.abs(change).max() < _TOLERANCE_PU:
            objective = problem.objective(problem.residuals(state))
            return Estimate(problem, state, True, iteration, objective)
        if not np.abs(change).max() < 10:
            break
        recent.append((swept, change))
        # Plain sweeps diverge when a Q is known far better than its P, as at a light load.
        unknowns = anderson_mix(*(np.array(part) for part in zip(*recent, strict=True)))
    return Estimate(problem, state, False, iteration, np.nan)


def _without_losses(problem: Problem) -> Problem:
    return replace(problem, model=problem.model.on(lossless(problem.model.network)))


def _flat_state(problem: Problem) -> Complexes:
    network = problem.model.network
    if network.dead_nodes:
        raise StudyError(
            "Part of the feeder is switched out, which this method cannot handle. Use --method=wls."
        )
    turn = problem.start[network.source.ports[0, 0]] / network.source.emf[0]
    is_turned = problem.priors.sigmas[problem.priors.about == About.REFERENCE].any()
    voltages = flat_voltages(network) * (turn / abs(turn) if is_turned else 1)
    return np.append(voltages, np.zeros(len(problem.start) - len(voltages)))


def _power_form(problem: Problem, state: Complexes) -> tuple[Sparse, Floats]:
    """The Jacobian by the polar unknowns and the residuals, with Kirchhoff's law as P and Q."""
    voltages = state[: len(problem.model.network.nodes)]
    real, imaginary = sparse.diags_array(voltages.real), sparse.diags_array(voltages.imag)
    to_power = sparse.block_array([[real, imaginary], [imaginary, -real]])
    others = sparse.eye_array(len(problem.row_sigmas) - to_power.shape[0])
    turn = sparse.block_diag([others, to_power], format="csr")
    jacobian = turn @ problem.rows(state).tocsr() @ _polar_basis(problem, state)
    return jacobian.tocsr(), turn @ problem.residuals(state)


def _polar_basis(problem: Problem, state: Complexes) -> Sparse:
    """The change of the state's real and imaginary parts for a change of each polar unknown."""
    network, size = problem.model.network, len(state)
    nodes, ports = np.arange(len(network.nodes)), np.arange(len(network.nodes), network.state_size)
    others = np.arange(network.state_size, size)
    at = network.ports[:, 0]
    voltages, currents, magnitudes = state[nodes], state[ports], np.abs(state[nodes])
    entries = [
        (nodes, nodes, 1j * voltages),
        (nodes, nodes + size, voltages / magnitudes),
        (ports, ports, 1 / voltages[at].conj()),
        (ports, ports + size, -1j / voltages[at].conj()),
        (ports, at, 1j * currents),
        (ports, at + size, -currents / magnitudes[at]),
        (others, others, np.ones(len(others))),
        (others, others + size, np.full(len(others), 1j)),
    ]
    rows, columns, values = (np.concatenate(part) for part in zip(*entries, strict=True))
    return Triplets.real(values.conj(), columns, rows, (2 * size, size)).tocsr().T.tocsr()


def _from_polar(problem: Problem, polar: Floats) -> Complexes:
    network = problem.model.network
    at, count = network.ports[:, 0], len(network.nodes)
    active, reactive = np.split(polar, 2)
    voltages = reactive[:count] * np.exp(1j * active[:count])
    powers, parameters = np.split(active[count:] + 1j * reactive[count:], [len(at)])
    return np.concatenate([voltages, (powers / voltages[at]).conj(), parameters])
