"""The work unit of `measure` and `validate`: some days, which share one compile of the feeder."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

from cosim.metering.metered_day import MeteredDay, Metering
from cosim.simulation.segments import Segment

Done = TypeVar("Done")

_MOST_DAYS, _MOST_NODE_DAYS = 32, 60_000
_FEWEST_UNITS = 8


def days_a_unit(nodes: int, days: int) -> int:
    """A compile costs days of solving, but a short run is still spread over the workers.

    It depends on the problem alone, so that any number of workers rounds alike.
    """
    return max(min(_MOST_DAYS, _MOST_NODE_DAYS // nodes, days // _FEWEST_UNITS), 1)


@dataclass(frozen=True, eq=False)
class DayUnit:
    metering: Metering
    segments: Sequence[Segment]

    def days(self) -> Iterator[MeteredDay]:
        return self.metering.days(self.segments)


def of_the_days(
    function: Callable[[Iterator[MeteredDay]], Iterable[Done]], unit: DayUnit
) -> list[Done]:
    return list(function(unit.days()))
