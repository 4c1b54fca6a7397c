"""One operating point: how well any set of meters would estimate it, and what one more adds."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from cosim.arrays import Complexes, Floats, Ints
from cosim.estimation.linear import Factorization
from cosim.estimation.load_prior import LoadSpread
from cosim.estimation.parameters import Hypothesis, Parametrized
from cosim.estimation.posing import ProblemBuilder
from cosim.estimation.problem import Problem
from cosim.estimation.settings import as_controls_leave_them
from cosim.estimation.uncertainty import polar_rows
from cosim.metering.noise import correlated_partners, meter_sigmas
from cosim.metering.plan import MeterPlan
from cosim.network.equipment import Device
from cosim.network.model import Network
from cosim.placement.accuracy import Accuracy, NodeErrors, sigmas_allowed, within
from cosim.placement.shifts import AngleShifts

_CHANNELS_AT_ONCE = 150
_PROBES = 24
_WITHOUT_A_VOLTAGE = 1e-3
"""No estimate is made without a voltage reading. This rules such plans out, yet ranks them."""


class Flow(NamedTuple):
    """A power flow, at a time of the history."""

    network: Network
    state: Complexes
    settings: Mapping[Device, float]
    time: pd.Timestamp | None = None


def _exact_problem(
    builder: ProblemBuilder, plan: MeterPlan, flow: Flow, are_settings_known: bool
) -> tuple[Parametrized, LoadSpread | None]:
    """With every reading and every prior true of the flow."""
    model, count = builder.model_on(flow.network), len(plan.channels)
    values = model.values(flow.state)
    if builder.assumptions.pseudo_from == "forecast":
        of_pseudo, spread = (
            builder.pseudo.sigmas(values[count:], builder.assumptions.pseudo_error),
            None,
        )
    else:
        _, of_pseudo, spread = builder.pseudo_readings(flow.time)
    sigmas = np.append(meter_sigmas(model, plan, values), of_pseudo)
    plain = replace(builder.pose(flow.network, values, sigmas), values=values, start=flow.state)
    hypothesis = Hypothesis(flow.settings)
    if not are_settings_known:
        hypothesis = as_controls_leave_them(
            builder.metered.adjustables, flow.settings, model, flow.state
        )
    posed = builder.parameters.added_to(replace(plain, displaced=None), spread, hypothesis)
    problem, priors = posed.problem, posed.problem.priors
    true = priors._replace(targets=priors.targets - priors.offsets(problem.start))
    return replace(posed, problem=replace(problem, assumed=true)), spread


class OperatingPoint:
    """The plan holds every meter on offer; meters are named by their numbers in it."""

    def __init__(
        self,
        builder: ProblemBuilder,
        plan: MeterPlan,
        flow: Flow,
        accuracy: Accuracy,
        are_settings_known: bool,
    ) -> None:
        self.plan, self.accuracy, self.rho = plan, accuracy, builder.assumptions.rho
        self._builder, metered, network = builder, builder.metered, flow.network
        self.judged = np.flatnonzero(~metered.service.is_neutral)
        posed, self._spread = _exact_problem(builder, plan, flow, are_settings_known)
        self._posed = posed.problem
        self.model, self.state, self.sigmas = (
            self._posed.model,
            self._posed.start,
            self._posed.sigmas,
        )
        self._derivatives = self.model.derivatives(self.state)
        self.jacobian = self._derivatives.tocsr()
        shifts = AngleShifts(metered, flow.settings, builder.assumptions.unbalance_pct > 0)
        self.of_no_load = shifts.of_no_load(len(self.state), posed.parts)
        rows = polar_rows(self.state[: len(network.nodes)], len(self.state))
        angles = rows[self.judged + len(network.nodes)] - self.of_no_load
        self.outputs = sparse.vstack([rows[self.judged], angles], format="csr")
        self.limits = shifts.limits(accuracy, self.state)

    def problem(self, meters: Collection[int]) -> Problem:
        """Exact readings from these meters, starting at the true state."""
        values = self._posed.values.copy()
        values[np.flatnonzero(~np.isin(self.plan.meter, list(meters)))] = np.nan
        plain = self._builder.pose(self.model.network, values, self.sigmas)
        values = self._spread.beside_meters(plain).values if self._spread else plain.values
        return replace(self._posed, values=values)

    def estimated_by(self, meters: Collection[int]) -> "Evaluation":
        problem = self.problem(meters)
        return Evaluation(self, problem, problem.factorize(self.state, self._derivatives))

    def channels(self, meter: int) -> Ints:
        return np.arange(*np.searchsorted(self.plan.meter, [meter, meter + 1]))

    def noise(self, channels: Ints) -> Floats:
        """The covariance of one meter's errors."""
        is_pair = self._partners[channels, None] == channels
        correlation = np.where(np.eye(len(channels)), 1, self.rho * is_pair)
        return correlation * np.outer(self.sigmas[channels], self.sigmas[channels])

    @cached_property
    def _partners(self) -> Ints:
        return correlated_partners(self.model)


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The linearised estimator of one set of meters at one point."""

    point: OperatingPoint
    problem: Problem
    factorization: Factorization

    @cached_property
    def errors(self) -> NodeErrors:
        count, outputs = len(self.point.judged), self.point.outputs
        return NodeErrors(*self.factorization.pair_covariances(outputs[:count], outputs[count:]))

    @cached_property
    def chances(self) -> Floats:
        chances = self.point.accuracy.chances(self.errors, self.point.limits)
        return chances if self.problem.has_voltage_level else chances * _WITHOUT_A_VOLTAGE

    def chances_with(self, meters: Ints) -> Floats:
        """Meters by nodes: the chances with each one added, by a low-rank update."""
        point, count = self.point, len(self.point.judged)
        channels = [point.channels(meter) for meter in meters.tolist()]
        batches = np.cumsum([len(each) for each in channels]) // _CHANNELS_AT_ONCE
        drops = np.empty((3, len(meters), count))
        for batch in np.unique(batches):
            members = np.flatnonzero(batches == batch).tolist()
            rows = point.jacobian[np.concatenate([channels[member] for member in members])]
            with_state = self.factorization.covariance_times(rows.toarray().T)
            with_nodes, with_readings = point.outputs @ with_state, rows @ with_state
            end = 0
            for member in members:
                own = slice(end, end := end + len(channels[member]))
                innovation = with_readings[own, own] + point.noise(channels[member])
                gains = with_nodes[:, own] @ np.linalg.pinv(innovation, 1e-14, hermitian=True)
                drops[:2, member] = np.sum(gains * with_nodes[:, own], axis=1).reshape(2, count)
                drops[2, member] = np.sum(gains[:count] * with_nodes[count:, own], axis=1)
        left = np.array(self.errors)[:, None] - drops
        # What cancels to nothing is rounding error, not certainty.
        left[:2] = np.maximum(left[:2], 1e-12 * np.array(self.errors[:2])[:, None])
        chances = point.accuracy.chances(NodeErrors(*left), point.limits)
        if not self.problem.has_voltage_level:
            chances[["v" not in point.model.kinds[each] for each in channels]] *= _WITHOUT_A_VOLTAGE
        return chances

    def promise(self, target: float) -> Floats:
        """A rough gain for every meter on offer, from a few random probes: enough to shortlist."""
        point, problem, rng = self.point, self.problem, np.random.default_rng(0)
        allowed = np.concatenate(sigmas_allowed(self.errors, point.limits))
        # How fast each failing node's log-probability rises as its variance falls.
        slopes = (
            allowed
            * np.exp(-(allowed**2) / 2)
            / within(allowed)
            * np.tile(self.chances < target, 2)
        )
        weights = np.sqrt(slopes / np.maximum(np.concatenate(self.errors[:2]), 1e-40))
        probes = weights[:, None] * rng.standard_normal((len(weights), _PROBES))
        root, damping = problem.covariance_root, np.sqrt(problem.damping)[:, None]
        scatter = self.factorization.solve(
            root @ rng.standard_normal((root.shape[1], _PROBES)),
            damping * rng.standard_normal((len(damping), _PROBES)),
        )[1]
        offered = point.jacobian[: len(point.plan.channels)]
        shared, own = (
            np.square(offered @ states).mean(axis=1)
            for states in (self.factorization.covariance_times(point.outputs.T @ probes), scatter)
        )
        gains = shared / (own + point.sigmas[: len(own)] ** 2)
        return np.bincount(point.plan.meter, gains).astype(float)
