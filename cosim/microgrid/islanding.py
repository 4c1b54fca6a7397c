"""Cut a feeder off from the grid, and solve it: our droop equations, with the engine's loads."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.bundled import FEEDERS
from cosim.engines.opendss.circuit import Circuit
from cosim.engines.opendss.stepping import Stepper
from cosim.errors import ConvergenceError, InputError
from cosim.estimation.wls import has_settled
from cosim.feeder.finding import Feeder
from cosim.metering.places import Places
from cosim.microgrid import droop as tables
from cosim.microgrid.droop import Droop
from cosim.microgrid.flow import DroopFlow
from cosim.microgrid.generators import OverloadError
from cosim.microgrid.network import as_island, with_frequency
from cosim.microgrid.scripts import hold, islanded
from cosim.network.equipment import Operation
from cosim.network.model import Island
from cosim.studies.run import Run
from cosim.tables.table import TableSource

_MAX_ROUNDS = 60
_SETTLED_PU = 1e-10
_ROUNDING_PU = 1e-8


@dataclass(frozen=True, eq=False)
class Islanding:
    droop: Droop
    island: Island


def cut_off(
    run: Run, feeder: Feeder, grid: Circuit, droop: TableSource | None
) -> tuple[Circuit, Islanding]:
    """`droop` is a table, or a bundled feeder's name. None is this feeder's own table."""
    if isinstance(droop, str) and droop.lower() in FEEDERS and not Path(droop).is_file():
        droop = FEEDERS[droop.lower()].folder / "droop.csv"
    source = feeder.default("droop.csv") if droop is None else droop
    if source is None:
        raise InputError(f"Give the generators with --droop: {','.join(tables.REQUIRED)}.")
    table = run.read(source, "droop", tables.REQUIRED, tables.OPTIONAL)
    nominal_hz, supply = grid.script.base_frequency_hz, grid.network.source
    found = tables.read_droop(table, Places(grid.network), nominal_hz)
    circuit = Circuit(islanded(grid, dict(zip(found.elements, found.buses, strict=True))))
    if circuit.devices:
        run.note("In the island, taps and banks stay where the grid-connected solve leaves them.")
    if supply.bus not in circuit.network.nodes.at:
        supply = circuit.network.source
    return circuit, Islanding(found, Island(supply.bus, float(np.angle(supply.emf[0])), nominal_hz))


class IslandSolver:
    """States have the frequency as their last entry."""

    def __init__(self, circuit: Circuit, islanding: Islanding) -> None:
        self.circuit = circuit
        self.places = Places(as_island(circuit.network, islanding.island))
        self.flow = DroopFlow(self.places, islanding.droop)
        self._emfs: Complexes = np.array([source.emf[0] for source in circuit.network.sources])

    def held(self, scale: float = 1.0, frequency_pu: float = 1.0) -> Complexes:
        """The engine's state at the latest EMFs, or at a multiple of them."""
        state = hold(self.circuit, scale * self._emfs)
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
        state, moved = self.held(), np.inf
        for _ in range(_MAX_ROUNDS):
            found = self.flow.solve(state, self.flow.demand(state))
            if not found.converged:
                break
            before, moved = moved, self.move_to(found.state)
            state = self.held(frequency_pu=found.state[-1].real)
            if has_settled(moved, before, _SETTLED_PU, _ROUNDING_PU):
                return state
        raise self._no_solution()

    def _no_solution(self) -> ConvergenceError:
        return ConvergenceError(
            f"{self.circuit.script.name}: the island's power flow did not converge. It may be "
            f"unable to carry its load; try flatter Q droops or a higher v0_pu."
        )


def step_island(
    stepper: Stepper, islanding: Islanding, values: Complexes
) -> tuple[Operation, Floats]:
    """As `Stepper.advance`, and a column of frequencies. An hour that cannot be carried fails."""
    solver, circuit = IslandSolver(stepper.circuit, islanding), stepper.circuit
    states = np.full((len(values), len(circuit.state) + 1), np.nan, dtype=complex)
    failures = {}
    for hour in range(len(values)):
        last = stepper.advance(values[hour : hour + 1]).on_the_hour()
        try:
            states[hour] = solver.solve()
        except (OverloadError, ConvergenceError) as error:
            failures[hour] = str(error)
    voltages, currents = np.split(states[:, :-1], [len(circuit.voltages)], axis=1)
    operation = replace(
        last,
        voltages=voltages,
        settings=np.tile(circuit.settings, (len(states), 1)),
        source_kva=0 * states[:, -1],
        port_currents=currents,
        failures=failures,
    )
    return operation, states[:, -1:].real
