"""What moves during a study: devices that switch, and elements that follow a series."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from cosim.arrays import Bools, Complexes, Floats

NOT_CONVERGED = "the power flow did not converge"
NOT_SETTLED = "the controls did not settle"
FAILURE_CAUSES = ("", NOT_CONVERGED, NOT_SETTLED)
"""An array holds an hour's failure as its place here."""


@dataclass(frozen=True)
class Device:
    """A transformer winding whose setting is its tap ratio, or a bank and its closed steps."""

    kind: Literal["tap", "steps"]
    branch: str
    winding: int = 0
    low: float = 0.0
    high: float = 1.0
    step: float = 1.0

    def position(self, settings: Floats) -> Floats:
        """The tap number, zero at neutral, or the number of closed steps."""
        neutral = (self.low + self.high) / 2 if self.kind == "tap" else 0.0
        return np.round((settings - neutral) / self.step) + 0.0


@dataclass(frozen=True, eq=False)
class Shape:
    """One of the feeder's own loadshapes, averaged to hours. It repeats when it runs out."""

    name: str
    active: Floats
    reactive: Floats | None
    is_actual: bool
    """Whether it holds kW and kvar, not multipliers."""

    def is_like(self, other: "Shape") -> bool:
        pairs = (self.active, other.active), (self.reactive, other.reactive)
        return self is other or all(np.array_equal(np.array(a), np.array(b)) for a, b in pairs)


@dataclass(frozen=True, eq=False)
class Element:
    """A load, generator or PV system: something that a series can drive."""

    name: str
    bus: str
    kw: float
    kvar: float
    is_fixed: bool = False
    yearly: Shape | None = None
    daily: Shape | None = None
    series_multiplier: float = 1.0
    """The feeder's LoadMult or GenMult, which the engine applies on top of any series."""

    @property
    def kind(self) -> str:
        return self.name.partition(".")[0]


@dataclass(frozen=True, eq=False)
class Operation:
    """Consecutive solved hours. An hour that failed is NaN throughout."""

    voltages: Complexes
    """Per unit, hours by nodes."""
    settings: Floats
    """Hours by devices."""
    source_kva: Complexes
    der_kva: Complexes
    """Generation, hours by generators, PV systems and batteries."""
    der_available_kw: Floats
    """What each could have given: more than it gave, where a PV inverter curtailed."""
    port_currents: Complexes | None
    """Per unit, hours by ports, where they were asked for."""
    failures: dict[int, str]

    @property
    def solved(self) -> Bools:
        return ~np.isnan(self.source_kva)

    def during(self, first: int, end: int) -> "Operation":
        hours = slice(first, end)
        return Operation(
            self.voltages[hours],
            self.settings[hours],
            self.source_kva[hours],
            self.der_kva[hours],
            self.der_available_kw[hours],
            None if self.port_currents is None else self.port_currents[hours],
            {hour - first: cause for hour, cause in self.failures.items() if first <= hour < end},
        )
