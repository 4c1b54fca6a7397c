"""What PMUs see, and which SCADA readings PHASE could then check (Zeba and others).

A PMU sees its own bus, and the far end of each branch there. A voltage reading is covered when its
node is seen; a flow when both ends are; an injection when its bus and all its neighbours are.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cosim.arrays import Bools, Floats, Ints, Sparse
from cosim.metering.places import VOLTAGE_KINDS, Channel, Places
from cosim.network.model import GROUND


@dataclass(frozen=True, eq=False)
class Coverage:
    sees: Sparse
    """Phase nodes by buses: 1 where a PMU at the bus sees the node."""
    needs: Sparse
    """Readings by phase nodes: 1 where the reading needs the node seen."""
    nodes: Ints
    degrees: Floats

    @classmethod
    def of(cls, places: Places, is_neutral: Bools, channels: Sequence[Channel]) -> "Coverage":
        network = places.network
        nodes, place = network.nodes, {bus: index for index, bus in enumerate(network.nodes.buses)}
        sights = list(enumerate(nodes.bus.tolist()))
        ends: dict[str, list[int]] = {}
        around: list[set[int]] = [{node} for node in range(len(nodes))]
        for index, branch in enumerate(network.branches.items):
            if branch.is_shunt or np.abs(network.primitive(index)).max() < 1e-6:  # or open
                continue
            ends[branch.name] = joined = branch.nodes[branch.nodes != GROUND].tolist()
            sights += [
                (node, place[bus]) for node in joined for bus in branch.buses if bus in place
            ]
            for node in joined:
                around[node].update(joined)

        needs = []
        for reading, channel in enumerate(channels):
            own = [node for term in places.terms(channel) for node, _ in term.voltage]
            if channel.kind not in VOLTAGE_KINDS:
                own = ends.get(channel.location) or [n for node in own for n in around[node]]
            needs += [(reading, node) for node in own]
        phases = np.flatnonzero(~is_neutral)
        sees = _incidence(sights, (len(nodes), len(place)))[phases]
        degrees = np.array([len(places.branch_ends(bus)) for bus in place], dtype=float)
        return cls(sees, _incidence(needs, (len(channels), len(nodes)))[:, phases], phases, degrees)

    def sightings(self, has_pmu: Bools) -> Floats:
        """How many PMUs see each node: for one set of buses, or for one a column."""
        counts: Floats = self.sees @ has_pmu.astype(float)
        return counts

    def covered(self, has_pmu: Bools) -> Bools:
        is_covered: Bools = self.needs @ (self.sightings(has_pmu) == 0).astype(float) == 0
        return is_covered


def _incidence(pairs: list[tuple[int, int]], shape: tuple[int, int]) -> Sparse:
    places = np.array(pairs, dtype=int).reshape(-1, 2).T
    return sparse.csr_array((np.ones(len(pairs)), places), shape=shape).sign()
