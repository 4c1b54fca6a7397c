"""The droop power flow: a state estimate with exact constraints and no readings."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from cosim.arrays import Complexes
from cosim.estimation.problem import Estimate, Problem
from cosim.estimation.wls import wls
from cosim.metering.constraints import Constraints
from cosim.metering.model import MeasurementModel
from cosim.metering.places import Channel, Places
from cosim.metering.pseudo import PseudoReadings
from cosim.microgrid.droop import Droop
from cosim.microgrid.generators import Generators


class DroopFlow:
    """No load model is written twice: each port's power is taken from the engine's own solution."""

    def __init__(self, places: Places, droop: Droop) -> None:
        self.network = places.network
        self.generators = Generators(places, droop)
        powers = PseudoReadings(places, ()).channels
        voltages = [Channel("v", places.bus_of(c.location, 1), 0, c.phase) for c in powers]
        self._ports = MeasurementModel.of(places, (*powers, *voltages))
        self._no_readings = MeasurementModel.of(places, ())

    def demand(self, solved: Complexes, nudged: Complexes | None = None) -> Constraints:
        """Each port's P and Q in a solved state; given a second, with their slopes by voltage."""
        powers, voltages = np.split(self._ports.values(solved), 2)
        slopes = np.zeros(len(powers))
        if nudged is not None:
            other_powers, other_voltages = np.split(self._ports.values(nudged), 2)
            slopes = (other_powers - powers) / (other_voltages - voltages)
        weights = sparse.hstack([sparse.eye_array(len(powers)), sparse.diags_array(-slopes)])
        return Constraints(self._ports, weights.tocsr(), powers - slopes * voltages)

    def problem(self, start: Complexes, *constraints: Constraints) -> Problem:
        nothing = np.empty(0)
        return Problem(
            self._no_readings, nothing, nothing, nothing > 0, start, constraints=constraints
        )

    def solve(self, start: Complexes, demand: Constraints) -> Estimate:
        problem = self.problem(start)
        return self.generators.obeyed(
            lambda constraints: wls(replace(problem, constraints=(constraints, demand)))
        )

    def emfs(self, state: Complexes) -> Complexes:
        """Phase 1 of each generator's EMF."""
        found, first = [], len(self.network.nodes)
        for source in self.network.sources:
            currents = state[first : first + len(source.ports)]
            found.append(state[source.ports[0, 0]] + source.impedance[0] @ currents)
            first += len(source.ports)
        return np.array(found)
