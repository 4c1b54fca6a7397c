"""One case over one year, and the plant that is tried in it."""

from dataclasses import dataclass
from functools import cached_property

from cosim.arrays import Complexes, Floats, Ints
from cosim.engines.opendss.automation import Controls
from cosim.engines.opendss.circuit import Circuit
from cosim.engines.opendss.plants import PlantStepper
from cosim.hosting.places import Limits, Places
from cosim.network.plant import Plant, Site
from cosim.simulation.segments import Segment
from cosim.simulation.units import Case

CURTAILED_PCT = (1, 2, 5)


@dataclass(frozen=True)
class Aims:
    hours: int
    top_kw: float
    token_kw: float
    """A smaller plant that fits only within the tolerance for worsening counts as none."""
    every_hour: bool


@dataclass(frozen=True, eq=False)
class Scenario:
    case: Case
    segment: Segment
    plant: Plant
    output: Floats
    """The plant's in each hour, for each kW of its size."""
    limits: Limits
    controls: Controls

    @property
    def is_history(self) -> bool:
        """The synthetic years are numbered from 1."""
        return not self.segment.number

    def stepper(self, *sites: Site) -> PlantStepper:
        script, feeds = self.case.simulation._feeder._script, self.case.assignment.feeds
        return PlantStepper(script, feeds, sites, self.plant.has_volt_var)

    def places(self, circuit: Circuit) -> Places:
        sensors = [each for _, each in (*self.controls.regulators, *self.controls.banks)]
        return Places(circuit.switched, self.limits, sensors)

    def values(self, hours: Ints) -> Complexes:
        """What drives the feeder's own elements in these hours."""
        series = self.segment.series
        return self.case.assignment.feed_values(series.reshape(-1, series.shape[-1])[hours])

    @cached_property
    def clock(self) -> Ints:
        return self.segment.clock.ravel()
