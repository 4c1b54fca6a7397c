"""Where a feeder is judged, and how far each place is from its limit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cosim.arrays import Array, Bools, Complexes, Floats, Ints, Sparse
from cosim.network.behaviour import Sensors
from cosim.network.ratings import Ratings
from cosim.network.service import service_voltages
from cosim.network.switching import SwitchedNetwork

KINDS = ("overvoltage", "undervoltage", "overload")
NO_LIMIT = "no limit"
LOADING_IN_PU = 0.1
"""To rank both on one scale, a whole rating counts as this much voltage."""
_RESOLUTION_PU = 1e-6
"""As in the indicators: a source set to the limit itself is not beyond it for its last digits."""


class Limits(NamedTuple):
    low_pu: float
    high_pu: float
    worse_pu: float
    """A violation that was there before is worsened once it has grown by this much."""


class Phasors(NamedTuple):
    """Each has the steps on its first axis."""

    values: Complexes
    """By place: a voltage's magnitude, or a current as a share of its rating."""
    sensed: Complexes


class Places:
    """The service voltages, and then the rated conductors.

    Each has *constraints*: the upper limits of all places, and then the lower ones of the voltages.
    """

    def __init__(
        self, switched: SwitchedNetwork, limits: Limits, sensors: Sequence[Sensors] = ()
    ) -> None:
        network, ratings = switched.base, Ratings(switched.base)
        self._switched, self.limits, self.service = switched, limits, service_voltages(network)
        branches, self._rows, self._per_rating = ratings.conductors()
        self.voltage_count = count = self.service.matrix.shape[0]
        buses = np.searchsorted(self.service.slots[0], np.arange(count), "right") - 1
        self.names = np.array(
            [*(self.service.buses[n] for n in buses), *np.take(ratings.branches, branches)]
        )
        self.kinds: Ints = np.repeat([0, 2, 1], [count, len(branches), count])
        self._bounds = np.array([limits.high_pu, -limits.low_pu, LOADING_IN_PU])[self.kinds]
        self._bounds += _RESOLUTION_PU * (self.kinds < 2)
        self.weights: Floats = np.repeat([1, LOADING_IN_PU], [count, len(branches)])
        self._sensors = _sensor_matrix(sensors, len(network.nodes), len(network.branches.row_node))

    def __len__(self) -> int:
        return len(self.names)

    def at(self, bus: str) -> Ints:
        return np.flatnonzero(self.names[: self.voltage_count] == bus)

    def high_rating_pu(self) -> float:
        """Of a main conductor. The very highest may be a switch's, and mean nothing."""
        return float(np.quantile(1 / self._per_rating, 0.9)) if len(self._per_rating) else 0.0

    def read(self, voltages: Complexes, settings: Floats) -> Phasors:
        currents = self._switched.currents(voltages, settings)
        magnitudes = np.abs(self.service.matrix @ voltages.T).T
        sensed = (self._sensors @ np.hstack([voltages, currents]).T).T
        return Phasors(np.hstack([magnitudes, currents[:, self._rows] * self._per_rating]), sensed)

    def change(self, voltages: Complexes, moved: Complexes) -> Complexes:
        """Of each place's value, to first order, when the base network's voltages move so."""
        before, shift = self.service.matrix @ voltages, self.service.matrix @ moved
        currents = (self._switched.base.y_rows @ moved)[self._rows] * self._per_rating
        return np.append((shift * np.exp(-1j * np.angle(before))).real, currents)

    def excess(self, values: Complexes) -> Floats:
        """Steps by constraints: how far each is beyond its limit. Within it, that is negative."""
        sizes = np.abs(values) * self.weights
        return np.asarray(np.hstack([sizes, -sizes[:, : self.voltage_count]]) - self._bounds)

    def violated(self, excess: Floats) -> Bools:
        """Steps by kinds."""
        return np.array([(excess[:, self.kinds == k] > 0).any(axis=1) for k in range(len(KINDS))]).T

    def allowance(self, excess: Floats) -> Sparse:
        """The excess that a plant is not charged with, from that of the feeder without it.

        In an hour with no violation of a kind, the limits hold exactly. In any other, each place
        may also pass the value that it had, by a little.
        """
        allowed = np.fmax(excess + self.limits.worse_pu, 0) * self.violated(excess)[:, self.kinds]
        return sparse.csr_array(allowed.astype(np.float32))

    def bounds(self, allowance: Sparse, places: Ints) -> tuple[Array, Array]:
        """Hours by these places: the most and the least that each may be, times its weight."""
        is_voltage = places < self.voltage_count
        lower = len(self) + places * is_voltage
        highs, lows = (
            self._bounds[each] + allowance[:, each].toarray() for each in (places, lower)
        )
        return highs.astype(np.float32, "C"), np.where(is_voltage, -lows, -np.inf).astype(
            np.float32, "C"
        )

    def describe(self, constraint: int) -> tuple[str, str]:
        """Its kind, and its bus or branch."""
        return KINDS[self.kinds[constraint]], str(self.names[constraint % len(self)])


def _sensor_matrix(controls: Sequence[Sensors], nodes: int, rows: int) -> Sparse:
    """From the node voltages and the row currents to each control's inputs, one after another."""
    phasors = [phasor for inputs in controls for phases in inputs for phasor in phases]
    matrix = sparse.lil_array((len(phasors), nodes + rows), dtype=complex)
    for index, phasor in enumerate(phasors):
        for column, factor in (*phasor.nodes, *((nodes + row, f) for row, f in phasor.rows)):
            matrix[index, column] += factor
    return matrix.tocsr()
