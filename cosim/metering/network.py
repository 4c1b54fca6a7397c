"""A feeder as meters and estimators see it: phase by phase, or balanced."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from cosim.arrays import Complexes
from cosim.engines.opendss.automation import automatic_devices, control_ranges
from cosim.errors import InputError
from cosim.feeder.feeder import Feeder
from cosim.metering.adjustables import Adjustable
from cosim.metering.places import Places
from cosim.network.balanced import BalancedEquivalent
from cosim.network.equipment import Device
from cosim.network.linear_flow import state_with_currents
from cosim.network.model import GROUND, Network
from cosim.network.service import ServiceVoltages, service_voltages
from cosim.network.topology import lines_in_loops, with_open_lines

_NOTED_MISFIT_PU, _REFUSED_MISFIT_PU = 1e-4, 0.03
_NAMED_AS_A_SWITCH = re.compile(r"line\.(sw|cb|brk|breaker|recl|fuse)")
_SMALL_TAP_STEP = 1e-5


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
        self._latest: tuple[dict[Device, float], Network] = {}, self.network
        self._bank_slopes: dict[Device, Complexes] = {}
        self._looped: dict[frozenset[tuple[Device, float]], list[Device]] = {}
        self.places = Places(self.network)
        self.solved = self.state(feeder._rated_state())

    def device(self, branch: str, winding: int) -> Device:
        """A bank or a line has the winding 0."""
        if branch.startswith("line."):
            return next((d for d in self.switches if d.branch == branch), Device("closed", branch))
        known = (each for each in self.devices if (each.branch, each.winding) == (branch, winding))
        return next(known, None) or self.feeder._circuit.tap(branch, winding)

    @cached_property
    def service(self) -> ServiceVoltages:
        return service_voltages(self.network)

    @cached_property
    def as_written(self) -> dict[Device, float]:
        """Every tap, bank and switch, as the files and their solve leave it."""
        lines = filter(_NAMED_AS_A_SWITCH.match, self.network.branches.index)
        resting = self.feeder._circuit.resting
        named = {Device("closed", name): 1.0 for name in lines}
        opened = {Device("closed", name): 0.0 for name in self.feeder._lines_held_open}
        return self._base | resting | {d: 1.0 for d in named if d not in resting} | opened

    @cached_property
    def switches(self) -> list[Device]:
        return [device for device in self.as_written if device.kind == "closed"]

    @cached_property
    def adjustables(self) -> list[Adjustable]:
        """The regulators and banks."""
        automatic, found = automatic_devices(self.feeder._circuit), []
        for bank in self.together(self.devices):
            relay = automatic.get(bank[0])
            if relay and self._equivalent:
                relay = relay.through(self._equivalent.phasor)
            found.append(Adjustable(bank, bank[0] in automatic, relay))
        return found

    @cached_property
    def control_ranges(self) -> dict[str, complex]:
        return control_ranges(self.feeder._circuit)

    def prepared(self) -> "MeteredNetwork":
        """With all that an estimator asks of the engine read now, and not in each worker."""
        _ = self.switches, self.adjustables, self.control_ranges
        return self

    def network_with(self, settings: Mapping[Device, float]) -> Network:
        """Devices that are not given stay as written."""
        held_open = {Device("closed", name): 0.0 for name in self.feeder._lines_held_open}
        moved = {
            device: setting
            for device, setting in (held_open | dict(settings)).items()
            if setting != (1 if device in held_open else self.as_written.get(device, 1))
        }
        if not moved:
            return self.network
        if moved != self._latest[0]:
            opened = {d for d, setting in moved.items() if d.kind == "closed" and not setting}
            others = {d: setting for d, setting in moved.items() if d not in opened}
            network = self.feeder._as_estimated(self._on_the_grid(self._base | others))
            if opened:
                network = with_open_lines(network, [device.branch for device in opened])
            self._latest = moved, network
        return self._latest[1]

    def can_close(self, line: Device) -> bool:
        """It cannot if the files leave one of its ends without supply."""
        branches = self.network.branches
        return bool((branches.items[branches.index[line.branch]].nodes != GROUND).any(axis=1).all())

    def switches_in_loops(self, settings: frozenset[tuple[Device, float]]) -> list[Device]:
        """The closed ones that could open and leave nothing dead."""
        if settings not in self._looped:
            closed = [line for line, state in settings if state == 1]
            names = lines_in_loops(self.network_with(dict(settings)), [d.branch for d in closed])
            self._looped[settings] = [self.device(name, 0) for name in sorted(names)]
        return self._looped[settings]

    def slope(self, device: Device, setting: float, network: Network) -> Complexes:
        """How its branch's matrix changes with its setting, on a network that has that setting."""
        index = network.branches.index[device.branch]
        primitive, nodes = network.primitive(index), network.branches.items[index].nodes
        if device.branch.startswith("transformer."):  # a tap divides its winding's rows and columns
            tapped = 1.0 * (np.indices(nodes.shape)[0].ravel() == device.winding - 1)
            slope: Complexes = -primitive * np.add.outer(tapped, tapped) / setting
            return slope
        if device in self._bank_slopes:
            slope = self._bank_slopes[device]
        else:
            around = setting - _SMALL_TAP_STEP, setting + _SMALL_TAP_STEP
            low, high = around if device.kind == "tap" else (0, device.high)
            below, above = (
                self._on_the_grid(self._base | {device: each}).primitive(index)
                for each in (low, high)
            )
            slope = (above - below) / (high - low)
        if device.kind == "steps":
            self._bank_slopes[device] = slope
        is_live = ~np.isin(nodes.ravel(), network.dead_nodes)
        return slope * np.outer(is_live, is_live)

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
        even = {
            device: float(np.mean([settings[each] for each in bank]))
            for bank in self.together(list(settings))
            for device in bank
        }
        return self._equivalent.of(self.feeder._circuit.network_with(even))

    def together(self, devices: Sequence[Device]) -> list[list[Device]]:
        """Balanced, single-phase regulators are parallel branches that unequal taps would short."""
        branches = self.feeder._circuit.network.branches
        banks: dict[object, list[Device]] = {}
        for device in devices:
            buses = branches.items[branches.index[device.branch]].buses
            is_joined = self._equivalent and device.kind == "tap"
            banks.setdefault((buses, device.winding) if is_joined else device, []).append(device)
        return list(banks.values())
