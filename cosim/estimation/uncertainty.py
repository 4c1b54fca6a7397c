"""How far an estimate can be trusted, from the linear core at its solution."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from cosim.arrays import Complexes, Floats, Ints, Sparse
from cosim.estimation.flow_rows import FlowRows, flow_stds, parts_of
from cosim.estimation.linear import NO_OUTPUTS, Outputs, Spreads
from cosim.estimation.problem import Estimate, Linearized, Problem
from cosim.metering.model import MeasurementModel
from cosim.triplets import Triplets

CRITICAL_BELOW = 1e-6
"""The share of a reading's error that shows in its residual, below which nothing checks it."""


@dataclass(frozen=True, eq=False)
class Uncertainty:
    v_std_pu: Floats
    angle_std_rad: Floats
    frequency_std_pu: float = np.nan
    freedom: Ints | int = 0
    """The degrees of freedom of the objective's χ² law."""
    multiplier_stds: Floats | None = None
    """For each row of the problem. NaN where nothing checks it."""
    flow_stds: Floats | None = None
    """Of every P, every Q and every current, if they were asked for."""


def uncertainty(estimate: Estimate, flow_rows: FlowRows | None = None) -> Uncertainty:
    model, outputs, flows = estimate.problem.model, voltage_parts(estimate.problem.model), None
    if flow_rows:
        phasors = flow_rows.phasors.on(model)
        outputs, flows = parts_of(phasors), flow_rows.of(phasors, estimate.state)
    spreads, network = _spreads(estimate.linearized, outputs), model.network
    found = uncertainty_of(spreads, estimate.voltages, _multiplier_stds(estimate, spreads), flows)
    if not estimate.models("v"):
        found.v_std_pu[:] = np.nan
    if dead := list(network.dead_nodes):
        found.v_std_pu[dead], found.angle_std_rad[dead] = 0, np.nan
    if not network.island:
        return found
    return replace(
        found, frequency_std_pu=abs(spreads.covariances[len(network.nodes), 0, 0]) ** 0.5
    )


def voltage_parts(model: MeasurementModel) -> Outputs:
    """Of each node, and then of the last port, which in an island holds the frequency."""
    entries = np.append(np.arange(len(model.network.nodes)), model.network.state_size - 1)
    columns = np.add.outer(entries, [0, model.state_size]).ravel()
    return Outputs(np.arange(len(columns) + 1), columns, np.ones(len(columns)), 2)


def uncertainty_of(
    spreads: Spreads,
    voltages: Complexes,
    of_multipliers: Floats,
    flows: tuple[Complexes, Complexes] | None,
) -> Uncertainty:
    """For one snapshot, or with a row for each of several."""
    count = voltages.shape[-1]
    of_nodes = spreads.covariances[..., :count, :, :]
    of_flows = spreads.covariances[..., count + 1 :, :, :]
    real, imaginary, shared = of_nodes[..., 0, 0], of_nodes[..., 1, 1], of_nodes[..., 0, 1]
    x, y = voltages.real, voltages.imag
    xx, yy, mixed = x * x, y * y, 2 * x * y * shared
    square = np.maximum(xx + yy, 1e-100)
    return Uncertainty(
        np.sqrt(np.abs(xx * real + yy * imaginary + mixed) / square),
        np.sqrt(np.abs(yy * real + xx * imaginary - mixed)) / square,
        freedom=spreads.freedom,
        multiplier_stds=of_multipliers,
        flow_stds=flow_stds(*flows, of_flows) if flows else None,
    )


def multiplier_stds(variances: Floats, sigmas: Floats) -> Floats:
    return np.sqrt(np.where(variances * sigmas**2 > CRITICAL_BELOW, variances, np.nan))


def normalized_residuals(
    estimate: Estimate, found: Uncertainty | None = None
) -> tuple[Floats, int]:
    """Each channel's residual in its own deviations, NaN if unread or critical; and the freedom.

    It is R⁻¹r over its deviation: the test for an error in one reading, which stays right when P
    and Q are correlated.
    """
    problem, (factorization, _, rows) = estimate.problem, estimate.linearized
    if found and found.multiplier_stds is not None:
        stds, freedom = found.multiplier_stds, found.freedom
    else:
        spreads = factorization.spreads(NO_OUTPUTS)
        stds, freedom = _multiplier_stds(estimate, spreads), spreads.freedom
    multipliers, normalized = np.zeros(len(stds)), np.full(len(problem.values), np.nan)
    multipliers[rows] = factorization.solve(problem.residuals(estimate.state)[rows])[0]
    normalized[problem.used] = (multipliers / stds)[: len(problem.used)]
    return normalized, int(freedom)


def _spreads(system: Linearized, outputs: Outputs) -> Spreads:
    if system.basis is not None:
        shape = len(outputs.starts) - 1, system.basis.shape[0]
        rows = sparse.csr_array((outputs.weights, outputs.columns, outputs.starts), shape)
        outputs = Outputs.of(rows @ system.basis, outputs.width)
    return system.factorization.spreads(outputs)


def _multiplier_stds(estimate: Estimate, spreads: Spreads) -> Floats:
    sigmas, rows = estimate.problem.row_sigmas, estimate.linearized.rows
    stds = np.full(len(sigmas), np.nan)
    stds[rows] = multiplier_stds(spreads.multiplier_variances, sigmas[rows])
    return stds


def polar_rows(voltages: Complexes, state_size: int) -> Sparse:
    """The derivatives of every magnitude, then of every angle."""
    inverse = 1 / np.where(voltages == 0, 1, voltages)
    nodes = np.arange(len(voltages))
    return Triplets.real(
        np.concatenate([inverse / np.abs(inverse), -1j * inverse]),
        np.arange(2 * len(nodes)),
        np.tile(nodes, 2),
        (2 * len(nodes), state_size),
    ).tocsr()


def discrepancies(estimate: Estimate, posed: Problem, channels: Ints) -> tuple[Floats, Floats]:
    """For readings that the estimate did not use: how far off each is, and the sigma of that.

    The first is in units of the second, which joins the reading's sigma with the prediction's.
    """
    if not len(channels):
        return np.empty(0), np.empty(0)
    model, factorization = estimate.problem.model, estimate.linearized.factorization
    variances = factorization.variances(model.jacobian(estimate.state)[channels])
    sigmas = np.sqrt(posed.sigmas[channels] ** 2 + variances)
    return model.residuals(posed.values, estimate.state)[channels] / sigmas, sigmas
