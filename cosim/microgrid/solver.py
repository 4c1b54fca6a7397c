"""Solve an island: our droop equations, with the engine's loads."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cosim.arrays import Complexes
from cosim.engines.opendss.circuit import Circuit
from cosim.engines.opendss.script import Script
from cosim.engines.opendss.stepping import Stepper
from cosim.errors import ConvergenceError, StudyError, with_flags
from cosim.estimation.iteration import has_settled
from cosim.metering.places import Places
from cosim.microgrid.droop import Droop
from cosim.microgrid.flow import DroopFlow
from cosim.microgrid.generators import OverloadError
from cosim.microgrid.network import as_island, with_frequency
from cosim.microgrid.plausibility import (
    ImplausibleError,
    collapses_voltage,
    require_plausible,
    steep_q_droop,
)
from cosim.network.equipment import Feeds
from cosim.network.model import Island, Network

_MAX_ROUNDS = 60
_SETTLED_PU = 1e-10
_ROUNDING_PU = 1e-8


@dataclass(frozen=True, eq=False)
class Islanding:
    droop: Droop
    island: Island


class IslandSolver:
    """States have the frequency as their last entry."""

    def __init__(self, circuit: Circuit, islanding: Islanding) -> None:
        self.circuit, self.islanding = circuit, islanding
        self.use(circuit.network)
        self._emfs: Complexes = np.array([source.emf[0] for source in circuit.network.sources])

    def use(self, network: Network) -> None:
        """The circuit's network, as its devices now stand."""
        self.places = Places(as_island(network, self.islanding.island))
        self.flow = DroopFlow(self.places, self.islanding.droop)

    def held(self, scale: float = 1.0, frequency_pu: float = 1.0) -> Complexes:
        """The engine's state at the latest EMFs, or at a multiple of them."""
        state = self.circuit.solve_with_emfs(scale * self._emfs)
        if state is None:
            raise self._no_solution()
        return with_frequency(state, frequency_pu)

    def move_to(self, state: Complexes) -> float:
        """Take the EMFs of this state, and return how far they moved."""
        emfs = self.flow.emfs(state)
        moved, self._emfs = float(np.abs(emfs - self._emfs).max()), emfs
        return moved

    def solve(self) -> Complexes:
        """Take turns with the engine, which knows what each load draws at our voltages."""
        start = self._emfs
        try:
            state = self._settled()
            require_plausible(self.islanding.droop, self.flow.generators.outputs(state))
        except StudyError:
            self._emfs = start  # the next hour must not begin where this one went astray
            raise
        return state

    def _settled(self) -> Complexes:
        state, moved = self.held(), np.inf
        needed = self.flow.generators.outputs(state).q
        for _ in range(_MAX_ROUNDS):
            try:
                found = self.flow.solve(state, self.flow.demand(state))
            except OverloadError:
                if not collapses_voltage(self.islanding.droop, needed):
                    raise
                break  # the overload is only the loss at a collapsed voltage
            if not found.converged:
                break
            before, moved = moved, self.move_to(found.state)
            try:
                state = self.held(frequency_pu=found.state[-1].real)
            except ConvergenceError:
                break
            if has_settled(moved, before, _SETTLED_PU, _ROUNDING_PU):
                return state
        raise self._no_solution(steep_q_droop(self.islanding.droop, needed))

    def _no_solution(self, cause: str = "") -> ConvergenceError:
        cause = cause or "The load may be too large. Try a smaller q_droop_pu or a higher v0_pu."
        return ConvergenceError(
            f"{self.circuit.script.name}: the island's power flow did not converge. {cause}"
        )


class IslandStepper(Stepper):
    """A step with no plausible steady state fails. The frequency follows the port currents."""

    _solves_again = True

    def __init__(
        self,
        script: Script,
        feeds: Feeds,
        tolerance: float,
        islanding: Islanding,
        rows_an_hour: int = 1,
    ) -> None:
        super().__init__(script, feeds, tolerance, rows_an_hour)
        self._solver = IslandSolver(self.circuit, islanding)
        self._frequency_pu, self._solved_for = 1.0, self._settings

    def _power_flow(self, method: Callable[[], None]) -> str | None:
        if self.overrides.is_used:  # a controller may have moved a device
            super()._power_flow(method)
            self._read_settings()
        if self._settings != self._solved_for:
            self._solved_for = self._settings
            self._solver.use(self.circuit.switched.at(self._settings))
        try:
            self._frequency_pu = self._solver.solve()[-1].real
        except (OverloadError, ImplausibleError, ConvergenceError) as error:
            return with_flags(error)
        return None

    def _retry(self, failure: str | None) -> str | None:
        return failure

    def _port_currents(self) -> Complexes:
        return with_frequency(super()._port_currents(), self._frequency_pu)
