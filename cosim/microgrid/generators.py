"""Droop generators as constraints on the state, switching to a limit where they reach one."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cosim.arrays import Complexes, Floats, Sparse
from cosim.errors import StudyError
from cosim.estimation.problem import Estimate
from cosim.metering.constraints import Constraints
from cosim.metering.model import MeasurementModel
from cosim.metering.places import Channel, Places
from cosim.microgrid.droop import Droop
from cosim.network.model import BASE_KVA

_MAX_SWITCHES = 60
_BEYOND_PU = 1e-7


class OverloadError(StudyError):
    """The generators' limits leave the island without a steady state."""


class Outputs(NamedTuple):
    p: Floats
    q: Floats
    v: Floats
    f: Floats


class Generators:
    """Each holds a balanced voltage, and gives whatever unbalanced current the island draws."""

    def __init__(self, places: Places, droop: Droop, tolerance: float = 0.0) -> None:
        """`tolerance` is the sigma of each one's voltage, and of its power over its rating."""
        self.droop = droop
        load = sum(abs(each.rated_kva or 0) for each in places.network.injectors) / BASE_KVA
        ratings = np.where(np.isfinite(droop.s_max), droop.s_max, load / len(droop.buses))
        self._sigmas = tolerance * np.array(
            [droop.p_slope * ratings, np.hypot(droop.q_slope * ratings, 1)]
        )
        phase = "" if places.network.is_balanced else "1"
        channels = [Channel(kind, name, 1, "") for kind in "pq" for name in droop.elements]
        channels += [Channel("v", bus, 0, phase) for bus in droop.buses]
        channels += [Channel("f", bus, 0, "") for bus in droop.buses]
        self._model = MeasurementModel.of(places, channels)
        # The channels read the power into each generator.
        self._signs = sparse.diags_array(np.repeat([-1.0, -1.0, 1.0, 1.0], len(droop.buses)))

    def outputs(self, state: Complexes) -> Outputs:
        return Outputs(
            *np.split(self._signs @ self._model.values(state[: self._model.state_size]), 4)
        )

    def jacobian(self, state: Complexes) -> Sparse:
        """Of the outputs, one after another."""
        return self._signs @ self._model.jacobian(state)

    def constraints(self, of_power: Floats, of_level: Floats, targets: Floats) -> Constraints:
        """a·P + b·f = target for each generator, then a·Q + b·V = target: a row for each."""
        p, q, f, v = (sparse.diags_array(each) for each in (*of_power, *of_level))
        weights = sparse.block_array([[p, None, None, f], [None, q, v, None]])
        return Constraints(self._model, (weights @ self._signs).tocsr(), targets.ravel())

    def limits(self, p: Floats) -> tuple[Floats, Floats]:
        """The lowest and highest P and Q. At its rating, a generator gives P first."""
        droop = self.droop
        room = np.sqrt(np.maximum(droop.s_max**2 - p**2, 0))
        low = np.array([np.zeros(len(p)), np.maximum(droop.q_min, -room)])
        return low, np.array([droop.s_max, np.minimum(droop.q_max, room)])

    def obeyed(self, solve: Callable[[Constraints], Estimate]) -> Estimate:
        """Solve under the droop laws, holding each P or Q that would pass a limit at that limit."""
        droop = self.droop
        slopes, settings = np.array([droop.p_slope, droop.q_slope]), np.array([droop.f0, droop.v0])
        sides, held_at = np.zeros(slopes.shape), np.zeros(slopes.shape)
        for _ in range(_MAX_SWITCHES):
            is_free = sides == 0
            constraints = self.constraints(
                np.where(is_free, slopes, 1), 1.0 * is_free, np.where(is_free, settings, held_at)
            )
            estimate = solve(replace(constraints, sigmas=(self._sigmas * is_free).ravel()))
            if not estimate.converged:
                return estimate
            p, q, v, f = self.outputs(estimate.state)
            powers, (low, high) = np.array([p, q]), self.limits(p)
            wanted = (settings - np.array([f, v])) / slopes
            beyond = np.where(is_free, np.maximum(low - powers, powers - high), 0)
            is_released = sides * (wanted - powers) < -_BEYOND_PU - 3 * self._sigmas / slopes
            if beyond.max() > _BEYOND_PU:
                row = int(beyond[0].max() <= _BEYOND_PU)  # P first, for Q's room depends on it
                at = row, int(beyond[row].argmax())
                sides[at] = 1 if powers[at] > high[at] else -1
                if sides[row].all():
                    # One held at its other limit may now be wanted again.
                    sides[row, sides[row] == -sides[at]] = 0
                if sides[row].all():
                    raise OverloadError(self._overload(row, powers, high if sides[at] > 0 else low))
            elif is_released.any():
                sides[is_released] = 0
            elif (
                np.abs(np.where(sides > 0, high, low) - powers)[~is_free].max(initial=0)
                < _BEYOND_PU
            ):
                return estimate
            held_at = np.where(sides > 0, high, low)
        return replace(estimate, converged=False)

    @staticmethod
    def _overload(row: int, powers: Floats, limits: Floats) -> str:
        unit, remedy = ("kW", "s_max_kva") if row == 0 else ("kvar", "s_max_kva or the kvar limits")
        needed, limit = BASE_KVA * powers[row].sum(), BASE_KVA * limits[row].sum()
        if row == 0 and needed < 0:
            return (
                f"The island's other generation exceeds its load by {-needed:,.0f} kW, and droop "
                f"generators cannot absorb power. Curtail that generation."
            )
        if needed < min(limit, 0):
            return (
                f"The island has a surplus of {-needed:,.0f} kvar, but its generators can absorb "
                f"only {max(-limit, 0):,.0f} kvar. Switch off capacitors, or widen the limits."
            )
        return (
            f"The island cannot carry its load. It needs {needed:,.0f} {unit}, but its generators "
            f"reach their limits at {limit:,.0f} {unit}. Shed load, or raise {remedy}."
        )
