"""What goes with the section behind an open line."""

from collections.abc import Collection
from contextlib import suppress

import numpy as np
from scipy.sparse.csgraph import connected_components

from cosim.engines.opendss.targets import Power, Target, Targets
from cosim.errors import InputError, require, some
from cosim.metering.network import MeteredNetwork
from cosim.network.model import Network

_OPEN_BELOW_PU = 1e-7


def tripped_by(lines: Collection[str], metered: MeteredNetwork) -> list[Power]:
    """Generation trips when it loses the grid. OpenDSS would run it on, and find no solution."""
    if not lines:
        return []
    circuit, island = metered.feeder._circuit, metered.network.island
    network, targets, tripped = circuit.network, Targets(circuit), list[Target]()
    if island:  # it has one frequency and one reference of angles, so it must stay in one piece
        cut = _cut_off(network, lines, [*network.nodes.at[island.reference_bus].values()])
        require(
            not cut,
            f"With --droop, a --fault cannot split the island, but opening {some(lines)} "
            f"separates bus {island.reference_bus} from {some(cut)}.",
        )
    cut = _cut_off(network, lines, [node for each in network.sources for node in each.ports[:, 0]])
    for name in (each.name for each in network.ders if each.name in cut):
        for quantity in ("kw", "kvar"):
            with suppress(InputError):  # its OpenDSS model may not let that be set
                tripped += targets.find(name, None, {quantity: 0})
    return [each for each in tripped if isinstance(each, Power)]


def _cut_off(network: Network, lines: Collection[str], supplied: list[int]) -> list[str]:
    """The loads, generators and sources that no longer reach any of these nodes."""
    opened = network.with_primitives(
        {name: 0 * network.primitive(network.branches.index[name]) for name in lines}
    )
    part = connected_components(abs(opened.y) > _OPEN_BELOW_PU, directed=False)[1]
    is_fed = np.isin(part, part[supplied])
    return [each.name for each in network.injectors if not is_fed[each.ports[:, 0]].any()]
