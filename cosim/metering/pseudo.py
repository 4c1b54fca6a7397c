"""Pseudo-readings: a vague P and Q on each port of each load and generator."""

from collections.abc import Sequence

import numpy as np

from cosim.arrays import Bools, Complexes, Floats, Ints
from cosim.metering.noise import SIGMAS_IN_AN_ERROR, power_size
from cosim.metering.places import POWER_KINDS, Channel, Places
from cosim.network.model import BASE_KVA, GROUND

FLOOR_OF_RATING = 0.01
"""A pseudo-reading's error is a share of its value, but of no less than this much of its rating."""
FLOOR_KVA = 0.01


class PseudoReadings:
    """Channels come in P, Q pairs, and read the power into the element."""

    def __init__(self, places: Places, real: Sequence[Channel]) -> None:
        network = places.network
        has_rating = np.array([each.rated_kva is not None for each in network.injectors])
        self.ports = np.flatnonzero(has_rating[network.port_injector])
        self.injectors = network.port_injector[self.ports]
        self.share = 1 / (BASE_KVA * np.bincount(network.port_injector)[self.injectors])
        self.channels = tuple(
            Channel(kind, network.injectors[injector].name, 1, places.port_phase(port))
            for port, injector in zip(self.ports.tolist(), self.injectors, strict=True)
            for kind in POWER_KINDS
        )
        self._index = {each.name: index for index, each in enumerate(network.injectors)}
        self._is_load = np.array([each.kind == "load" for each in network.injectors])
        self._rated = -np.array([each.rated_kva or 0 for each in network.injectors], dtype=complex)
        size = np.maximum(FLOOR_OF_RATING * np.abs(self._rated), FLOOR_KVA)
        self._floor = self.over_ports(size + 1j * size)
        ways = _replacements(places, real, self.ports.tolist())
        wanted = [copies for _, way in ways for copies in way]
        self._replaced = np.array([place for place, _ in ways], dtype=int)
        self._way = np.repeat(np.arange(len(ways)), [len(way) for _, way in ways])
        self._wanted = np.repeat(np.arange(len(wanted)), [len(copies) for copies in wanted])
        self._copies = np.array([each for copies in wanted for each in copies], dtype=int)
        self._known: tuple[Sequence[str], Ints] = (), np.empty(0, int)

    def over_ports(self, kva: Complexes) -> Floats:
        """The channels' values when each injector draws this much, evenly on its ports."""
        return (kva.take(self.injectors, axis=-1) * self.share).view(float)

    def from_ratings(self, error_pct: float) -> tuple[Floats, Floats]:
        """Values and sigmas."""
        values = self.over_ports(self._rated)
        return values, self.sigmas(values, error_pct)

    def from_statistics(
        self, elements: Sequence[str], mean_kva: Complexes, std_kva: Complexes, error_pct: float
    ) -> tuple[Floats, Floats]:
        """Values and sigmas, given what some elements draw or generate. The rest keep ratings."""
        if elements is not self._known[0]:
            self._known = elements, np.array([self._index[name] for name in elements], dtype=int)
        known = self._known[1]
        shape = *mean_kva.shape[:-1], len(self._rated)
        drawn, spread = np.full(shape, self._rated), np.full(shape, complex(np.nan, np.nan))
        drawn[..., known] = mean_kva * np.where(self._is_load[known], 1, -1)
        spread[..., known] = std_kva
        values, sigmas = self.over_ports(drawn), self.over_ports(spread)
        least = self._floor * (error_pct / 100 / SIGMAS_IN_AN_ERROR)
        return values, np.where(
            np.isnan(sigmas), self.sigmas(values, error_pct), np.fmax(sigmas, least)
        )

    def sigmas(self, values: Floats, error_pct: float) -> Floats:
        other = values.reshape(-1, 2)[:, ::-1].reshape(values.shape)
        return power_size(values, other, self._floor) * (error_pct / 100 / SIGMAS_IN_AN_ERROR)

    def needed(self, is_read: Bools) -> Bools:
        """Which channels remain, given which real ones have a value."""
        needed = np.ones(len(self.ports), dtype=bool)
        if len(self._replaced):
            is_lacking = np.bincount(self._wanted, is_read[self._copies]) == 0
            needed[self._replaced[np.bincount(self._way, is_lacking) == 0]] = False
        return needed.repeat(2)


def _replacements(
    places: Places, real: Sequence[Channel], ports: list[int]
) -> list[tuple[int, list[list[int]]]]:
    """Each set of real channels that reads both P and Q of a port, with that port's place."""
    network = places.network
    copies: dict[Channel, list[int]] = {}
    for index, channel in enumerate(real):
        copies.setdefault(channel, []).append(index)
    metered = {channel.location for channel in real if channel.kind in POWER_KINDS}
    found = []
    for place, port in enumerate(ports):
        injector = network.injectors[network.port_injector[port]]
        ends = [network.nodes.phase[node] for node in network.ports[port] if node != GROUND]
        phases = [str(phase) for phase in ends if phase <= 3] or [str(ends[0])]
        phases = [""] if network.is_balanced else phases
        for location, terminal in ((injector.name, 1), (injector.bus, 0)):
            # An injection at the source's bus is mostly the source's, and says little of a load.
            if location not in metered or location == network.source.bus:
                continue
            ways = [phases, [places.port_phase(port)]]
            ways += [[""]] * (len(places.ports_at(location, terminal)) == 1)
            for way in ways:
                wanted = [Channel(k, location, terminal, p) for p in way for k in POWER_KINDS]
                if all(channel in copies for channel in wanted):
                    found.append((place, [copies[channel] for channel in wanted]))
    return found
