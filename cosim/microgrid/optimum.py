"""The droop settings with the least loss (Nogueira 2024).

Losses depend only on what each generator gives. So the search is over that, a few unknowns with
exact derivatives from one sparse factorisation, and the settings follow from its answer.

Most loads draw less at a lower voltage, which lowers the loss too. So each kW that is served below
what the given settings serve counts as a kW lost.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.optimize import Bounds, minimize

from cosim.arrays import Complexes, Floats
from cosim.errors import ConvergenceError, StudyError
from cosim.estimation.wls import as_state, wls
from cosim.metering.constraints import Constraints
from cosim.microgrid.droop import Droop
from cosim.microgrid.flow import DroopFlow
from cosim.microgrid.solver import Islanding, IslandSolver
from cosim.network.model import BASE_KVA, Network, across
from cosim.network.service import ServiceVoltages, service_voltages

SLOPE_RANGES = (1e-5, 0.1), (1e-5, 0.01)
"""Of the P droop and the Q droop."""
FREQUENCY_RANGE_PU = 0.005

_UNLIMITED_PU = 1e4
_VOLTAGE_SCALE = 0.1
_FEASIBLE_WITHIN = 1e-7
_NUDGE = 1e-4
_MOST_REFRESHES = 60
_SAME_OPTIMUM_PU = 1e-6
_LEAST_REACH = 1e-3
"""Of an unknown: 1 kW, 1 kvar or 1e-4 pu of voltage. One that is hemmed in closer stays put."""
_MOST_TRIALS = 3
_NOMINAL_WITHIN_PU = 1e-6
_WITHIN_LIMITS_PU = 1e-5
_UNEVEN_LOADS = (
    "The likely cause is that loads change their model at their vminpu or vmaxpu. Widen that range "
    "in a --case, or choose --vmin and --vmax within it."
)


@dataclass(frozen=True, eq=False)
class _Point:
    state: Complexes
    loss_kw: float
    loss_gradient: Floats
    load_kw: float
    load_gradient: Floats
    margins: Floats
    """Each is at least zero where its limit holds."""
    margin_gradients: Floats


class _Loads:
    """What the load elements draw, apart from any other generation or storage."""

    def __init__(self, network: Network) -> None:
        is_load = np.array([each.kind == "load" for each in network.injectors])
        ports, self._nodes = np.flatnonzero(is_load[network.port_injector]), len(network.nodes)
        self._across = across(network.ports, self._nodes)[ports]
        self._currents = self._nodes + ports

    def kw(self, voltages_of: Complexes, currents_of: Complexes) -> Floats:
        """The voltages of one state with the currents of another. Either may be several columns."""
        voltages = self._across @ voltages_of[: self._nodes]
        kw: Floats = -BASE_KVA * (voltages.T @ currents_of[self._currents].conj()).real
        return kw


def load_kw(network: Network, state: Complexes) -> float:
    return float(_Loads(network).kw(state, state))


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
        self._loads = _Loads(flow.network)
        self._count = len(flow.generators.droop.buses)
        self._at = lru_cache(maxsize=2)(self._evaluate)
        self._scales = np.where(np.arange(1, 2 * self._count) == self._count, _VOLTAGE_SCALE, 1)

    def guess(self) -> Floats:
        p, q, v, _ = self._flow.generators.outputs(self._start)
        unknowns: Floats = np.concatenate([p[1:], v[:1], q[1:]]) / self._scales
        return unknowns

    def at(self, unknowns: Floats) -> _Point:
        return self._at(tuple(unknowns))

    def optimum(self, wanted_kw: float, reach: Floats) -> Floats | None:
        """The best unknowns within `reach` of the guess, or None if none meet the limits."""
        guess = self.guess()
        size = max(self.at(guess).loss_kw, 1e-3)

        # One more unknown comes last: the load that is not served, in units of `size`.
        def margins(x: Floats) -> Floats:
            point = self.at(x[:-1])
            return np.append(point.margins, (point.load_kw + size * x[-1] - wanted_kw) / BASE_KVA)

        def margin_gradients(x: Floats) -> Floats:
            point = self.at(x[:-1])
            of_load = np.append(point.load_gradient, size) / BASE_KVA
            return np.vstack([np.pad(point.margin_gradients, ((0, 0), (0, 1))), of_load])

        result = minimize(
            lambda x: self.at(x[:-1]).loss_kw / size + x[-1],
            np.append(guess, max(wanted_kw - self.at(guess).load_kw, 0) / size),
            jac=lambda x: np.append(self.at(x[:-1]).loss_gradient / size, 1),
            method="SLSQP",
            bounds=Bounds(np.append(guess - reach, 0), np.append(guess + reach, np.inf)),
            constraints={"type": "ineq", "fun": margins, "jac": margin_gradients},
            options={"ftol": 1e-9, "maxiter": 200},
        )
        best: Floats = result.x[:-1]
        return best if self.at(best).margins.min() >= -_FEASIBLE_WITHIN else None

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
            raise StudyError(
                "The search for droop settings failed, because the power flow did not converge "
                "for one of the dispatches that it tried. Start from other settings, or give the "
                "generators limits."
            )
        state, factorization = solved.state, problem.factorize(solved.state)
        nudges = np.eye(factorization.row_count, 2 * count)[:, 1:] * self._scales
        changes = factorization.solve(nudges)[1]

        network = self._flow.network
        of_state = as_state(changes)
        voltages, of_voltages = (x[: len(network.nodes)] for x in (state, of_state))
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
            float(self._loads.kw(state, state)),
            self._loads.kw(of_state, state) + self._loads.kw(state, of_state),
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


def least_loss(
    solver: IslandSolver, given: Complexes, limits_pu: tuple[float, float]
) -> tuple[IslandSolver, Complexes]:
    """Returns a solver with the best settings, and its state. `given` is the state before.

    The settings are accepted only if a fresh power flow with them meets the frequency and limits.
    """
    flow, circuit = solver.flow, solver.circuit
    service, (low, high) = service_voltages(circuit.network), limits_pu
    state = _search(solver, service, load_kw(flow.network, given), limits_pu)
    # Near a jump in a load's model there are two power flows. Each trial fits the one last found.
    for _ in range(_MOST_TRIALS):
        droop = settings_for(flow, state, limits_pu)
        best = IslandSolver(circuit, Islanding(droop, solver.islanding.island))
        state = best.solve()
        frequency, judged = state[-1].real, np.abs(service.matrix @ state[: len(circuit.voltages)])
        beyond = max(low - judged.min(), judged.max() - high)
        if abs(frequency - 1) <= _NOMINAL_WITHIN_PU and beyond <= _WITHIN_LIMITS_PU:
            return best, state
    raise ConvergenceError(
        f"The settings found give {frequency * droop.nominal_hz:.4f} Hz and {judged.min():.5f}–"
        f"{judged.max():.5f} pu, but they should give {droop.nominal_hz:g} Hz and "
        f"{low:g}–{high:g} pu. {_UNEVEN_LOADS}"
    )


def _search(
    solver: IslandSolver, service: ServiceVoltages, wanted_kw: float, limits_pu: tuple[float, float]
) -> Complexes:
    """Loads are linear in their voltages within one search, and read afresh for the next.

    A load's model bends at its vminpu and vmaxpu, and the slopes on each side of a bend may point
    to the other side. So an unknown that turns back may from then on move only half as far.
    """
    unlimited = np.full(2 * len(solver.islanding.droop.buses) - 1, np.inf)
    reach, last_step = unlimited, np.zeros(len(unlimited))
    for _ in range(_MOST_REFRESHES):
        state, demand = _linear_loads(solver)
        dispatch = Dispatch(solver.flow, demand, state, service, limits_pu)
        best = dispatch.optimum(wanted_kw, reach)
        if best is None and np.isfinite(reach).any():  # the limits come before the reach
            best = dispatch.optimum(wanted_kw, reach := unlimited)
        if best is None:
            low, high = limits_pu
            raise StudyError(
                f"No droop settings were found that keep the generators within their limits and "
                f"every bus within {low:g}–{high:g} pu. Widen --vmin and --vmax, or shed load."
            )
        state, step = dispatch.at(best).state, best - dispatch.guess()
        if (moved := solver.move_to(state)) < _SAME_OPTIMUM_PU:
            return state
        has_turned = (step * last_step < 0) & (np.abs(step) > np.abs(last_step) / 2)
        has_turned &= np.abs(step) > _LEAST_REACH
        reach = np.where(has_turned, np.abs(step) / 2, reach)
        reach, last_step = np.where(reach < _LEAST_REACH, 0, reach), step
    raise ConvergenceError(
        f"The search for droop settings did not converge. After {_MOST_REFRESHES} rounds it still "
        f"moves the voltages by {moved:.1e} pu. {_UNEVEN_LOADS}"
    )


def _linear_loads(solver: IslandSolver) -> tuple[Complexes, Constraints]:
    """The engine's state, and its loads' slopes from the side on which none of them jumps."""
    above, below, state = (solver.held(scale) for scale in (1 + _NUDGE, 1 - _NUDGE, 1))
    sides = (solver.flow.demand(state, nudged) for nudged in (above, below))
    return state, min(sides, key=lambda demand: abs(demand.weights).sum())
