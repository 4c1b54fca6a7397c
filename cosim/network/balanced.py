"""The balanced equivalent of a network: the same type, with one node a bus.

Each node's voltage is taken as its bus's, turned to its phase. Currents then add up over the
phases, so that one per unit of power is the total.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from cosim.arrays import Bools, Complexes, Ints, Sparse
from cosim.network.behaviour import Phasor
from cosim.network.model import GROUND, Branches, Injector, Network, Nodes, across

_TURN = np.exp(2j * np.pi / 3)


class BalancedEquivalent:
    def __init__(self, network: Network, voltages: Complexes, is_neutral: Bools) -> None:
        """`voltages` are any power flow's; they tell which way each phase points."""
        nodes, branches = network.nodes, network.branches
        turns = _turns(nodes, voltages) * ~is_neutral
        phase_counts = np.bincount(nodes.bus, ~is_neutral)
        kept = np.flatnonzero(phase_counts)
        node_of_bus = np.where(phase_counts > 0, np.cumsum(phase_counts > 0) - 1, GROUND)
        new_node = np.append(np.where(is_neutral, GROUND, node_of_bus[nodes.bus]), GROUND)
        buses = tuple(nodes.buses[bus] for bus in kept)
        base_kv = nodes.base_kv[np.searchsorted(nodes.bus, kept)]
        new_nodes = Nodes(buses, np.arange(len(kept)), np.ones(len(kept), dtype=int), base_kv)
        new_branches = Branches(
            tuple(
                replace(
                    branch, nodes=new_node[branch.nodes].max(axis=1, keepdims=True), phase_count=1
                )
                for branch in branches.items
            )
        )
        share = turns.conj() / np.maximum(phase_counts[nodes.bus], 1)
        self._voltages = _gather(share, np.maximum(new_node[:-1], 0), len(kept))
        port_turns = across(network.ports, len(nodes)) @ turns
        self._node_turns, self._new_node = turns, new_node
        self._ports = _gather(port_turns.conj(), network.port_injector, len(network.injectors))

        row_turns = np.append(turns, 0)[branches.row_node]
        new_row = new_branches.first_row[branches.row_branch] + branches.row_terminal - 1
        self._rows = _gather(row_turns.conj(), new_row, len(new_branches.row_node))
        merged = np.bincount(new_row, np.abs(row_turns))[new_row]
        self._row_shares, self._new_row = row_turns / np.maximum(merged, 1), new_row
        rows, columns = branches.entry_rows
        width = np.diff(new_branches.first_row)[branches.row_branch[rows]]
        new_entry = new_branches.first_entry[branches.row_branch[rows]]
        new_entry += width * (branches.row_terminal[rows] - 1) + branches.row_terminal[columns] - 1
        weights = row_turns[rows].conj() * row_turns[columns]
        self._entries = _gather(weights, new_entry, int(new_branches.first_entry[-1]))

        injectors: list[Injector] = [
            replace(each, ports=np.array([[max(new_node[each.ports].max(), 0), GROUND]]))
            for each in network.injectors
        ]
        for index, source in enumerate(network.sources):
            phases = port_turns[network.port_injector == index]
            admittance = phases.conj() @ np.linalg.solve(source.impedance, phases)
            injectors[index] = replace(
                source,
                ports=injectors[index].ports,
                impedance=np.array([[1 / admittance]]),
                emf=np.array([phases.conj() @ source.emf / len(phases)]),
            )
        entries = self._entries @ network.entries
        self.network = Network(new_nodes, new_branches, entries, tuple(injectors), is_balanced=True)

    def of(self, network: Network) -> Network:
        """The equivalent at other taps."""
        return replace(self.network, entries=self._entries @ network.entries)

    def state(self, state: Complexes) -> Complexes:
        voltages, currents = np.split(state, [self._voltages.shape[1]])
        return np.append(self._voltages @ voltages, self._ports @ currents)

    def row_currents(self, currents: Complexes) -> Complexes:
        reduced: Complexes = self._rows @ currents
        return reduced

    def phasor(self, phasor: Phasor) -> Phasor:
        """A sum of the full network's voltages and currents, in those of the equivalent."""
        return Phasor(
            tuple(
                (max(int(self._new_node[n]), 0), k * self._node_turns[n]) for n, k in phasor.nodes
            ),
            tuple((int(self._new_row[r]), k * self._row_shares[r]) for r, k in phasor.rows),
        )


def _turns(nodes: Nodes, voltages: Complexes) -> Complexes:
    """Each node's direction against its bus's phase 1, to the nearest 60°."""
    first = np.searchsorted(nodes.bus, nodes.bus)
    sixths = np.round(np.angle(voltages * voltages[first].conj()) / (np.pi / 3))
    turns: Complexes = np.exp(1j * np.pi / 3 * sixths) / _TURN ** (nodes.phase[first] - 1)
    return turns


def _gather(weights: Complexes, targets: Ints, count: int) -> Sparse:
    """The matrix that adds each weighted entry of a vector into its target."""
    return sparse.csr_array((weights, (targets, np.arange(len(targets)))), (count, len(targets)))
