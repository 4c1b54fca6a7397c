"""The work unit of `measure` and `validate`: some days, which share one compile of the feeder."""

import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

from cosim.errors import writing
from cosim.metering.metered_day import MeteredDay, Metering
from cosim.simulation.segments import Segment

Done = TypeVar("Done")
DayFunction: TypeAlias = Callable[[Iterator[MeteredDay]], Iterable[Done]]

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


def of_the_days(function: DayFunction[Done], unit: DayUnit) -> list[Done]:
    return list(function(unit.days()))


def into_files(
    function: DayFunction[Done], folder: Path, on_hours: Callable[[int], None], unit: DayUnit
) -> list[Path]:
    """A file for what is made of each part, for a whole day by the second could fill the memory."""

    def watched() -> Iterator[MeteredDay]:
        for part in unit.days():
            yield part
            on_hours(len(part.hours))

    paths = []
    for number, done in enumerate(function(watched())):
        paths.append(folder / f"{unit.segments[0].number}-{number}")
        with writing(folder):
            paths[-1].write_bytes(pickle.dumps(done, pickle.HIGHEST_PROTOCOL))
    return paths


def out_of_files(paths: Iterable[Path]) -> Iterator[Any]:
    for path in paths:
        yield pickle.loads(path.read_bytes())
        path.unlink()
