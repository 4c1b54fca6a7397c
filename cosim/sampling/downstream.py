"""What lies behind a source or a branch, and on which of its phases each load draws."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from cosim.arrays import Complexes, Ints
from cosim.errors import InputError, some
from cosim.network.model import GROUND, Network

_OPEN_BELOW_PU = 1e-8
_LEAK_PU = 1e-7
_MAIN_PHASE = 0.6
"""Of its largest current at the head: a load is on each phase where it draws more than this."""


@dataclass(frozen=True, eq=False)
class Downstream:
    element: str
    nodes: Ints
    """The element's own, terminals by conductors."""
    terminal: int
    """The one that is metered, from 0: on a branch, that towards the source."""
    phases: dict[int, int]
    """The conductor of each phase there."""
    buses: frozenset[str]

    @property
    def is_source(self) -> bool:
        return self.element.startswith("vsource.")


def head_names(network: Network) -> dict[str, list[str]]:
    """The elements that may be metered, by full name and by short name."""
    names: dict[str, list[str]] = {}
    series = [branch.name for branch in network.branches.items if not branch.is_shunt]
    for name in (*(source.name for source in network.sources), *series):
        names[name] = [name]
        names.setdefault(name.partition(".")[2], []).append(name)
    return names | {"source": [network.source.name]}


def downstream_of(network: Network, element: str) -> Downstream:
    """Refuses an element that shares its loads with another path."""
    buses, sources = network.nodes.buses, {source.name: source for source in network.sources}
    part = dict(zip(buses, _parts_without(network, element).tolist(), strict=True))
    supplied = {part[each.bus]: name for name, each in sources.items() if name != element}
    if source := sources.get(element):
        nodes, terminal, beyond = source.ports.T, 0, {part[source.bus]}
        if rival := supplied.get(part[source.bus]):
            raise InputError(
                f"{element} shares its loads with {rival}, so no load is supplied through it "
                f"alone. Give the series to a line that is the only path to its loads."
            )
    else:
        branch = network.branches.items[network.branches.index[element]]
        ends = [part.get(bus, -1) for bus in branch.buses]
        nodes, beyond = branch.nodes, set(ends) - supplied.keys()
        fed = [terminal for terminal, end in enumerate(ends) if end in supplied]
        if len(fed) != 1:
            raise InputError(_in_a_loop(network, element))
        [terminal] = fed
    numbers = np.append(network.nodes.phase, 0)[nodes[terminal]].tolist()
    phases = {phase: conductor for conductor, phase in enumerate(numbers) if 1 <= phase <= 3}
    behind = frozenset(bus for bus in buses if part[bus] in beyond)
    return Downstream(element, nodes, terminal, phases, behind)


def phases_of_loads(
    network: Network, voltages: Complexes, head: Downstream, loads: Iterable[str]
) -> dict[str, tuple[int, ...]]:
    """By the currents that each draws at the head, so any winding between them is allowed for."""
    count, across = len(network.nodes), network.wiring.across
    y = network.y + _LEAK_PU * sparse.eye_array(count)
    if not head.is_source:
        rows = network.y_rows[network.branches.rows(head.element)[head.terminal]]
    for index, source in enumerate(network.sources):
        ports = across[np.flatnonzero(network.port_injector == index)]
        currents = sparse.csr_array(np.linalg.inv(source.impedance)) @ ports
        y = y + ports.T @ currents
        if source.name == head.element:
            rows = currents
    metered = rows[list(head.phases.values())].toarray().astype(complex)
    by_node = splu(sparse.csc_array(y, dtype=complex)).solve(metered.T, trans="T")
    # Every port of a load is taken to draw the same power.
    by_port = (across @ by_node) * np.exp(1j * np.angle(across @ voltages))[:, None]
    drawn = np.zeros((len(network.injectors), len(head.phases)), dtype=complex)
    np.add.at(drawn, network.port_injector, by_port)
    is_on = np.abs(drawn) >= _MAIN_PHASE * np.abs(drawn).max(axis=1, keepdims=True)
    place = {injector.name: index for index, injector in enumerate(network.injectors)}
    phases = np.array(list(head.phases))
    return {name: tuple(sorted(phases[is_on[place[name]]].tolist())) for name in loads}


def _parts_without(network: Network, element: str) -> Ints:
    """A label for each bus, the same for those that closed branches join."""
    branches = network.branches
    rows, columns = branches.entry_rows
    pairs = np.column_stack([branches.row_node[rows], branches.row_node[columns]])
    is_joined = (np.abs(network.entries) > _OPEN_BELOW_PU) & (pairs != GROUND).all(axis=1)
    is_joined &= branches.row_branch[rows] != branches.index.get(element, -1)
    ends = network.nodes.bus[pairs[is_joined]].T
    graph = sparse.coo_array((np.ones(ends.shape[1]), ends), shape=(len(network.nodes.buses),) * 2)
    labels: Ints = connected_components(graph, directed=False)[1]
    return labels


def _in_a_loop(network: Network, element: str) -> str:
    branches = network.branches
    ends = set(branches.items[branches.index[element]].buses)
    beside = [each.name for each in branches.items if set(each.buses) == ends]
    beside.remove(element)
    cause = f"is in parallel with {some(beside, 3)}" if beside else "is open, or is part of a loop"
    return (
        f"{element} {cause}, so no load is supplied through it alone. Give the series to the "
        f"source, or to a line that is the only path to its loads."
    )
