"""How far an estimate can be trusted, from the same factorisation that found it."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cosim.arrays import Complexes, Floats, Ints, Sparse
from cosim.estimation.problem import Estimate, Problem
from cosim.metering.model import real_rows

_CRITICAL_BELOW = 1e-6


@dataclass(frozen=True, eq=False)
class Uncertainty:
    v_std_pu: Floats
    angle_std_rad: Floats
    output_std: Floats
    """Of any further linear functions of the state that were asked for."""
    normalized: Floats
    """Each channel's residual in its own standard deviations. NaN if unread or critical."""
    freedom: int
    """The degrees of freedom of the objective's χ² law."""


def uncertainty(estimate: Estimate, outputs: Sparse | None = None) -> Uncertainty:
    problem, state = estimate.problem, estimate.state
    factorization = problem.factorize(state)
    nodes = len(estimate.voltages)
    rows = _polar_rows(estimate.voltages, len(state))
    rows = rows if outputs is None else sparse.vstack([rows, outputs])
    variances, of_multipliers, freedom = factorization.spreads(rows, problem.covariance_root)

    used = slice(len(problem.used))
    multipliers = factorization.solve(problem.residuals(state))[0]
    is_checked = of_multipliers[used] * problem.row_sigmas[used] ** 2 > _CRITICAL_BELOW
    normalized = np.full(len(problem.values), np.nan)
    spread = np.sqrt(np.where(is_checked, of_multipliers[used], np.nan))
    normalized[problem.used] = multipliers[used] / spread
    v_std, angle_std, output_std = np.split(np.sqrt(variances), [nodes, 2 * nodes])
    return Uncertainty(v_std, angle_std, output_std, normalized, round(freedom))


def _polar_rows(voltages: Complexes, state_size: int) -> Sparse:
    """The derivatives of every magnitude, then of every angle."""
    inverse = 1 / np.where(voltages == 0, 1e-12, voltages)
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
