"""A feeder as meters and estimators see it: phase by phase, or balanced."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from cosim.arrays import Complexes
from cosim.errors import InputError
from cosim.feeder.feeder import Feeder
from cosim.metering.places import Places
from cosim.network.balanced import BalancedEquivalent
from cosim.network.equipment import Device
from cosim.network.linear_flow import state_with_currents
from cosim.network.model import Network
from cosim.network.service import ServiceVoltages, service_voltages

_NOTED_MISFIT_PU, _REFUSED_MISFIT_PU = 1e-4, 0.03


class MeteredNetwork:
    """It needs the feeder's engine only for settings other than those of the base solve."""

    def __init__(self, feeder: Feeder, balanced: bool) -> None:
        self.feeder, circuit = feeder, feeder._circuit
        self.devices, self.outline = circuit.devices, circuit.network.outline
        self._state_size, self._equivalent = len(circuit.state), None
        self._base = dict(zip(circuit.devices, circuit.settings.tolist(), strict=True))
        if balanced:
            is_neutral = service_voltages(circuit.network).is_neutral
            self._equivalent = BalancedEquivalent(circuit.network, circuit.voltages, is_neutral)
        self.network = feeder._as_estimated(
            self._on_the_grid(self._base) if balanced else circuit.network
        )
        self._latest = self._base, self.network
        self.places = Places(self.network)
        self.solved = self.state(feeder._rated_state())

    def device(self, branch: str, winding: int) -> Device:
        """A bank has the winding 0."""
        known = (each for each in self.devices if (each.branch, each.winding) == (branch, winding))
        return next(known, None) or self.feeder._circuit.tap(branch, winding)

    @cached_property
    def service(self) -> ServiceVoltages:
        return service_voltages(self.network)

    def network_with(self, settings: Mapping[Device, float]) -> Network:
        """Devices that are not given stay where the base solve left them."""
        wanted = self._base | dict(settings)
        if wanted == self._base:
            return self.network
        if wanted != self._latest[0]:
            self._latest = wanted, self.feeder._as_estimated(self._on_the_grid(wanted))
        return self._latest[1]

    def state(self, state: Complexes) -> Complexes:
        """From the circuit's state, which in an island has the frequency after it."""
        if not self._equivalent:
            return state
        size = self._state_size
        return np.append(self._equivalent.state(state[:size]), state[size:])

    def row_currents(self, currents: Complexes) -> Complexes:
        return self._equivalent.row_currents(currents) if self._equivalent else currents

    def remarks(self) -> list[str]:
        """How well a balanced equivalent fits, if not well. One that is far off is refused."""
        if not self._equivalent:
            return []
        count = len(self.network.nodes)
        network, solved = (
            self._equivalent.network,
            self._equivalent.state(self.feeder._circuit.state),
        )
        state = state_with_currents(replace(network, entries=self.network.entries), solved[count:])
        misfit = np.abs(state[:count] - solved[:count]).max()
        supply = abs(state[count] / solved[count] - 1) if abs(solved[count]) > 1e-6 else 0
        if not (misfit < _REFUSED_MISFIT_PU and supply < 0.1):
            raise InputError(
                f"{self.feeder._script.name} is too unbalanced for --balanced: its equivalent is "
                f"off by {misfit:.2g} pu and {supply:.0%} of the supply. Leave the option out."
            )
        remark = (
            f"The feeder is unbalanced; its balanced equivalent is off by up to {misfit:.2g} pu."
        )
        return [remark] if misfit > _NOTED_MISFIT_PU else []

    def _on_the_grid(self, settings: Mapping[Device, float]) -> Network:
        if not self._equivalent:
            return self.feeder._circuit.network_with(settings)
        # Single-phase regulators become parallel branches, which unequal taps would short.
        branches = self.feeder._circuit.network.branches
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
        return self._equivalent.of(self.feeder._circuit.network_with(even))
