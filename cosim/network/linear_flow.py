"""Power flows that take one linear solve, for when a rough state will do."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cosim.arrays import Complexes
from cosim.network.model import Network, across


def no_load_voltages(network: Network) -> Complexes:
    """The voltages with only the source on. They carry the transformers' phase shifts."""
    return state_with_currents(network, np.zeros(len(network.ports), dtype=complex))[
        : len(network.nodes)
    ]


def state_near(network: Network, solved: Complexes) -> Complexes:
    """A solved state moved to this network's taps: node voltages, then port currents.

    The source keeps its EMF, loads keep their impedance, and everything else keeps its current.
    """
    voltages, currents = np.split(solved[: network.state_size], [len(network.nodes)])
    is_load = np.array([each.kind == "load" for each in network.injectors])[network.port_injector]
    at_ports, source = across(network.ports, len(voltages)) @ voltages, network.source
    is_load &= at_ports != 0
    admittances = np.where(is_load, -currents / np.where(is_load, at_ports, 1), 0)
    emf = at_ports[: len(source.ports)] + source.impedance @ currents[: len(source.ports)]
    return _solve(network, admittances, np.where(is_load, 0, currents), emf)


def state_with_currents(network: Network, currents: Complexes) -> Complexes:
    """The state in which every port but the source's injects the given current."""
    return _solve(network, np.zeros_like(currents), currents, network.source.emf)


def _solve(
    network: Network, admittances: Complexes, currents: Complexes, emf: Complexes
) -> Complexes:
    """Each port injects its current less its admittance times its voltage."""
    source, count = network.source, len(network.source.ports)
    ports = across(network.ports, len(network.nodes))
    is_live = ~network.is_dead[len(network.nodes) :]
    admittances, currents = admittances * is_live, currents * is_live
    y_source = np.linalg.inv(source.impedance)
    y_ports = sparse.block_diag([y_source, sparse.diags_array(admittances).tocsr()[count:, count:]])
    norton = np.concatenate([y_source @ emf, currents[count:]])
    y = network.y + ports.T @ y_ports @ ports
    # A leak to ground settles sections that hang on one conductor or on a further source alone.
    leak = sparse.diags_array(1e-15 * np.abs(y.diagonal()) + 1e-15)
    voltages = splu((y + leak).tocsc()).solve(ports.T @ norton)
    return np.concatenate([voltages, norton - y_ports @ (ports @ voltages)])
