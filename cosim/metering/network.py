"""A compiled feeder as an estimator sees it: phase by phase, or balanced."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from cosim.arrays import Complexes
from cosim.engines.opendss.circuit import Circuit
from cosim.errors import InputError, StudyError
from cosim.feeder.finding import Feeder, compile_one
from cosim.metering.places import Places
from cosim.microgrid.generators import Generators
from cosim.microgrid.islanding import Islanding, IslandSolver, cut_off
from cosim.microgrid.network import as_island, with_frequency
from cosim.network.balanced import BalancedEquivalent
from cosim.network.equipment import Device
from cosim.network.linear_flow import state_with_currents
from cosim.network.model import Network
from cosim.network.service import ServiceVoltages, service_voltages
from cosim.studies.run import PathLike, Run
from cosim.tables.table import TableSource

_NOTED_MISFIT_PU, _REFUSED_MISFIT_PU = 1e-4, 0.03


class MeteredNetwork:
    def __init__(
        self, circuit: Circuit, balanced: bool, islanding: Islanding | None = None
    ) -> None:
        self.circuit, self.islanding = circuit, islanding
        self._equivalent = None
        if balanced:
            is_neutral = service_voltages(circuit.network).is_neutral
            self._equivalent = BalancedEquivalent(circuit.network, circuit.voltages, is_neutral)
        self._base = dict(zip(circuit.devices, circuit.settings.tolist(), strict=True))
        self.network = self._build(self._base) if self._equivalent or islanding else circuit.network
        self._latest = self._base, self.network
        self.places = Places(self.network)
        self.generators = Generators(self.places, islanding.droop) if islanding else None
        solved = circuit.state
        if islanding:
            solved = with_frequency(solved, 1.0)
            with suppress(StudyError):  # any flow will do as a start, if the rated load is too much
                solved = IslandSolver(circuit, islanding).solve()
        self.solved = self.state(solved)

    @cached_property
    def service(self) -> ServiceVoltages:
        return service_voltages(self.network)

    def network_with(self, settings: Mapping[Device, float]) -> Network:
        """Devices that are not given stay where the base solve left them."""
        wanted = self._base | dict(settings)
        if wanted != self._latest[0]:
            self._latest = wanted, self._build(wanted)
        return self._latest[1]

    def state(self, state: Complexes) -> Complexes:
        """From the circuit's state, which in an island has the frequency after it."""
        if not self._equivalent:
            return state
        size = len(self.circuit.state)
        return np.append(self._equivalent.state(state[:size]), state[size:])

    def row_currents(self, currents: Complexes) -> Complexes:
        return self._equivalent.row_currents(currents) if self._equivalent else currents

    def remarks(self) -> list[str]:
        """How well a balanced equivalent fits, if not well. One that is far off is refused."""
        if not self._equivalent:
            return []
        count = len(self.network.nodes)
        network, solved = self._equivalent.network, self._equivalent.state(self.circuit.state)
        state = state_with_currents(replace(network, entries=self.network.entries), solved[count:])
        misfit = np.abs(state[:count] - solved[:count]).max()
        supply = abs(state[count] / solved[count] - 1) if abs(solved[count]) > 1e-6 else 0
        if not (misfit < _REFUSED_MISFIT_PU and supply < 0.1):
            raise InputError(
                f"{self.circuit.script.name} is too unbalanced for --balanced: its equivalent is "
                f"off by {misfit:.2g} pu and {supply:.0%} of the supply. Leave the option out."
            )
        remark = (
            f"The feeder is unbalanced; its balanced equivalent is off by up to {misfit:.2g} pu."
        )
        return [remark] if misfit > _NOTED_MISFIT_PU else []

    def _build(self, settings: Mapping[Device, float]) -> Network:
        network = self._on_the_grid(settings)
        return as_island(network, self.islanding.island) if self.islanding else network

    def _on_the_grid(self, settings: Mapping[Device, float]) -> Network:
        if not self._equivalent:
            return self.circuit.network_with(settings)
        # Single-phase regulators become parallel branches, which unequal taps would short.
        branches = self.circuit.network.branches
        banks: dict[object, list[Device]] = {}
        for device in settings:
            buses = branches.items[branches.index[device.branch]].buses
            banks.setdefault(
                (buses, device.winding) if device.kind == "tap" else device, []
            ).append(device)
        even = {
            device: float(np.mean([settings[each] for each in bank]))
            for bank in banks.values()
            for device in bank
        }
        return self._equivalent.of(self.circuit.network_with(even))


def open_view(
    run: Run,
    feeder: Feeder,
    case: PathLike | None,
    balanced: bool,
    droop: TableSource | None = None,
) -> tuple[str, MeteredNetwork]:
    """The case's name, and the feeder on the grid or, with `droop`, as an island."""
    name, circuit = compile_one(run, feeder, case)
    islanding = None
    if droop is not None:
        circuit, islanding = cut_off(run, feeder, circuit, droop)
    metered = MeteredNetwork(circuit, balanced, islanding)
    run.note(*metered.remarks())
    return name, metered
