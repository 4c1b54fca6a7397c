"""The voltages by which a bus is judged: its phases to ground, or line to line if ungrounded."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from cosim.arrays import Bools, Complexes, Floats, Ints, Sparse
from cosim.errors import InputError
from cosim.network.linear_flow import no_load_voltages
from cosim.network.model import GROUND, LEAK, Network, across

_NEUTRAL_BELOW_PU = 0.4
_WINDING_KINDS = ("transformer", "autotrans")


@dataclass(frozen=True, eq=False)
class ServiceVoltages:
    """A bus has up to three service voltages; one that holds only a neutral has none."""

    buses: tuple[str, ...]
    matrix: Sparse
    slots: Ints
    """Rows of `matrix`, slots by buses. A bus with fewer phases repeats its last."""
    is_neutral: Bools
    """For each node."""
    ungrounded: tuple[str, ...]

    def extremes(self, voltages: Complexes) -> tuple[Floats, Floats]:
        """Each bus's lowest and highest magnitude: hours by nodes in, hours by buses out."""
        low, high = self.by_bus(self.magnitudes(voltages))
        return low.T, high.T

    def magnitudes(self, voltages: Complexes) -> Floats:
        """Hours by nodes in, service voltages by hours out."""
        magnitudes: Floats = np.abs(self.matrix @ voltages.T)
        return magnitudes

    def by_bus(self, magnitudes: Floats) -> tuple[Floats, Floats]:
        """The lowest and the highest: buses by hours."""
        slots = magnitudes[self.slots]
        return slots.min(axis=0), slots.max(axis=0)


def service_voltages(network: Network) -> ServiceVoltages:
    nodes = network.nodes
    grounded = _grounded_buses(network)
    # OpenDSS numbers neutrals from 4, but only by custom. Voltage at no load is the better sign,
    # except without a ground, where even a phase may rest near zero, or with several sources.
    is_neutral = nodes.phase > 3
    if sum(injector.kind == "vsource" for injector in network.injectors) == 1:
        is_near_zero = np.abs(no_load_voltages(network)) < _NEUTRAL_BELOW_PU
        is_neutral = np.where(grounded[nodes.bus], is_near_zero, is_neutral)
    buses, ungrounded, pairs, scales, counts = [], [], [], [], []
    for bus, is_grounded in zip(nodes.buses, grounded, strict=True):
        phases = [node for node in nodes.at[bus].values() if not is_neutral[node]]
        line_to_line = not is_grounded and len(phases) > 1
        judged = list(combinations(phases, 2)) if line_to_line else [(n, GROUND) for n in phases]
        if judged:
            buses.append(bus)
            ungrounded += [bus] * line_to_line
            pairs += judged
            scales += [3**-0.5 if line_to_line else 1.0] * len(judged)
            counts.append(len(judged))
    if not buses:
        raise InputError(
            f"Every bus of the feeder is below {_NEUTRAL_BELOW_PU} pu even with no load. Check "
            f"that Set VoltageBases lists the source's voltage, in kV line to line."
        )
    last = np.cumsum(counts) - 1
    slots = np.minimum(last - counts + 1 + np.arange(max(counts))[:, None], last)
    matrix = sparse.diags_array(scales) @ across(np.array(pairs), len(nodes))
    return ServiceVoltages(tuple(buses), matrix.tocsr(), slots, is_neutral, tuple(ungrounded))


def _grounded_buses(network: Network) -> Bools:
    """Whether a bus is joined by metal to a source, a grounded winding or a grounding reactor."""
    nodes = network.nodes
    place = {bus: index for index, bus in enumerate(nodes.buses)}
    joined = [(0, 0)]
    earthed = [place[each.bus] for each in network.injectors if each.kind == "vsource"]
    for index, branch in enumerate(network.branches.items):
        if branch.name.startswith(LEAK):
            continue
        live = branch.nodes != GROUND
        ends = [place[bus] for bus, on in zip(branch.buses, live.any(axis=1), strict=True) if on]
        if branch.kind in _WINDING_KINDS:
            width = live.shape[1]
            blocks = network.primitive(index).reshape(len(live), width, len(live), width)
            for terminal, bus in enumerate(branch.buses):
                winding = blocks[terminal, :, terminal][np.ix_(live[terminal], live[terminal])]
                if winding.size and abs(winding.sum()) > 1e-3 * np.abs(winding).max():
                    earthed.append(place[bus])
        elif branch.kind != "capacitor" and (live[0] != live[-1]).any():
            earthed += ends
        elif len(ends) > 1 and np.abs(network.primitive(index)).max() > 1e-9:
            joined.append((ends[0], ends[1]))
    graph = sparse.coo_array((np.ones(len(joined)), np.transpose(joined)), shape=(len(place),) * 2)
    zone = connected_components(graph, directed=False)[1]
    return np.isin(zone, zone[earthed])
