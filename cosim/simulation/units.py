"""The work unit of `assess` and `replay`: some days of one case, through OpenDSS."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from cosim.arrays import Array, Floats
from cosim.engines.opendss.circuit import ASSESSMENT_TOLERANCE, Circuit
from cosim.errors import writing
from cosim.sampling.assignment import Assignment
from cosim.sampling.history import time_stamps
from cosim.sampling.seasons import Schedule
from cosim.simulation.accumulator import Accumulator
from cosim.simulation.indicators import Indicators
from cosim.simulation.loop import Hours
from cosim.simulation.outcome import Outcome
from cosim.simulation.recording import Recorder, pack_parts
from cosim.simulation.segments import WEEK, Segment, days_and_hours, parts
from cosim.simulation.simulation import Simulation


@dataclass(frozen=True, eq=False)
class Case:
    name: str
    simulation: Simulation
    assignment: Assignment
    limits_pu: tuple[float, float]
    steps_an_hour: int = 1
    """Above 1 at a resolution below an hour, and then the segments have their detail."""

    @property
    def circuit(self) -> Circuit:
        """At its base solve. A worker steps another, and never asks for this one."""
        return self.simulation._feeder._circuit

    def indicators(self, circuit: Circuit) -> Indicators:
        # A controller may move any tap, and every unit must count the same ones.
        is_controlled = bool(self.simulation._functions.controllers)
        spare = (
            {d: tap for d, tap in circuit.resting.items() if d.kind == "tap"}
            if is_controlled
            else {}
        )
        return Indicators(circuit.switched, circuit.devices, self.limits_pu, spare)

    def accumulator(self, replicate_size: int = 1, schedule: Schedule | None = None) -> Accumulator:
        ders = [der.name for der in self.circuit.network.ders]
        return Accumulator(self.indicators(self.circuit), ders, replicate_size, schedule)


@dataclass(frozen=True, eq=False)
class Unit:
    case: Case
    samples: list[list[Segment]]
    first_sample: int = 1
    record_to: Path | None = None
    sends_record: bool = False
    """Whether the record's parts come back among the arrays, from a machine with its own disk."""
    is_replay: bool = False
    """Whether to measure `continuity`."""
    on_hours: Callable[[int], None] | None = None
    """It is told of the hours as they are solved."""

    def run(self) -> dict[str, Array]:
        if not self.sends_record:
            return operate(self)
        with TemporaryDirectory(prefix="cosim-") as folder:
            prefix = Path(folder, "unit")
            return operate(replace(self, record_to=prefix)) | pack_parts(prefix)


def operate(unit: Unit) -> dict[str, Array]:
    """The unit's `Outcome`, as the arrays in which it is saved."""
    case = unit.case
    loop = case.simulation._loop(case.assignment.feeds, ASSESSMENT_TOLERANCE, case.steps_an_hour)
    stepper, circuit = loop.stepper, loop.circuit
    indicators = case.indicators(circuit)
    recorder = Recorder(unit.record_to, case.name, circuit) if unit.record_to else None
    before: Floats | None = None

    def solve(segment: Segment, part: range, sample: int) -> Outcome:
        nonlocal before
        hours = Hours.within(segment, case.assignment, part, case.steps_an_hour)
        operation, own = loop.advance(hours, with_port_currents=recorder is not None)
        days, of_day = days_and_hours(part)
        dates, weights = segment.days[days], segment.weights[days]
        if recorder:
            recorder.write(sample, time_stamps(dates, stepper.steps_an_hour, of_day), operation)
        follows = segment.follows[part.start : part.stop] if unit.is_replay else None
        weekdays, began, before = dates.day_of_week.to_numpy(), before, stepper.settings
        if unit.on_hours:
            unit.on_hours(len(part))
        return indicators.measure(operation, weights, weekdays, began, own, of_day, follows)

    def weeks(segment: Segment, sample: int) -> Iterator[Outcome]:
        nonlocal before
        before = loop.begin(segment, case.assignment)
        is_watched = recorder is not None or bool(case.simulation._functions)
        may_repeat, repeats = stepper.repeats_weekly and before is None and not is_watched, False
        for hours in parts(segment.counted_hours, WEEK):
            began = before
            if not repeats or len(hours) < WEEK:
                solved = (solve(segment, part, sample) for part in parts(hours, loop.hours_at_once))
                week = reduce(Outcome.then, solved)
                repeats = (
                    may_repeat and began is not None and np.array_equal(began, stepper.settings)
                )
            yield week

    with writing(unit.record_to or Path()), recorder or nullcontext():
        outcomes = [
            reduce(Outcome.then, (week for each in segments for week in weeks(each, sample)))
            for sample, segments in enumerate(unit.samples, start=unit.first_sample)
        ]
    return Outcome.side_by_side(outcomes).to_arrays()
