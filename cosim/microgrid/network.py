"""A network cut off from the grid, whose sources are grid-forming generators."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from cosim.arrays import Complexes
from cosim.errors import require
from cosim.network.model import GROUND, Injector, Island, Network

_OPEN_BELOW_PU = 1e-8


def require_one_island(network: Network, buses: Sequence[str]) -> None:
    """The generators at these buses must be connected, because they share one frequency."""
    parts = connected_components(abs(network.y.copy()) > _OPEN_BELOW_PU, directed=False)[1]
    first, *others = (set(parts[list(network.nodes.at[bus].values())]) for bus in buses)
    for bus, own in zip(buses[1:], others, strict=True):
        require(
            bool(first & own),
            f"The generators at {buses[0]} and {bus} are not connected to each other, so they "
            f"cannot share one frequency. Close a line between them in a --case, or study each "
            f"island with its own --droop table.",
        )


def as_island(network: Network, island: Island) -> Network:
    """The network with frequency as one more state.

    It is carried as the current of a last port, from ground to ground, which no node feels. So
    every estimator handles it as it does the other states.
    """
    frequency = Injector("frequency", island.reference_bus, np.array([[GROUND, GROUND]]), None)
    return replace(network, injectors=(*network.injectors, frequency), island=island)


def with_frequency(state: Complexes, frequency_pu: float) -> Complexes:
    return np.append(state, frequency_pu)
