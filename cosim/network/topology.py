"""What open lines leave without supply."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from cosim.arrays import Bools, Ints, Sparse
from cosim.network.model import GROUND, Network

_OPEN_BELOW_PU = 1e-8


def with_open_lines(network: Network, lines: Collection[str]) -> Network:
    """The same nodes and branches. Generators that are cut off trip, so their section is dead."""
    branches = network.branches
    rows, columns = branches.entry_rows
    is_open = np.isin(branches.row_branch[rows], [branches.index[name] for name in lines])
    network = replace(network, entries=np.where(is_open, 0, network.entries))
    part = connected_components(_links(network), directed=False)[1]
    is_dead = ~np.isin(part, part[_supplied(network)])
    of_rows = np.append(is_dead, False)[branches.row_node]
    entries = np.where(of_rows[rows] | of_rows[columns], 0, network.entries)
    opened, dead = sorted({*network.open_lines, *lines}), np.flatnonzero(is_dead).tolist()
    return replace(network, entries=entries, open_lines=tuple(opened), dead_nodes=tuple(dead))


def lines_in_loops(network: Network, lines: Collection[str]) -> list[str]:
    """Those of the lines that could open and cut nothing off."""
    dead = network.dead_nodes
    return [
        name
        for name in lines
        if not np.isin(network.branches.items[network.branches.index[name]].nodes, dead).any()
        and with_open_lines(network, [name]).dead_nodes == dead
    ]


class SupplyTree:
    """The shortest way from the source to each node. On a radial feeder it is the only one."""

    def __init__(self, network: Network) -> None:
        count, branches = len(network.nodes), network.branches
        in_series = np.array([not each.is_shunt for each in branches.items])
        is_closed = np.abs(network.y_rows).sum(axis=1) > _OPEN_BELOW_PU
        rows = np.flatnonzero(in_series[branches.row_branch] & is_closed)
        rows = rows[branches.row_node[rows] != GROUND]
        self._root = root = count + len(branches.items)
        supplied = _supplied(network)
        ends = (
            np.append(branches.row_node[rows], supplied),
            np.append(count + branches.row_branch[rows], np.full(len(supplied), root)),
        )
        graph = sparse.coo_array((np.ones(len(ends[0])), ends), shape=(root + 1,) * 2)
        order, parents = breadth_first_order(graph.tocsr(), root, directed=False)
        self._order, self._parents = order.tolist(), parents.tolist()
        self._names, self._count = list(branches.index), count

    def branches_above(self, node: int) -> list[str]:
        """From the node up to the source."""
        found = []
        while 0 <= (node := self._parents[node]) < self._root:
            if node >= self._count:
                found.append(self._names[node - self._count])
        return found

    def zones(self, nodes: Ints, size: int) -> Ints:
        """A label for each of these nodes. A zone is a subtree with at least `size` of them."""
        held = np.bincount(nodes, minlength=self._root + 1).tolist()
        heads = list(range(self._root + 1))
        for vertex in self._order[:0:-1]:
            if held[vertex] < size or vertex < self._count:  # a zone begins at a branch
                held[self._parents[vertex]] += held[vertex]
        for vertex in self._order[1:]:
            if held[vertex] < size or vertex < self._count:
                heads[vertex] = heads[self._parents[vertex]]
        return np.array(heads)[nodes]


def _supplied(network: Network) -> Ints:
    nodes: Ints = np.concatenate([source.ports.ravel() for source in network.sources])
    return np.extract(nodes != GROUND, nodes)


def _links(network: Network) -> Sparse:
    """Nodes that a branch joins; and the star point of an ungrounded load to its phases."""
    first, second = (network.branches.row_node[rows] for rows in network.branches.entry_rows)
    pairs = np.column_stack([first, second])[np.abs(network.entries) > _OPEN_BELOW_PU]
    is_loose: Bools = ~np.isin(network.ports, network.branches.row_node)
    pairs = np.vstack([pairs, network.ports[is_loose.any(axis=1)]])
    pairs = pairs[(pairs != GROUND).all(axis=1)]
    return sparse.coo_array((np.ones(len(pairs)), pairs.T), shape=(len(network.nodes),) * 2)
