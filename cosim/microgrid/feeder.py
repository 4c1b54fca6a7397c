"""A feeder that is cut off from the grid. It is simulated, metered and estimated like any other."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from cosim.arrays import Complexes
from cosim.bundled import FEEDERS
from cosim.errors import InputError, StudyError, some
from cosim.estimation.problem import Estimate
from cosim.feeder.feeder import Feeder
from cosim.metering.constraints import Constraints
from cosim.metering.noise import SIGMAS_IN_AN_ERROR
from cosim.metering.places import Places
from cosim.microgrid import droop as tables
from cosim.microgrid.generators import Generators
from cosim.microgrid.network import as_island, require_one_island, with_frequency
from cosim.microgrid.plausibility import require_plausible
from cosim.microgrid.scripts import islanded
from cosim.microgrid.solver import Islanding, IslandSolver, IslandStepper
from cosim.network.equipment import Feeds
from cosim.network.model import Island, Network
from cosim.options.types import TableSource
from cosim.tables.inputs import Inputs


class _PlausibleGenerators(Generators):
    """An estimate at an absurd frequency or voltage is an error."""

    def obeyed(self, solve: Callable[[Constraints], Estimate]) -> Estimate:
        estimate = super().obeyed(solve)
        if estimate.converged:
            require_plausible(self.droop, self.outputs(estimate.state))
        return estimate


class IslandedFeeder(Feeder):
    def __init__(
        self, inputs: Inputs, feeder: Feeder, droop: TableSource | None, error_pct: float = 0.0
    ) -> None:
        """`droop` is a table, or a bundled feeder's name. None is this feeder's own table.

        `error_pct` is how far an estimator lets the generators be off their laws.
        """
        if isinstance(droop, str) and droop.lower() in FEEDERS and not Path(droop).is_file():
            droop = FEEDERS[droop.lower()].folder / "droop.csv"
        source = feeder._location.default("droop.csv") if droop is None else droop
        if source is None:
            raise InputError(
                f"An island needs generators. Give --droop a table with the columns "
                f"{', '.join(tables.REQUIRED)}."
            )
        table = inputs.read(source, "droop", tables.REQUIRED, tables.OPTIONAL)
        grid = feeder._circuit
        nominal_hz, supply = grid.frequency_hz, grid.network.source
        found = tables.read_droop(table, Places(grid.network), nominal_hz)
        vars(self).update(feeder.__getstate__())
        self._script = islanded(grid, dict(zip(found.elements, found.buses, strict=True)))
        self._droop_error, network = error_pct / 100 / SIGMAS_IN_AN_ERROR, self._circuit.network
        require_one_island(network, found.buses)
        supplied = {each.name for each in network.injectors}
        elements = (each.name for each in grid.network.injectors if each.rated_kva is not None)
        if cut_off := [name for name in elements if name not in supplied]:
            inputs.note(
                f"These elements are left out of the island, because they are not connected to "
                f"any droop generator: {some(cut_off)}."
            )
        if self._circuit.devices:
            inputs.note(
                "In the island, taps and capacitor banks keep the settings that they have when "
                "the feeder is connected to the grid."
            )
        if supply.bus not in network.nodes.at:
            supply = network.source
        angle_rad = float(np.angle(supply.emf[0]))
        self.islanding = Islanding(found, Island(supply.bus, angle_rad, nominal_hz))

    def _stepper(self, feeds: Feeds, tolerance: float, rows_an_hour: int = 1) -> IslandStepper:
        return IslandStepper(self._script, feeds, tolerance, self.islanding, rows_an_hour)

    def _own_plan(self) -> Path | None:
        return self._location.default("island_meters.csv") or super()._own_plan()

    def _as_estimated(self, network: Network) -> Network:
        return as_island(network, self.islanding.island)

    def _rated_state(self) -> Complexes:
        with suppress(StudyError):  # any flow will do as a start, if the rated load is too much
            return IslandSolver(self._circuit, self.islanding).solve()
        return with_frequency(self._circuit.state, 1.0)

    def _droop_laws(self, places: Places) -> Generators:
        return _PlausibleGenerators(places, self.islanding.droop, self._droop_error)
