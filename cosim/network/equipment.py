"""What moves during a study: devices that switch, and elements that follow a series."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from cosim.arrays import Bools, Complexes, Floats
from cosim.network.shapes import Shape

NOT_CONVERGED = "the power flow did not converge"
NOT_SETTLED = "the controls did not settle"
CONTROLLERS_NOT_SETTLED = "the controllers kept changing their settings"
FAILURE_CAUSES = ("", NOT_CONVERGED, NOT_SETTLED, CONTROLLERS_NOT_SETTLED)
"""An array holds an hour's failure as its place here."""
NEXT_TO_NOTHING = 1e-9
"""In kW or kvar. It stands in for a rating of zero, which no multiplier could move."""


def remedy(cause: str) -> str:
    """What to do when every hour fails for this cause."""
    if cause == CONTROLLERS_NOT_SETTLED:
        return "Give each controller a dead band, or let it act only once for each `step.time`."
    return "Check that the series are in kW and of a size that the feeder can carry."


@dataclass(frozen=True)
class Device:
    """A winding and its tap ratio, a bank and its closed steps, or a line that is closed or not."""

    kind: Literal["tap", "steps", "closed"]
    branch: str
    winding: int = 0
    low: float = 0.0
    high: float = 1.0
    step: float = 1.0
    rests_closed: bool = field(default=False, compare=False)
    """Whether a bank is written with no step in, but closed: its control then takes it as on."""

    open_ends: tuple[int, ...] = field(default=(1,), compare=False)
    """The terminals at which a line is opened."""

    def __hash__(self) -> int:
        return hash(self.branch)  # a string keeps its hash, and devices are looked up very often

    @property
    def reading_kind(self) -> str:
        """The kind of reading that reports it."""
        return "status" if self.kind == "closed" else self.kind

    @property
    def rule(self) -> str:
        """What its setting is, for a message."""
        return {
            "tap": f"a ratio in per unit, from {self.low:g} to {self.high:g}, not a tap number",
            "steps": f"the number of closed steps, from 0 to {self.high:g}",
            "closed": "1 for closed or 0 for open",
        }[self.kind]

    def cannot_be_reported(self, settings: Floats) -> Bools:
        """A real tap may have a wider range than its model. NaN is no report."""
        if self.kind == "tap":
            return (settings < min(self.low, 0.8)) | (settings > max(self.high, 1.2))
        return ~np.isin(settings, np.arange(self.high + 1)) & ~np.isnan(settings)

    def position(self, settings: Floats) -> Floats:
        """The tap number, zero at neutral, or the number of closed steps."""
        neutral = (self.low + self.high) / 2 if self.kind == "tap" else 0.0
        return np.round((settings - neutral) / self.step) + 0.0


@dataclass(frozen=True, eq=False)
class Element:
    """A load, generator or PV system: something that a series can drive."""

    name: str
    bus: str
    kw: float
    kvar: float
    kvar_per_kw: float
    """By its power factor, which one of no kW has too."""
    shape: Shape | None
    """The one that it follows in OpenDSS's own run."""
    is_fixed: bool = False
    series_multiplier: float = 1.0
    """The feeder's LoadMult or GenMult, if the engine applies that on top of its series."""
    is_dispatched: bool = False
    sets_own_kvar: bool = False
    shape_keeps_pf: bool = True
    """Else its shape is in kW, and gives it no kvar unless it holds them."""
    panel_limit_kw: float = np.inf
    keeps_panel_limit: bool = False
    """Whether a series is held to that limit too."""
    has_conversion: bool = False
    """Whether thresholds or curves stand between its panels and its output."""

    @property
    def kind(self) -> str:
        return self.name.partition(".")[0]


@dataclass(frozen=True)
class Feeds:
    """What an engine is given hour by hour, in this order."""

    elements: tuple[str, ...] = ()
    """The power of each."""
    shapes: tuple[str, ...] = ()
    """A value for each of these of the feeder's own loadshapes."""


@dataclass(frozen=True, eq=False)
class Operation:
    """Consecutive solved steps, which are hours unless it says. One that failed is NaN."""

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
    steps_an_hour: int = 1

    @property
    def solved(self) -> Bools:
        return ~np.isnan(self.source_kva)

    def during(self, first: int, end: int) -> "Operation":
        """Some of the steps."""
        return self._of(slice(first, end), self.steps_an_hour)

    def on_the_hour(self) -> "Operation":
        """The last step of each hour."""
        return self._of(slice(self.steps_an_hour - 1, None, self.steps_an_hour), 1)

    def _of(self, steps: slice, steps_an_hour: int) -> "Operation":
        kept = range(len(self.source_kva))[steps]
        return Operation(
            self.voltages[steps],
            self.settings[steps],
            self.source_kva[steps],
            self.der_kva[steps],
            self.der_available_kw[steps],
            None if self.port_currents is None else self.port_currents[steps],
            {kept.index(step): cause for step, cause in self.failures.items() if step in kept},
            steps_an_hour,
        )
