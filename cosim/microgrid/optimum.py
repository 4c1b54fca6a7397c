"""The droop settings with the least loss (Nogueira 2024).

Losses depend only on what each generator gives. So the search is over that, a few unknowns with
exact derivatives from one sparse factorisation, and the settings follow from its answer.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.optimize import minimize

from cosim.arrays import Complexes, Floats
from cosim.errors import StudyError
from cosim.estimation.wls import as_state, wls
from cosim.metering.constraints import Constraints
from cosim.microgrid.droop import Droop
from cosim.microgrid.flow import DroopFlow
from cosim.network.model import BASE_KVA
from cosim.network.service import ServiceVoltages

SLOPE_RANGES = (1e-5, 0.1), (1e-5, 0.01)
"""Of the P droop and the Q droop."""
FREQUENCY_RANGE_PU = 0.005

_UNLIMITED_PU = 1e4
_VOLTAGE_SCALE = 0.1
_FEASIBLE_WITHIN = 1e-7


@dataclass(frozen=True, eq=False)
class _Point:
    state: Complexes
    loss_kw: float
    loss_gradient: Floats
    margins: Floats
    """Each is at least zero where its limit holds."""
    margin_gradients: Floats


class Dispatch:
    """The unknowns are every P but the first, the first generator's voltage, and every other Q."""

    def __init__(
        self,
        flow: DroopFlow,
        demand: Constraints,
        start: Complexes,
        service: ServiceVoltages,
        limits_pu: tuple[float, float],
    ) -> None:
        self._flow, self._demand, self._start = flow, demand, start
        self._service, self._limits_pu = service, limits_pu
        self._count = len(flow.generators.droop.buses)
        self._at = lru_cache(maxsize=2)(self._evaluate)
        self._scales = np.where(np.arange(1, 2 * self._count) == self._count, _VOLTAGE_SCALE, 1)

    def guess(self) -> Floats:
        p, q, v, _ = self._flow.generators.outputs(self._start)
        unknowns: Floats = np.concatenate([p[1:], v[:1], q[1:]]) / self._scales
        return unknowns

    def at(self, unknowns: Floats) -> _Point:
        return self._at(tuple(unknowns))

    def optimum(self) -> Complexes:
        """The state with the least loss."""
        guess = self.guess()
        size = max(self.at(guess).loss_kw, 1e-3)
        result = minimize(
            lambda x: self.at(x).loss_kw / size,
            guess,
            jac=lambda x: self.at(x).loss_gradient / size,
            method="SLSQP",
            constraints={
                "type": "ineq",
                "fun": lambda x: self.at(x).margins,
                "jac": lambda x: self.at(x).margin_gradients,
            },
            options={"ftol": 1e-9, "maxiter": 200},
        )
        if self.at(result.x).margins.min() < -_FEASIBLE_WITHIN:
            low, high = self._limits_pu
            raise StudyError(
                f"No droop settings were found that keep the generators within their limits and "
                f"every bus within {low:g}–{high:g} pu. Widen --vmin and --vmax, or shed load."
            )
        return self.at(result.x).state

    def _evaluate(self, unknowns: tuple[float, ...]) -> _Point:
        count, generators = self._count, self._flow.generators
        # The first generator holds the frequency and its voltage; the others hold P and Q.
        is_first = np.tile(1.0 * (np.arange(count) == 0), (2, 1))
        constraints = generators.constraints(
            1 - is_first, is_first, np.append(1, unknowns * self._scales)
        )
        problem = self._flow.problem(self._start, constraints, self._demand)
        solved = wls(problem)
        if not solved.converged:
            raise StudyError("The search for droop settings left the island without a power flow.")
        state, factorization = solved.state, problem.factorize(solved.state)
        nudges = np.eye(factorization.row_count, 2 * count)[:, 1:] * self._scales
        changes = factorization.solve(nudges)[1]

        network = self._flow.network
        voltages, of_voltages = (x[: len(network.nodes)] for x in (state, as_state(changes)))
        currents = network.y @ voltages
        loss_gradient = currents.conj() @ of_voltages + voltages @ (network.y @ of_voltages).conj()
        judged = self._service.matrix @ voltages
        magnitudes = np.abs(judged)
        of_magnitudes = (
            (judged.conj() / magnitudes)[:, None] * (self._service.matrix @ of_voltages)
        ).real
        p, q, v, _ = generators.outputs(state)
        of_p, of_q, of_v, _ = np.split(generators.jacobian(state) @ changes, 4)
        droop, (low, high), least_slope = generators.droop, self._limits_pu, SLOPE_RANGES[1][0]
        s_max, q_min, q_max = np.clip(
            [droop.s_max, droop.q_min, droop.q_max], -_UNLIMITED_PU, _UNLIMITED_PU
        )
        apparent = np.maximum(np.hypot(p, q), 1e-9)
        margins = [
            (magnitudes - low, of_magnitudes),
            (high - magnitudes, -of_magnitudes),
            (v + least_slope * q - low, of_v + least_slope * of_q),
            (high - v - least_slope * q, -of_v - least_slope * of_q),
            (p, of_p),
            (q - q_min, of_q),
            (q_max - q, -of_q),
            (s_max - apparent, -(p[:, None] * of_p + q[:, None] * of_q) / apparent[:, None]),
        ]
        return _Point(
            state,
            BASE_KVA * float((voltages @ currents.conj()).real),
            BASE_KVA * loss_gradient.real,
            *(np.concatenate(part) for part in zip(*margins, strict=True)),
        )


def settings_for(flow: DroopFlow, state: Complexes, limits_pu: tuple[float, float]) -> Droop:
    """Settings that give this dispatch at the nominal frequency.

    Many do. These keep each slope as it is, or flatten it as far as its no-load setting needs.
    """
    droop, (p, q, v, _) = flow.generators.droop, flow.generators.outputs(state)
    room = np.where(q > 0, limits_pu[1] - v, v - limits_pu[0])
    p_slope = np.clip(
        np.minimum(droop.p_slope, FREQUENCY_RANGE_PU / np.maximum(p, 1e-12)), *SLOPE_RANGES[0]
    )
    q_slope = np.clip(
        np.minimum(droop.q_slope, room / np.maximum(np.abs(q), 1e-12)), *SLOPE_RANGES[1]
    )
    return replace(droop, p_slope=p_slope, q_slope=q_slope, f0=1 + p_slope * p, v0=v + q_slope * q)
