"""Equations that a state obeys: weighted sums of things that a meter could read."""

from dataclasses import dataclass

from cosim.arrays import Complexes, Floats, Sparse
from cosim.metering.model import MeasurementModel
from cosim.triplets import Triplets


@dataclass(frozen=True, eq=False)
class Constraints:
    """weights · h(x) = targets. The channels are of voltages and ports, and so hold at any taps."""

    model: MeasurementModel
    weights: Sparse
    targets: Floats
    sigmas: Floats | float = 0.0

    def residuals(self, state: Complexes) -> Floats:
        residuals: Floats = self.targets - self.weights @ self.model.values(
            state[: self.model.state_size]
        )
        return residuals

    def derivatives(self, state: Complexes) -> Triplets:
        size = self.model.state_size
        return Triplets.of(self.weights @ self.model.jacobian(state[:size])).widened(len(state))
