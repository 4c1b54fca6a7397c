"""The one network model. A node is one conductor of one bus.

Admittances are the engine's own primitive matrices, so no element is modelled a second time.
Per unit means: of each node's base voltage to ground, and of `BASE_KVA` on each conductor.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any
from zlib import crc32

import numpy as np
from scipy import sparse

from cosim.arrays import Bools, Complexes, Floats, Ints, Sparse
from cosim.network.ordering import bus_ranks
from cosim.triplets import Pattern

BASE_KVA = 1000.0
GROUND = -1
"""The node index of a conductor that is grounded, or that ends on a dead node."""
LEAK = "reactor.cosim_leak_"
"""How the names begin of the resistors that hold floating conductors still. They earth no bus."""
_PORTS_A_RANK = 12


@dataclass(frozen=True, eq=False)
class Nodes:
    """The energised nodes, bus by bus."""

    buses: tuple[str, ...]
    bus: Ints
    """Each node's place in `buses`."""
    phase: Ints
    """The OpenDSS node number."""
    base_kv: Floats

    def __len__(self) -> int:
        return len(self.bus)

    @cached_property
    def bus_names(self) -> list[str]:
        return [self.buses[bus] for bus in self.bus]

    @cached_property
    def names(self) -> list[str]:
        return [f"{bus}.{phase}" for bus, phase in zip(self.bus_names, self.phase, strict=True)]

    @cached_property
    def at(self) -> dict[str, dict[int, int]]:
        """`at[bus][phase]` is the node's index."""
        found: dict[str, dict[int, int]] = {bus: {} for bus in self.buses}
        for node, (bus, phase) in enumerate(zip(self.bus_names, self.phase.tolist(), strict=True)):
            found[bus][phase] = node
        return found


@dataclass(frozen=True, eq=False)
class Branch:
    """A line, transformer, capacitor or reactor."""

    name: str
    buses: tuple[str, ...]
    nodes: Ints
    """Node indices, terminals by conductors."""
    base_kv: Floats
    """One for each terminal."""
    phase_count: int
    is_shunt: bool
    rated_amps: Floats
    """The normal rating at each terminal; zero at one that is not judged."""
    length_km: float
    """NaN for a line whose length has no unit."""

    @property
    def kind(self) -> str:
        return self.name.partition(".")[0]

    def per_unit(self, siemens: Complexes) -> Complexes:
        base_kv = np.repeat(self.base_kv, self.nodes.shape[1])
        return siemens * np.outer(base_kv, base_kv) * (1000 / BASE_KVA)


@dataclass(frozen=True, eq=False)
class Branches:
    """All branches, with one *row* for each conductor of each terminal."""

    items: tuple[Branch, ...]

    @cached_property
    def index(self) -> dict[str, int]:
        return {branch.name: index for index, branch in enumerate(self.items)}

    @cached_property
    def first_row(self) -> Ints:
        return np.cumsum([0] + [branch.nodes.size for branch in self.items])

    @cached_property
    def first_entry(self) -> Ints:
        return np.cumsum([0] + [branch.nodes.size**2 for branch in self.items])

    @cached_property
    def row_node(self) -> Ints:
        return np.concatenate([branch.nodes.ravel() for branch in self.items])

    @cached_property
    def row_branch(self) -> Ints:
        return np.repeat(np.arange(len(self.items)), np.diff(self.first_row))

    @cached_property
    def row_terminal(self) -> Ints:
        return np.concatenate([np.indices(b.nodes.shape)[0].ravel() + 1 for b in self.items])

    @cached_property
    def row_base_kv(self) -> Floats:
        return np.concatenate([np.repeat(b.base_kv, b.nodes.shape[1]) for b in self.items])

    @cached_property
    def entry_rows(self) -> tuple[Ints, Ints]:
        """For every entry of every primitive matrix: the row of its current, and of its voltage."""
        size = np.diff(self.first_row)[self.row_branch]
        rows = np.repeat(np.arange(len(size)), size)
        within = np.arange(len(rows)) - np.repeat(np.cumsum(size) - size, size)
        return rows, self.first_row[self.row_branch[rows]] + within

    def rows(self, name: str) -> Ints:
        """A branch's rows, terminals by conductors."""
        index = self.index[name]
        rows = np.arange(self.first_row[index], self.first_row[index + 1])
        return rows.reshape(self.items[index].nodes.shape)


@dataclass(frozen=True, eq=False)
class Injector:
    """A load, generator, PV system, battery or source.

    It injects current through *ports*, each between two nodes or a node and ground: three for a
    three-phase load, whether wye or delta.
    """

    name: str
    bus: str
    ports: Ints
    """Node indices, ports by two. Current enters the network at the first."""
    rated_kva: complex | None
    """The nominal injection, negative for a load. None where there is no such thing."""

    @property
    def kind(self) -> str:
        return self.name.partition(".")[0]


@dataclass(frozen=True, eq=False)
class Source(Injector):
    """An EMF behind an impedance."""

    impedance: Complexes
    emf: Complexes


@dataclass(frozen=True)
class Island:
    """Angles are measured from the bus where the grid was, at the angle that the grid had."""

    reference_bus: str
    reference_rad: float
    nominal_hz: float


@dataclass(frozen=True, eq=False)
class Wiring:
    """What a network has at every setting of its devices, and so works out only once."""

    nodes: Nodes
    branches: Branches
    injectors: tuple[Injector, ...]

    @property
    def source(self) -> Source:
        assert isinstance(self.injectors[0], Source)
        return self.injectors[0]

    @cached_property
    def ports(self) -> Ints:
        return np.concatenate([injector.ports for injector in self.injectors])

    @cached_property
    def port_injector(self) -> Ints:
        counts = [len(injector.ports) for injector in self.injectors]
        return np.repeat(np.arange(len(counts)), counts)

    @cached_property
    def is_load(self) -> Bools:
        """For each port."""
        return np.array([each.kind == "load" for each in self.injectors])[self.port_injector]

    @cached_property
    def across(self) -> Sparse:
        """From the node voltages to those of the ports."""
        return across(self.ports, len(self.nodes))

    @cached_property
    def ranks(self) -> Ints:
        """For each entry of a state, its bus's place in an order of elimination; else -1."""
        of_nodes, count = self.nodes.bus, len(self.nodes)
        of_ports = np.append(of_nodes, -1)[self.ports.max(axis=1)]
        pairs = np.column_stack([of_nodes[self.y.rows], of_nodes[self.y.columns]])
        ranks = np.append(bus_ranks(pairs, len(self.nodes.buses), of_ports[0]), -1)
        # The loads of a crowded bus go before it, a few at a time.
        order, within = np.argsort(of_ports, kind="stable"), np.zeros(count + len(of_ports), int)
        within[count + order] = np.arange(len(order)) - np.searchsorted(*[of_ports[order]] * 2)
        keys = ranks[np.append(of_nodes, of_ports)] * len(within) - within // _PORTS_A_RANK
        return np.where(
            np.append(of_nodes, of_ports) < 0, -1, np.unique(keys, return_inverse=True)[1]
        )

    @cached_property
    def y_rows(self) -> Pattern:
        return self._pattern(self.branches.entry_rows[0], len(self.branches.row_node))

    @cached_property
    def y(self) -> Pattern:
        return self._pattern(self.branches.row_node[self.branches.entry_rows[0]], len(self.nodes))

    def _pattern(self, rows: Ints, count: int) -> Pattern:
        nodes = self.branches.row_node[self.branches.entry_rows[1]]
        kept = np.flatnonzero((rows != GROUND) & (nodes != GROUND))
        return Pattern(rows[kept], nodes[kept], kept, np.ones(len(kept)), (count, len(self.nodes)))


_shared_wiring = lru_cache(maxsize=4)(Wiring)


@dataclass(frozen=True, eq=False)
class Network:
    """The network at one setting of its taps and capacitor steps."""

    nodes: Nodes
    branches: Branches
    entries: Complexes
    """The per-unit primitive matrices of the branches, flattened and joined."""
    injectors: tuple[Injector, ...]
    """The sources come first, and the feeder's own before the others."""
    is_balanced: bool = False
    """Whether each node stands for all the phases of its bus, and `BASE_KVA` for their total."""
    island: Island | None = None
    power_scale: int = 1
    """3 in a positive-sequence model, whose totals OpenDSS takes as thrice its conductors'."""
    open_lines: tuple[str, ...] = ()
    dead_nodes: tuple[int, ...] = ()
    """The lines that have been opened, and the nodes that they leave at 0 V with no branch."""

    @property
    def state_size(self) -> int:
        """A state is the node voltages, and then the port currents."""
        return len(self.nodes) + len(self.ports)

    @cached_property
    def is_dead(self) -> Bools:
        """For each entry of a state."""
        if not self.dead_nodes:
            return np.zeros(self.state_size, dtype=bool)
        ports = np.isin(self.ports, self.dead_nodes).any(axis=1)
        return np.append(np.isin(np.arange(len(self.nodes)), self.dead_nodes), ports)

    @cached_property
    def wiring(self) -> Wiring:
        return _shared_wiring(self.nodes, self.branches, self.injectors)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "wiring"}

    @property
    def sources(self) -> list[Source]:
        return [each for each in self.injectors if isinstance(each, Source)]

    @property
    def source(self) -> Source:
        return self.wiring.source

    @property
    def node_names(self) -> Sequence[str]:
        return self.nodes.buses if self.is_balanced else self.nodes.names

    @cached_property
    def outline(self) -> int:
        """A checksum of what is connected where. Networks that share it index alike."""
        parts = (self.nodes.names, list(self.branches.index), [i.name for i in self.injectors])
        return crc32(repr((parts, self.branches.row_node.tolist(), self.ports.tolist())).encode())

    def with_primitives(self, primitives: Mapping[str, Complexes]) -> "Network":
        """The same network, with new per-unit primitive matrices for some branches."""
        entries = self.entries.copy()
        for name, primitive in primitives.items():
            start = self.branches.first_entry[self.branches.index[name]]
            entries[start : start + primitive.size] = primitive.ravel()
        return replace(self, entries=entries)

    def primitive(self, index: int) -> Complexes:
        start, stop = self.branches.first_entry[index : index + 2]
        return self.entries[start:stop].reshape(self.branches.items[index].nodes.size, -1)

    @cached_property
    def y_rows(self) -> Sparse:
        """Node voltages to the current that flows into each branch row."""
        return self.wiring.y_rows.matrix(self.entries)

    @cached_property
    def y(self) -> Sparse:
        """The nodal admittance matrix of the branches alone: no loads and no sources."""
        return self.wiring.y.matrix(self.entries)

    @cached_property
    def usual_admittance(self) -> float:
        """The median of the nodes' own."""
        y = self.wiring.y
        own = np.abs(y.entries(self.entries)[y.rows == y.columns])
        return float(np.partition(own, len(own) // 2)[len(own) // 2])

    @property
    def ders(self) -> list[Injector]:
        return [i for i in self.injectors if i.kind in ("generator", "pvsystem", "storage")]

    @property
    def ports(self) -> Ints:
        """Every injector's ports, one after another."""
        return self.wiring.ports

    @property
    def port_injector(self) -> Ints:
        return self.wiring.port_injector


def selection(nodes: Ints, count: int) -> Sparse:
    """The matrix that picks `nodes` out of `count` voltages, giving zero for ground."""
    rows = np.flatnonzero(nodes != GROUND)
    return sparse.csr_array((np.ones(len(rows)), (rows, nodes[rows])), shape=(len(nodes), count))


def across(pairs: Ints, count: int) -> Sparse:
    """The matrix that gives the voltage across each pair of nodes."""
    return selection(pairs[:, 0], count) - selection(pairs[:, 1], count)
