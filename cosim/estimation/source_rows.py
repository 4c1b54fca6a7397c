"""What an estimator assumes of the sources, as linear rows on the state."""

import numpy as np

from cosim.arrays import Complexes, Floats, Sparse
from cosim.metering.model import real_rows
from cosim.network.model import Network, across

UNBALANCE_SIGMA = 0.02
"""Of each sequence component's two parts, once readings have shown that the source is off."""


def source_rows(
    network: Network, start: Complexes, is_known: bool, is_free: bool, has_phasors: bool
) -> tuple[Sparse, Floats, Floats]:
    """The rows, their targets and their sigmas.

    The feeder's source is balanced and sets the angle. In an island every source is balanced, and
    the angle is set at the reference bus.
    """
    sequences = [
        _sequences(network, n) for n in range(len(network.sources) if network.island else 1)
    ]
    # Generators stay balanced: freed, they would absorb a wrong reading of their own phases.
    unbalance = UNBALANCE_SIGMA if is_free and not network.island else 0.0
    parts = [
        (part * row, 0.0, unbalance) for each in sequences for row in each[1:] for part in (1, -1j)
    ]
    reference = _island_reference(network) if network.island else sequences[0][0]
    turn = reference @ start if is_free else 1.0
    along = reference * abs(turn) / turn
    if not (is_free and has_phasors):
        parts.append((-1j * along, 0.0, 0.0))
    if is_known:
        parts.append((along, 1.0, 0.0))
    dense = np.array([part[0] for part in parts]).reshape(-1, len(start))
    places = np.nonzero(dense)
    targets, sigmas = (np.array([part[column] for part in parts]) for column in (1, 2))
    return real_rows(dense[places], places[0], places[1], dense.shape), targets, sigmas


def _sequences(network: Network, index: int) -> Complexes:
    """Row 0 is a source's EMF against its nominal value; the others are its unbalance."""
    source, nodes = network.sources[index], len(network.nodes)
    emf = np.zeros((len(source.ports), nodes + len(network.ports)), dtype=complex)
    emf[:, :nodes] = across(source.ports, nodes).toarray()
    emf[:, nodes + np.flatnonzero(network.port_injector == index)] = source.impedance
    return np.fft.fft(emf / source.emf[:, None], axis=0) / len(emf)


def _island_reference(network: Network) -> Complexes:
    """The reference bus's positive sequence, against its nominal angle."""
    assert network.island is not None
    row = np.zeros(len(network.nodes) + len(network.ports), dtype=complex)
    for phase, node in network.nodes.at[network.island.reference_bus].items():
        row[node] = np.exp(2j * np.pi / 3 * (phase - 1) - 1j * network.island.reference_rad) * (
            phase <= 3
        )
    return row
