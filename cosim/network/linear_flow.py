"""Power flows that take one linear solve, for when a rough state will do."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cosim.arrays import Complexes, Floats
from cosim.network.model import GROUND, Network, Wiring
from cosim.triplets import Pattern


def no_load_voltages(network: Network) -> Complexes:
    """The voltages with only the source on. They carry the transformers' phase shifts."""
    return state_with_currents(network, np.zeros(len(network.ports), dtype=complex))[
        : len(network.nodes)
    ]


def state_near(network: Network, solved: Complexes) -> Complexes:
    """A solved state moved to this network's taps: node voltages, then port currents.

    The source keeps its EMF, loads keep their impedance, and everything else keeps its current.
    """
    count, wiring, source = len(network.nodes), network.wiring, network.source
    at_ports, currents = wiring.across @ solved[:count], solved[count : network.state_size]
    is_load = wiring.is_load & (at_ports != 0)
    admittances = np.where(is_load, -currents / np.where(is_load, at_ports, 1), 0)
    emf = at_ports[: len(source.ports)] + source.impedance @ currents[: len(source.ports)]
    return _solve(network, admittances, np.where(is_load, 0, currents), emf)


def state_with_currents(network: Network, currents: Complexes) -> Complexes:
    """The state in which every port but the source's injects the given current."""
    return _solve(network, np.zeros_like(currents), currents, network.source.emf)


def impedance_of(network: Network) -> Callable[[Complexes], Complexes]:
    """From currents into the nodes to the change in their voltages, with no load."""
    system = _system(network.wiring)
    solve, by_rank = _factorized(network, np.zeros(len(network.ports))), np.argsort(system.order)
    return lambda currents: solve(currents[by_rank])[system.order]


def _factorized(
    network: Network, admittances: Complexes | Floats
) -> Callable[[Complexes], Complexes]:
    """The solve of the nodal matrix with the ports' admittances, in the order of elimination."""
    system, count = _system(network.wiring), len(network.source.ports)
    entries = system.pattern.entries(
        np.concatenate([system.y_source.ravel(), admittances[count:], network.entries])
    )
    # A leak to ground settles sections that hang on one conductor or on a further source alone.
    entries[system.diagonal] += 1e-15 * np.abs(entries[system.diagonal]) + 1e-15
    y = sparse.csc_array((entries, *system.places), system.pattern.shape)
    solve: Callable[[Complexes], Complexes] = splu(y, "NATURAL", relax=1, panel_size=1).solve
    return solve


def _solve(
    network: Network, admittances: Complexes, currents: Complexes, emf: Complexes
) -> Complexes:
    """Each port injects its current less its admittance times its voltage."""
    system, count = _system(network.wiring), len(emf)
    is_live = ~network.is_dead[len(network.nodes) :]
    admittances, norton = admittances * is_live, currents * is_live
    norton[:count] = system.y_source @ emf
    voltages = _factorized(network, admittances)(system.gather @ norton)[system.order]
    at_ports = network.wiring.across @ voltages
    admittances[:count] = 0
    norton[:count] -= system.y_source @ at_ports[:count]
    return np.concatenate([voltages, norton - admittances * at_ports])


class _System:
    """The nodal matrix with its ports, by columns and in the order of elimination."""

    def __init__(self, wiring: Wiring) -> None:
        ports, nodes, count = wiring.ports, len(wiring.nodes), len(wiring.source.ports)
        self.y_source = np.linalg.inv(wiring.source.impedance)
        by_rank = np.argsort(wiring.ranks[:nodes], kind="stable")
        self.order, self.gather = np.argsort(by_rank), wiring.across.T.tocsr()[by_rank]
        pairs = [np.append(each, np.arange(count, len(ports))) for each in np.indices((count,) * 2)]
        values, branches = np.arange(len(pairs[0])), wiring.branches
        parts = [
            (ports[pairs[0], one], ports[pairs[1], other], values, (-1.0) ** (one + other))
            for one in (0, 1)
            for other in (0, 1)
        ]
        first, second = (branches.row_node[each] for each in branches.entry_rows)
        parts.append((first, second, len(values) + np.arange(len(first)), 1.0))
        parts.append((by_rank, by_rank, 0 * by_rank, 0.0))
        rows, columns, sources, factors = map(
            np.concatenate, zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
        )
        kept = (rows != GROUND) & (columns != GROUND)
        self.pattern = pattern = Pattern(
            self.order[columns[kept]],
            self.order[rows[kept]],
            sources[kept],
            factors[kept],
            (nodes, nodes),
        )
        self.places = pattern.columns.astype(np.intc), pattern.starts.astype(np.intc)
        self.diagonal = np.flatnonzero(pattern.rows == pattern.columns)


_system = lru_cache(maxsize=4)(_System)
