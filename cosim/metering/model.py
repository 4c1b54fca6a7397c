"""The one measurement model: h(x) and its Jacobian, in per unit and radians."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from cosim.arrays import Array, Bools, Complexes, Floats, Ints, Sparse
from cosim.metering.places import (
    ANGLE_KINDS,
    CURRENT_KINDS,
    POWER_KINDS,
    Channel,
    Phasor,
    Places,
)
from cosim.network.model import Network, across, selection

_PARTNERS = {"p": "q", "q": "p", "i_re": "i_im", "i_im": "i_re"}


@dataclass(frozen=True, eq=False)
class _Terms:
    """A reading is a sum of terms, each a function of a phasor u and, for power, a current w."""

    channel: Ints
    sums: Sparse
    u: Sparse
    w: Sparse
    part: Complexes
    """1 where the term is a real part, and -j where it is an imaginary part."""
    is_power: Bools
    is_magnitude: Bools
    is_angle: Bools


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
    parameter_currents: Sparse | None = None
    """Branch rows by parameters: the currents that a tap or an impedance adds by being off."""
    loadings: Sparse | None = None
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
            u=_matrix(first, width),
            w=_matrix(second, width),
            part=np.where(np.isin(of_terms, ("q", "i_im", *ANGLE_KINDS)), -1j, 1),
            is_power=np.isin(of_terms, POWER_KINDS),
            is_magnitude=np.isin(of_terms, ("v", "i")),
            is_angle=np.isin(of_terms, ANGLE_KINDS),
        )
        units = np.array([places.unit(channel) for channel in channels])
        return cls(places.network, tuple(channels), kinds, units, _partners(channels), terms)

    def on(self, network: Network) -> "MeasurementModel":
        """The same channels at other taps."""
        return self if network is self.network else replace(self, network=network)

    def like(self, other: "MeasurementModel") -> "MeasurementModel":
        """The same channels on the other's network and state, as meters would read them."""
        model = self.on(other.network)
        if other.parameter_currents is None and model.parameter_currents is None:
            return model
        return replace(model, parameter_currents=other.parameter_currents, loadings=None)

    @property
    def state_size(self) -> int:
        parameters = 0 if self.parameter_currents is None else self.parameter_currents.shape[1]
        return self.network.state_size + parameters

    def row_currents(self, state: Complexes) -> Complexes:
        currents: Complexes = (self.extension @ state)[self.network.state_size :]
        return currents

    @cached_property
    def is_dead(self) -> Bools:
        """For each channel: whether it is in a dead section, or on an open line."""
        network, terms = self.network, self.terms
        is_live = np.append(~network.is_dead, np.diff(network.y_rows.indptr) > 0)
        # Of copies, for `abs` sorts a matrix in place, and later sums would round otherwise.
        has_u, has_w = (abs(each.copy()) @ is_live > 0 for each in (terms.u, terms.w))
        of_terms = has_u & (has_w | (np.diff(terms.w.indptr) == 0))
        is_dead: Bools = terms.sums @ of_terms == 0
        return is_dead

    def values(self, state: Complexes, row_currents: Complexes | None = None) -> Floats:
        """h(x), for one state or one a row. Branch currents follow from it, unless given."""
        terms = self.terms
        if row_currents is None:
            u, w = self._phasors(state)
        else:
            u, w = (part @ np.append(state, row_currents) for part in (terms.u, terms.w))
        values = (terms.part * np.where(terms.is_power, u * w.conj(), u)).real
        values[..., terms.is_magnitude] = np.abs(u[..., terms.is_magnitude])
        values[..., terms.is_angle] = np.angle(u[..., terms.is_angle])
        sums: Floats = (terms.sums @ values.T).T
        if self.loadings is not None:
            sums -= (self.loadings @ np.concatenate([state.real, state.imag], axis=-1).T).T
        return sums

    def residuals(self, measured: Floats, state: Complexes) -> Floats:
        residuals = measured - self.values(state)
        residuals[..., self._is_angle] += np.pi
        residuals[..., self._is_angle] = residuals[..., self._is_angle] % (2 * np.pi) - np.pi
        return residuals

    def jacobian(self, state: Complexes) -> Sparse:
        (a, b), first, second = self._slopes(state), self.u.tocoo(), self.w.tocoo()
        jacobian = real_rows(
            np.concatenate([a[first.row] * first.data, b[second.row] * second.data]),
            self.terms.channel[np.concatenate([first.row, second.row])],
            np.concatenate([first.col, second.col]),
            (len(self.channels), self.state_size),
        )
        return jacobian if self.loadings is None else jacobian - self.loadings

    def _phasors(self, state: Complexes) -> tuple[Complexes, Complexes]:
        return (self.u @ state.T).T, (self.w @ state.T).T

    def _slopes(self, state: Complexes) -> tuple[Complexes, Complexes]:
        """Each term changes by Re(a du + b dw)."""
        terms, (u, w) = self.terms, self._phasors(state)
        inverse = 1 / np.where(u == 0, np.inf, u)
        a = terms.part * np.select(
            [terms.is_power, terms.is_magnitude, terms.is_angle],
            [w.conj(), np.abs(u) * inverse, inverse],
            1,
        )
        return a, (terms.part * u).conj()

    @cached_property
    def kirchhoff(self) -> Sparse:
        """Real rows that are zero on every possible state: each node's currents add up.

        They make the injection exactly zero wherever nothing is attached, and hold a dead section
        at nothing.
        """
        network, count = self.network, len(self.network.nodes)
        parts = [network.y, -across(network.ports, count).T]
        if self.parameter_currents is not None:
            parts.append(selection(network.branches.row_node, count).T @ self.parameter_currents)
        law = sparse.hstack(parts, format="coo")
        if network.dead_nodes:
            dead = selection(np.flatnonzero(network.is_dead), self.state_size)
            law = sparse.vstack([law.tocsr()[~network.is_dead[:count]], dead], format="coo")
        return real_rows(
            np.concatenate([law.data, -1j * law.data]),
            np.concatenate([law.row, law.row + law.shape[0]]),
            np.tile(law.col, 2),
            (2 * law.shape[0], law.shape[1]),
        )

    @cached_property
    def _is_angle(self) -> Bools:
        return np.isin(self.kinds, ANGLE_KINDS)

    @cached_property
    def extension(self) -> Sparse:
        """From the state to its voltages and port currents, and then to the rows' currents."""
        y_rows, size = self.network.y_rows, self.network.state_size
        rows = sparse.csr_array(
            (y_rows.data, y_rows.indices, y_rows.indptr), shape=(y_rows.shape[0], size)
        )
        if self.parameter_currents is not None:
            rows = sparse.hstack([rows, self.parameter_currents], format="csr")
        return sparse.vstack([sparse.eye_array(size, self.state_size, format="csr"), rows], "csr")

    @cached_property
    def u(self) -> Sparse:
        """From the state to each term's phasor."""
        return self.terms.u @ self.extension

    @cached_property
    def w(self) -> Sparse:
        """From the state to the current of each term that is a power."""
        return self.terms.w @ self.extension


def real_rows(coefficients: Complexes, rows: Ints, columns: Ints, shape: tuple[int, int]) -> Sparse:
    """The real matrix of x ↦ Re(M x), from the entries of a complex M."""
    values = np.concatenate([coefficients.real, -coefficients.imag])
    places = (np.tile(rows, 2), np.concatenate([columns, columns + shape[1]]))
    return sparse.csr_array((values, places), shape=(shape[0], 2 * shape[1]))


def widened(rows: Sparse, state_size: int) -> Sparse:
    """Real rows on a state, for that state with parameters after it."""
    rows, size = rows.tocsr(), rows.shape[1] // 2
    columns = rows.indices + (rows.indices >= size) * (state_size - size)
    return sparse.csr_array((rows.data, columns, rows.indptr), (rows.shape[0], 2 * state_size))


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
