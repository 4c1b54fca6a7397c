"""When a Monte Carlo run knows its means well enough."""

from collections.abc import Mapping
from dataclasses import dataclass

from cosim.simulation.accumulator import Accumulator


@dataclass(frozen=True)
class Target:
    cv: float
    violation_tolerance: float
    fewest_samples: float

    @property
    def tolerances(self) -> dict[str, float]:
        """The indicators that are judged, each with an error that is always small enough."""
        return {"loss_mwh": 0.0, "violation_pu_h": self.violation_tolerance}

    def shortfalls(self, accumulators: Mapping[str, Accumulator]) -> dict[str, list[str]]:
        """By case, the indicators that are not there yet."""
        found: dict[str, list[str]] = {}
        for name, accumulator in accumulators.items():
            for indicator, tolerance in self.tolerances.items():
                running = accumulator.statistics[f"total.{indicator}"]
                if not running.standard_error <= max(self.cv * abs(float(running.mean)), tolerance):
                    found.setdefault(name, []).append(indicator)
        return found
