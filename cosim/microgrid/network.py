"""A network cut off from the grid, whose sources are grid-forming generators."""

from dataclasses import replace

import numpy as np

from cosim.arrays import Complexes
from cosim.network.model import GROUND, Injector, Island, Network


def as_island(network: Network, island: Island) -> Network:
    """The network with frequency as one more state.

    It is carried as the current of a last port, from ground to ground, which no node feels. So
    every estimator handles it as it does the other states.
    """
    frequency = Injector("frequency", island.reference_bus, np.array([[GROUND, GROUND]]), None)
    return replace(network, injectors=(*network.injectors, frequency), island=island)


def with_frequency(state: Complexes, frequency_pu: float) -> Complexes:
    return np.append(state, frequency_pu)
