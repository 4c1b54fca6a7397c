"""What a reading at a named place measures.

The state is the node voltages followed by the port currents. Every reading is a function of
phasors that are linear in the state and in the currents of the branch rows.
"""

import re
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from cosim.errors import nearest, some
from cosim.network.model import BASE_KVA, GROUND, Network

VOLTAGE_KINDS = ("v", "v_angle")
POWER_KINDS = ("p", "q")
CURRENT_KINDS = ("i", "i_angle", "i_re", "i_im")
ANGLE_KINDS = ("v_angle", "i_angle")
PHASOR_KINDS = (*ANGLE_KINDS, "i_re", "i_im")
KINDS = VOLTAGE_KINDS + POWER_KINDS + CURRENT_KINDS

Phasor: TypeAlias = list[tuple[int, float]]
"""A signed sum of entries of the state, extended by the branch rows' currents."""


class Channel(NamedTuple):
    """One quantity at one place. The terminal is 0 at a bus; an empty phase is the total."""

    kind: str
    location: str
    terminal: int
    phase: str


class Conductor(NamedTuple):
    voltage: Phasor
    current: Phasor


class Places:
    """Finds buses, elements and phases by name. A ValueError says what is wrong with a name."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.state_size = network.state_size
        self._injectors = {each.name: index for index, each in enumerate(network.injectors)}
        self._conductors: dict[tuple[str, int], dict[int, Conductor]] = {}
        self._bus_ports: dict[str, list[int]] = {bus: [] for bus in network.nodes.buses}
        self._first_port = np.searchsorted(network.port_injector, range(len(self._injectors) + 1))
        for port, injector in enumerate(network.port_injector):
            if network.ports[port, 0] != GROUND:
                self._bus_ports[network.injectors[injector].bus].append(port)

    def is_bus(self, name: str) -> bool:
        return name in self.network.nodes.at

    def bus(self, name: str) -> str:
        if not self.is_bus(name):
            bus, _, phase = name.partition(".")
            hint = nearest(name, self.network.nodes.buses)
            if self.is_bus(bus) and phase[:1].isdigit():
                hint = f" Write '{bus}', and give the phase in its own column."
            raise ValueError(f"the feeder has no energised bus '{name}'.{hint}")
        return name

    def element(self, name: str) -> str:
        """The full name of an element, whose class may be left out if no other shares its name."""
        found = self._elements.get(name, [])
        if len(found) > 1:
            raise ValueError(f"'{name}' could be {some(found)}.")
        if not found:
            hint = nearest(name, self._elements)
            raise ValueError(f"the feeder has no energised element '{name}'.{hint}")
        return found[0]

    def bus_or_element(self, name: str) -> str:
        if self.is_bus(name) or name in self._elements:
            return name if self.is_bus(name) else self.element(name)
        hint = nearest(name, [*self.network.nodes.buses, *self._elements])
        raise ValueError(f"the feeder has no energised bus or element '{name}'.{hint}")

    def bus_of(self, location: str, terminal: int) -> str:
        if not terminal:
            return location
        if location in self._injectors:
            buses: tuple[str, ...] = (self.network.injectors[self._injectors[location]].bus,)
        else:
            buses = self.network.branches.items[self.network.branches.index[location]].buses
        if not 1 <= terminal <= len(buses):
            raise ValueError(f"{location} has no terminal {terminal}; its last is {len(buses)}.")
        return buses[terminal - 1]

    def branch_ends(self, bus: str) -> list[tuple[str, int]]:
        """The lines and transformers at a bus, each with its terminal there."""
        return self._branch_ends.get(bus, [])

    def ports_at(self, location: str, terminal: int) -> list[int]:
        """The ports at a bus or of an injector. A branch has none."""
        if not terminal:
            return self._bus_ports[location]
        index = self._injectors.get(location)
        return [] if index is None else list(range(*self._first_port[index : index + 2]))

    def port_phase(self, port: int) -> str:
        """'1' for a port from node 1 to ground; '12' for one from node 1 to node 2."""
        if self.network.is_balanced:
            return ""
        nodes = self.network.ports[port]
        return _join(self.network.nodes.phase[nodes[nodes != GROUND]].tolist())

    def conductors(self, location: str, terminal: int) -> dict[int, Conductor]:
        """By phase. Current is injected into a bus, and flows into an element."""
        if (location, terminal) not in self._conductors:
            self._conductors[location, terminal] = self._find_conductors(location, terminal)
        return self._conductors[location, terminal]

    def _find_conductors(self, location: str, terminal: int) -> dict[int, Conductor]:
        nodes, branches = self.network.nodes, self.network.branches
        bus = self.bus_of(location, terminal)
        currents: dict[int, Phasor] = {} if terminal else {n: [] for n in nodes.at[bus].values()}
        if terminal and location in branches.index:
            for row in branches.rows(location)[terminal - 1].tolist():
                node = int(branches.row_node[row])
                currents.setdefault(node, []).append((self.state_size + row, 1.0))
        sign = -1.0 if terminal else 1.0
        for port in self.ports_at(location, terminal):
            for node, direction in zip(self.network.ports[port].tolist(), (1, -1), strict=True):
                currents.setdefault(node, []).append((len(nodes) + port, sign * direction))
        return {
            int(nodes.phase[node]): Conductor([(node, 1.0)], current)
            for node, current in sorted(currents.items())
            if node != GROUND
        }

    def terms(self, channel: Channel) -> list[Conductor]:
        """The conductors that a channel adds up. Only a total has more than one."""
        kind, location, terminal, phase = channel
        if kind == "f":
            return [Conductor([(self.state_size - 1, 1.0)], [])]
        conductors = self.conductors(location, terminal)
        if phase and self.network.is_balanced:
            raise ValueError("with --balanced a reading covers all phases; leave the phase empty.")
        if not phase:
            if kind not in POWER_KINDS and len(conductors) != 1:
                raise ValueError(f"a reading of {kind} needs a phase, one of {list(conductors)}.")
            return list(conductors.values())
        if phase.isdigit() and int(phase) in conductors:
            return [conductors[int(phase)]]
        pair = [int(part) for part in (phase.split("-") if "-" in phase else phase)]
        if len(set(pair)) != 2 or len(pair) != 2 or not set(pair) <= set(conductors):
            raise ValueError(f"{location} has no phase {phase} here, only {list(conductors)}.")
        voltage = [*conductors[pair[0]].voltage, (conductors[pair[1]].voltage[0][0], -1.0)]
        if kind in VOLTAGE_KINDS:
            return [Conductor(voltage, [])]
        for port in self.ports_at(location, terminal) if terminal else ():
            for sign, order in ((-1.0, pair), (1.0, pair[::-1])):
                if self.port_phase(port) == _join(order):
                    return [Conductor(voltage, [(len(self.network.nodes) + port, sign)])]
        raise ValueError(f"{location} has no winding across phases {phase} to read {kind} on.")

    def unit(self, channel: Channel) -> float:
        """One per unit, in the channel's own unit."""
        if channel.kind in ANGLE_KINDS:
            return float(np.degrees(1))
        if channel.kind == "f" and self.network.island:
            return self.network.island.nominal_hz
        if channel.kind in POWER_KINDS:
            return BASE_KVA
        nodes = self.network.nodes
        bus = self.bus_of(channel.location, channel.terminal)
        base_kv = float(nodes.base_kv[next(iter(nodes.at[bus].values()))])
        phases = 3 if self.network.is_balanced else 1
        return base_kv * phases**0.5 if channel.kind == "v" else BASE_KVA / (phases * base_kv)

    @cached_property
    def _branch_ends(self) -> dict[str, list[tuple[str, int]]]:
        found: dict[str, list[tuple[str, int]]] = {}
        for branch in self.network.branches.items:
            for terminal, bus in enumerate(() if branch.is_shunt else branch.buses, start=1):
                found.setdefault(bus, []).append((branch.name, terminal))
        return found

    @cached_property
    def _elements(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for name in (*self.network.branches.index, *self._injectors):
            for alias in (name, name.partition(".")[2]):
                found.setdefault(alias, []).append(name)
        return found


def parse_phase(written: str) -> str:
    """'a', 'AB', '1-2' and '1.0' as '1', '12', '12' and '1'."""
    if written in ("", "total"):
        return ""
    text = re.sub(r"^(\d+)[.,]0+$", r"\1", written).translate(str.maketrans("abcn", "1234"))
    if not re.fullmatch(r"\d+([-.]\d+)?", text):
        raise ValueError(f"'{written}' is not a phase. Write 1, 2, 3, or 12 for line to line.")
    return _join([int(part) for part in re.split(r"[-.]", text)])


def parse_terminal(number: float) -> int:
    if np.isnan(number):
        return 1
    if number < 1 or number % 1:
        raise ValueError(f"the terminal must be 1, 2 or a later winding, not {number:g}.")
    return int(number)


def _join(phases: list[int]) -> str:
    return ("-" if max(phases) > 9 else "").join(map(str, phases))
