"""What an estimator assumes of the sources, as linear rows on the state."""

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.estimation.priors import About, Priors
from cosim.network.model import GROUND, Network
from cosim.triplets import Triplets

_TURN_SIGMA_RAD = 1.0


def source_priors(
    network: Network, start: Complexes, unbalance: float = 0.0, is_turned: bool = False
) -> Priors:
    """The feeder's source is about balanced, and sets the angle unless it is turned to the PMUs'.

    `unbalance` is the sigma of each phase's magnitude against their mean, and of its angle. In an
    island every source is balanced, for else it would absorb a wrong reading of its own phases.
    """
    sequences = [
        _sequences(network, n) for n in range(len(network.sources) if network.island else 1)
    ]
    rows = [part * row for each in sequences for row in each[1:] for part in (1, -1j)]
    sigma = 0.0 if network.island else unbalance / max(len(rows) / 2, 1) ** 0.5
    sigmas = [sigma] * len(rows) + [_TURN_SIGMA_RAD * is_turned]
    about = [About.UNBALANCE] * len(rows) + [About.REFERENCE]
    reference = -1j * _reference(network, start, is_turned)
    return Priors(
        _real([*rows, reference]), np.zeros(len(about)), np.array(sigmas), np.array(about)
    )


def source_level(network: Network, start: Complexes) -> Triplets:
    """The row that is 1 where the source is at its setting."""
    return _real([_reference(network, start, True)])


def source_unbalance(network: Network, states: Complexes) -> Floats:
    """The most by which a phase of the EMF is off their mean, in magnitude or in angle.

    It is for one state, or for one a row.
    """
    source, first = network.source, len(network.nodes)
    ends = states[..., source.ports] * (source.ports != GROUND)
    drops = (states[..., None, first : first + len(source.ports)] * source.impedance).sum(axis=-1)
    phases = (ends[..., 0] - ends[..., 1] + drops) / source.emf
    apart = phases * (len(source.emf) / phases.sum(axis=-1, keepdims=True)) - 1
    most: Floats = np.maximum(np.abs(apart.real), np.abs(apart.imag)).max(axis=-1)
    return most


def _reference(network: Network, start: Complexes, is_turned: bool) -> Complexes:
    """The phasor that sets the angle: against its nominal angle, or against that of the start."""
    reference = _island_reference(network) if network.island else _sequences(network, 0)[0]
    turn = reference @ start[: network.state_size] if is_turned else 1.0
    along: Complexes = reference * abs(turn) / turn
    return along


def _real(rows: list[Complexes]) -> Triplets:
    dense = np.array(rows)
    places = np.nonzero(dense)
    return Triplets.real(dense[places], places[0], places[1], dense.shape)


def emf_rows(network: Network, index: int = 0) -> Complexes:
    """From the state to each phase of a source's EMF, against its nominal value."""
    source, nodes = network.sources[index], len(network.nodes)
    emf = np.zeros((len(source.ports), network.state_size), dtype=complex)
    for ends, sign in zip(source.ports.T, (1, -1), strict=True):
        emf[np.arange(len(ends)), ends] += sign * (ends != GROUND)
    emf[:, nodes + np.flatnonzero(network.port_injector == index)] = source.impedance
    return emf / source.emf[:, None]


def _sequences(network: Network, index: int) -> Complexes:
    """Row 0 is a source's level; the others are its unbalance."""
    emf = emf_rows(network, index)
    return np.fft.fft(emf, axis=0) / len(emf)


def _island_reference(network: Network) -> Complexes:
    """The reference bus's positive sequence, against its nominal angle."""
    assert network.island is not None
    row = np.zeros(network.state_size, dtype=complex)
    for phase, node in network.nodes.at[network.island.reference_bus].items():
        row[node] = np.exp(2j * np.pi / 3 * (phase - 1) - 1j * network.island.reference_rad) * (
            phase <= 3
        )
    return row
