"""A balanced network as the transmission methods see it: flat voltages and bare reactances."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from cosim.arrays import Bools, Complexes
from cosim.network.model import GROUND, Network


def flat_voltages(network: Network) -> Complexes:
    """One per unit at the source's angle, turned by the transformers' phase shifts."""
    y, root = network.y, network.source.ports[0, 0]
    order, parents = breadth_first_order(sparse.csr_array(abs(y)), root, directed=False)
    children = order[1:]
    # A shift turns the two mutual admittances in opposite directions.
    shifts = np.angle(y[children, parents[children]] / y[parents[children], children]) / 2
    angles = np.full(len(network.nodes), np.angle(network.source.emf[0]))
    for child, shift in zip(children, shifts, strict=True):
        flipped = (y[child, parents[child]] * np.exp(-1j * shift) * (1 + 1j)).real > 0
        angles[child] = angles[parents[child]] + shift + np.pi * flipped
    turns: Complexes = np.exp(1j * angles)
    return turns


def lossless(network: Network) -> Network:
    """The network with each branch reduced to its series reactance."""
    is_mutual, turns, impedances = _series(network)
    # A switch may be given a resistance alone.
    reactances = np.where(impedances.imag == 0, np.abs(impedances), impedances.imag)
    rows, columns = network.branches.entry_rows
    entries = np.zeros(len(rows), dtype=complex)
    entries[is_mutual] = 1j / reactances / turns
    entries[rows == columns] = -1j * np.bincount(rows[is_mutual], 1 / reactances, rows[-1] + 1)
    return replace(network, entries=entries)


def median_x_over_r(network: Network) -> float:
    impedances = _series(network)[2]
    return float(np.tan(np.median(np.abs(np.angle(impedances)))))


def _series(network: Network) -> tuple[Bools, Complexes, Complexes]:
    """Which entries join two nodes; and for those, the phase shift and the impedance."""
    first, second = (network.branches.row_node[rows] for rows in network.branches.entry_rows)
    is_mutual = (first != second) & (first != GROUND) & (second != GROUND)
    is_mutual &= np.abs(network.entries) > 1e-9
    flat = flat_voltages(network)
    turns = flat[second[is_mutual]] / flat[first[is_mutual]]
    return is_mutual, turns, -1 / (network.entries[is_mutual] * turns)
