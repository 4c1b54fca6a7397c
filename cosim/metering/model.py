"""The one measurement model: h(x) and its Jacobian, in per unit and radians."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cosim.arrays import Array, Bools, Complexes, Floats, Ints, Sparse
from cosim.metering.places import (
    ANGLE_KINDS,
    CURRENT_KINDS,
    PHASOR_KINDS,
    POWER_KINDS,
    Channel,
    Phasor,
    Places,
)
from cosim.network.model import GROUND, Branches, Network, selection
from cosim.triplets import Pattern, Triplets

_PARTNERS = {"p": "q", "q": "p", "i_re": "i_im", "i_im": "i_re"}


class Phasors:
    """Linear functions of the state and of the branch rows' currents."""

    def __init__(self, matrix: Sparse, branches: Branches) -> None:
        self.matrix, self._branches = matrix, branches

    def on(self, model: "MeasurementModel") -> Sparse:
        """As functions of its state alone. Every setting of the devices gives the same pattern."""
        pattern, added = self._pattern, model.parameter_currents
        entries, shape = (
            pattern.entries(np.append(1, model.network.entries)),
            (pattern.shape[0], model.state_size),
        )
        matrix = sparse.csr_array((entries, pattern.columns, pattern.starts), shape)
        if added is None or not self._of_rows.nnz:
            return matrix
        added = self._of_rows @ added
        parts = added.data, model.network.state_size + added.indices, added.indptr
        return matrix + sparse.csr_array(parts, shape)

    @cached_property
    def _pattern(self) -> Pattern:
        """Its values are a one, and then the network's entries."""
        branches, size = self._branches, self.matrix.shape[1] - len(self._branches.row_node)
        rows, nodes = branches.entry_rows[0], branches.row_node[branches.entry_rows[1]]
        of_entries = selection(np.where(nodes == GROUND, GROUND, rows), len(branches.row_node))
        own, through = self.matrix[:, :size].tocoo(), (self._of_rows @ of_entries.T).tocoo()
        return Pattern(
            np.append(own.row, through.row).astype(int),
            np.append(own.col, nodes[through.col]),
            np.append(0 * own.row, 1 + through.col),
            np.append(own.data, through.data),
            own.shape,
        )

    @cached_property
    def _of_rows(self) -> Sparse:
        return self.matrix[:, -len(self._branches.row_node) :]


@dataclass(frozen=True, eq=False)
class _Terms:
    """A reading is a sum of terms, each a function of a phasor u and, for power, a current w."""

    channel: Ints
    sums: Sparse
    phasors: Phasors
    """Every u, and then every w."""
    part: Complexes
    """1 where the term is a real part, and -j where it is an imaginary part."""
    is_power: Bools
    magnitudes: Ints
    angles: Ints


class _OnState(NamedTuple):
    matrix: Sparse
    rows: Ints
    channels: Ints
    """Of each of its entries."""


@dataclass(frozen=True, eq=False)
class MeasurementModel:
    """Channels on a network. The state x is complex: node voltages, port currents, parameters.

    Jacobians are real, with the columns of x's real parts before those of its imaginary parts.
    """

    network: Network
    channels: tuple[Channel, ...]
    kinds: Array
    units: Floats
    """One per unit, in each channel's own unit."""
    partner: Ints
    """The other half of each P–Q or real–imaginary pair; the channel itself if it has none."""
    terms: _Terms
    is_angle: Bools
    is_phasor: Bools
    """For each channel: whether it is an angle, and whether it takes a PMU."""
    parameter_count: int = 0
    parameter_currents: Sparse | None = None
    """Branch rows by parameters: the currents that a tap or an impedance adds by being off."""
    loadings: Triplets | None = None
    """Channels by the state's real and imaginary parts: how far loads are from their means."""

    @classmethod
    def of(cls, places: Places, channels: Sequence[Channel]) -> "MeasurementModel":
        owners, first, second = [], [], []
        for index, channel in enumerate(channels):
            for voltage, current in places.terms(channel):
                owners.append(index)
                first.append(current if channel.kind in CURRENT_KINDS else voltage)
                second.append(current if channel.kind in POWER_KINDS else [])
        kinds = np.array([channel.kind for channel in channels], dtype=str)
        of_terms = kinds[owners]
        width = places.state_size + len(places.network.branches.row_node)
        terms = _Terms(
            channel=np.array(owners, dtype=int),
            sums=selection(np.array(owners, dtype=int), len(channels)).T.tocsr(),
            phasors=Phasors(_matrix([*first, *second], width), places.network.branches),
            part=np.where(np.isin(of_terms, ("q", "i_im", *ANGLE_KINDS)), -1j, 1),
            is_power=np.isin(of_terms, POWER_KINDS),
            magnitudes=np.flatnonzero(np.isin(of_terms, ("v", "i"))),
            angles=np.flatnonzero(np.isin(of_terms, ANGLE_KINDS)),
        )
        units = np.array([places.unit(channel) for channel in channels])
        marks = np.isin(kinds, ANGLE_KINDS), np.isin(kinds, PHASOR_KINDS)
        return cls(
            places.network, tuple(channels), kinds, units, _partners(channels), terms, *marks
        )

    def on(self, network: Network) -> "MeasurementModel":
        """The same channels at other taps."""
        return self if network is self.network else replace(self, network=network)

    def without_parameters(self) -> "MeasurementModel":
        return replace(self, parameter_count=0, parameter_currents=None, loadings=None)

    @property
    def state_size(self) -> int:
        return self.network.state_size + self.parameter_count

    def row_currents(self, state: Complexes) -> Complexes:
        """For one state or one a row."""
        network = self.network
        currents: Complexes = network.y_rows @ state[..., : len(network.nodes)].T
        if self.parameter_currents is not None:
            currents += self.parameter_currents @ state[..., network.state_size :].T
        return currents.T

    @cached_property
    def is_dead(self) -> Bools:
        """For each channel: whether it is in a dead section, or on an open line."""
        network, terms = self.network, self.terms
        is_live = np.append(~network.is_dead, np.diff(network.y_rows.indptr) > 0)
        # Of a copy, for `abs` sorts a matrix in place, and later sums would round otherwise.
        has_u, has_w = (abs(terms.phasors.matrix.copy()) @ is_live > 0).reshape(2, -1)
        of_terms = has_u & (has_w | (np.diff(terms.phasors.matrix.indptr)[len(has_u) :] == 0))
        is_dead: Bools = terms.sums @ of_terms == 0
        return is_dead

    def values(self, state: Complexes, row_currents: Complexes | None = None) -> Floats:
        """h(x), for one state or one a row. Branch currents follow from it, unless given."""
        terms, count = self.terms, len(self.terms.channel)
        if row_currents is None:
            phasors = self.phasors.matrix @ state.T
        else:
            phasors = terms.phasors.matrix @ np.concatenate([state, row_currents], axis=-1).T
        u, w = phasors[:count], phasors[count:]
        values = ((w.T.conj() + ~terms.is_power) * u.T * terms.part).real.T
        values[terms.magnitudes] = np.abs(u[terms.magnitudes])
        if len(terms.angles):
            values[terms.angles] = np.angle(u[terms.angles])
        sums: Floats = (values if count == len(self.channels) else terms.sums @ values).T
        if self.loadings is None:
            return np.ascontiguousarray(sums)
        return sums - self.loadings.times(as_parts(state))

    def residuals(self, measured: Floats, state: Complexes) -> Floats:
        residuals = measured - self.values(state)
        if len(self.terms.angles):
            angles = self.terms.channel[self.terms.angles]
            residuals.T[angles] = (residuals.T[angles] + np.pi) % (2 * np.pi) - np.pi
        return residuals

    def jacobian(self, state: Complexes) -> Sparse:
        return self.derivatives(state).tocsr()

    def derivatives(self, state: Complexes) -> Triplets:
        """The Jacobian. Each term changes by the real part of its slopes times du and dw."""
        terms, (matrix, rows, channels) = self.terms, self.phasors
        u, w = (matrix @ state).reshape(2, -1)
        of_u = w.conj() + ~terms.is_power
        for polar, power in ((terms.magnitudes, 1), (terms.angles, 0)):
            if len(polar):
                phasors = u[polar]
                of_u[polar] = np.abs(phasors) ** power / np.where(phasors, phasors, np.inf)
        slopes = np.concatenate([terms.part * of_u, (terms.part * u).conj()])
        shape = len(self.channels), matrix.shape[1]
        found = Triplets.real(slopes[rows] * matrix.data, channels, matrix.indices, shape)
        if (loadings := self.loadings) is None:
            return found
        return found.plus(Triplets(loadings.row, loadings.col, -loadings.data, found.shape))

    @cached_property
    def kirchhoff(self) -> Triplets:
        """Real rows that are zero on every possible state: each node's currents add up.

        They make the injection exactly zero wherever nothing is attached, and hold a dead section
        at nothing. There is one for the real part of each of `kirchhoff_entries`, and then one for
        each imaginary part.
        """
        network, y, across = self.network, self.network.wiring.y, self.network.wiring.across
        count, ports = len(network.nodes), np.arange(len(network.ports))
        parts = [
            (y.entries(network.entries), y.rows, y.columns),
            (-across.data, across.indices, count + ports.repeat(np.diff(across.indptr))),
        ]
        if self.parameter_currents is not None:
            added = self.parameter_currents.tocoo()
            nodes = network.branches.row_node[added.row]
            live = nodes != GROUND
            parts.append((added.data[live], nodes[live], network.state_size + added.col[live]))
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        entries = self.kirchhoff_entries
        if network.dead_nodes:
            dead = np.flatnonzero(network.is_dead[entries])
            values = np.append(values * ~network.is_dead[rows], np.ones(len(dead)))
            rows, columns = np.append(rows, dead), np.append(columns, entries[dead])
        return Triplets.real(
            np.concatenate([values, -1j * values]),
            np.concatenate([rows, rows + len(entries)]),
            np.concatenate([columns, columns]),
            (2 * len(entries), self.state_size),
        )

    @property
    def kirchhoff_entries(self) -> Ints:
        """The nodes, and then the dead ports."""
        network = self.network
        return (network.is_dead | (np.arange(network.state_size) < len(network.nodes))).nonzero()[0]

    @cached_property
    def extension(self) -> Sparse:
        """From the state to its voltages and port currents, and then to the rows' currents."""
        y_rows, size, whole = self.network.y_rows, self.network.state_size, self.state_size
        parts = (
            np.append(np.ones(size), y_rows.data),
            np.append(np.arange(size), y_rows.indices),
            np.append(np.arange(size), size + y_rows.indptr),
        )
        extension = sparse.csr_array(parts, (size + y_rows.shape[0], whole))
        if (added := self.parameter_currents) is None:
            return extension
        parts = added.data, size + added.indices, np.append(np.zeros(size, int), added.indptr)
        return extension + sparse.csr_array(parts, extension.shape)

    @cached_property
    def phasors(self) -> _OnState:
        """From the state to each term's u, and then to each w."""
        terms, matrix = self.terms, self.terms.phasors.on(self)
        rows = np.arange(matrix.shape[0]).repeat(matrix.indptr[1:] - matrix.indptr[:-1])
        return _OnState(matrix, rows, terms.channel.take(rows, mode="wrap"))


def as_parts(state: Complexes) -> Floats:
    """A complex state, or one a row, as a real vector of the linear core."""
    return np.concatenate([state.real, state.imag], axis=-1)


def _matrix(phasors: list[Phasor], width: int) -> Sparse:
    entries = np.array([entry for phasor in phasors for entry in phasor]).reshape(-1, 2)
    starts = np.cumsum([0, *map(len, phasors)])
    return sparse.csr_array(
        (entries[:, 1], entries[:, 0].astype(int), starts), shape=(len(phasors), width)
    )


def _partners(channels: Sequence[Channel]) -> Ints:
    seen: Counter[Channel] = Counter()
    numbered = {}
    for index, channel in enumerate(channels):
        numbered[channel, seen[channel]] = index
        seen[channel] += 1
    return np.array(
        [
            numbered.get((channel._replace(kind=_PARTNERS.get(channel.kind, "")), nth), index)
            for (channel, nth), index in numbered.items()
        ],
        dtype=int,
    )
