"""Equations that a state obeys exactly: weighted sums of things that a meter could read."""

from dataclasses import dataclass

from cosim.arrays import Complexes, Floats, Sparse
from cosim.metering.model import MeasurementModel


@dataclass(frozen=True, eq=False)
class Constraints:
    """weights · h(x) = targets. The channels are of voltages and ports, and so hold at any taps."""

    model: MeasurementModel
    weights: Sparse
    targets: Floats

    def residuals(self, state: Complexes) -> Floats:
        residuals: Floats = self.targets - self.weights @ self.model.values(state)
        return residuals

    def jacobian(self, state: Complexes) -> Sparse:
        return self.weights @ self.model.jacobian(state)
