"""How far an estimate can be trusted, from the same factorisation that found it."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cosim.arrays import Complexes, Floats, Ints, Sparse
from cosim.estimation.problem import Estimate, Problem
from cosim.metering.model import real_rows

CRITICAL_BELOW = 1e-6
"""The share of a reading's error that shows in its residual, below which nothing checks it."""


@dataclass(frozen=True, eq=False)
class Uncertainty:
    v_std_pu: Floats
    angle_std_rad: Floats
    frequency_std_pu: float
    output_std: Floats
    """Of any further linear functions of the state that were asked for."""
    normalized: Floats
    """Each channel's residual in its own standard deviations. NaN if unread or critical."""
    freedom: int
    """The degrees of freedom of the objective's χ² law."""


def uncertainty(estimate: Estimate, outputs: Sparse | None = None) -> Uncertainty:
    nodes = len(estimate.voltages)
    rows = polar_rows(estimate.voltages, len(estimate.state))
    # In an island the last port holds the frequency.
    network = estimate.problem.model.network
    last = sparse.eye_array(1, rows.shape[1], k=network.state_size - 1)
    stacked = sparse.vstack([rows, last] if outputs is None else [rows, last, outputs])
    variances, normalized, freedom = _analyse(estimate, stacked)
    stds = np.sqrt(variances)
    v_std, angle_std, [last_std], output_std = np.split(stds, [nodes, 2 * nodes, 2 * nodes + 1])
    v_std = v_std if estimate.models("v") else np.full(nodes, np.nan)
    v_std[list(network.dead_nodes)], angle_std[list(network.dead_nodes)] = 0, np.nan
    frequency_std = last_std if network.island else np.nan
    return Uncertainty(v_std, angle_std, frequency_std, output_std, normalized, freedom)


def normalized_residuals(estimate: Estimate) -> tuple[Floats, int]:
    """`Uncertainty.normalized` and `Uncertainty.freedom`, without the cost of the rest."""
    return _analyse(estimate, sparse.csr_array((0, 2 * len(estimate.state))))[1:]


def _analyse(estimate: Estimate, outputs: Sparse) -> tuple[Floats, Floats, int]:
    """A residual is normalised as R⁻¹r over its own deviation.

    That is the test for an error in one reading, and it stays right when P and Q are correlated.
    """
    problem = estimate.problem
    factorization, basis, rows, root = estimate.linearized()
    variances, of_multipliers, freedom = factorization.spreads(outputs @ basis, root)
    multipliers = factorization.solve(problem.residuals(estimate.state)[rows])[0]
    redundancy = of_multipliers * problem.row_sigmas[rows] ** 2
    checked = np.flatnonzero((rows < len(problem.used)) & (redundancy > CRITICAL_BELOW))
    normalized = np.full(len(problem.values), np.nan)
    normalized[problem.used[rows[checked]]] = multipliers[checked] / np.sqrt(
        of_multipliers[checked]
    )
    return variances, normalized, round(freedom)


def polar_rows(voltages: Complexes, state_size: int) -> Sparse:
    """The derivatives of every magnitude, then of every angle."""
    inverse = 1 / np.where(voltages == 0, 1, voltages)
    nodes = np.arange(len(voltages))
    return real_rows(
        np.concatenate([inverse / np.abs(inverse), -1j * inverse]),
        np.arange(2 * len(nodes)),
        np.tile(nodes, 2),
        (2 * len(nodes), state_size),
    )


def discrepancies(estimate: Estimate, posed: Problem, channels: Ints) -> tuple[Floats, Floats]:
    """For readings that the estimate did not use: how far off each is, and the sigma of that.

    The first is in units of the second, which joins the reading's sigma with the prediction's.
    """
    if not len(channels):
        return np.empty(0), np.empty(0)
    model = estimate.problem.model
    factorization = estimate.problem.factorize(estimate.state)
    variances = factorization.variances(model.jacobian(estimate.state)[channels])
    sigmas = np.sqrt(posed.sigmas[channels] ** 2 + variances)
    return model.residuals(posed.values, estimate.state)[channels] / sigmas, sigmas
