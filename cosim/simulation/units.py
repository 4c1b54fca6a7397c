"""The work unit of `assess` and `replay`: some days of one case, through OpenDSS."""

from collections.abc import Iterator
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
from cosim.sampling.history import HOURS, time_stamps
from cosim.sampling.seasons import Schedule
from cosim.simulation.accumulator import Accumulator
from cosim.simulation.indicators import Indicators
from cosim.simulation.loop import Hours
from cosim.simulation.outcome import Outcome
from cosim.simulation.recording import Recorder, pack_parts
from cosim.simulation.segments import Segment
from cosim.simulation.simulation import Simulation

_DAYS_AT_ONCE = 7
_NODE_STEPS_AT_ONCE = 4_000_000


@dataclass(frozen=True, eq=False)
class Case:
    name: str
    simulation: Simulation
    assignment: Assignment
    limits_pu: tuple[float, float]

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

    def run(self) -> dict[str, Array]:
        if not self.sends_record:
            return operate(self)
        with TemporaryDirectory(prefix="cosim-") as folder:
            prefix = Path(folder, "unit")
            return operate(replace(self, record_to=prefix)) | pack_parts(prefix)


def operate(unit: Unit) -> dict[str, Array]:
    """The unit's `Outcome`, as the arrays in which it is saved."""
    case = unit.case
    loop = case.simulation._loop(case.assignment.feeds, ASSESSMENT_TOLERANCE)
    stepper, circuit = loop.stepper, loop.circuit
    indicators = case.indicators(circuit)
    recorder = Recorder(unit.record_to, case.name, circuit) if unit.record_to else None
    steps = stepper.steps_an_hour
    is_large = _DAYS_AT_ONCE * HOURS * steps * len(circuit.network.nodes) > _NODE_STEPS_AT_ONCE
    at_once = 1 if is_large and steps > 1 else _DAYS_AT_ONCE

    def solve(segment: Segment, part: slice, before: Floats | None, sample: int) -> Outcome:
        days, hours = segment.days[part], Hours.of(segment, case.assignment, part)
        operation, own = loop.advance(hours, with_port_currents=recorder is not None)
        if recorder:
            recorder.write(sample, time_stamps(days, steps), operation)
        weekdays = days.day_of_week.to_numpy()
        return indicators.measure(operation, segment.weights[part], weekdays, before, own)

    def weeks(segment: Segment, sample: int) -> Iterator[Outcome]:
        before, count = loop.begin(segment, case.assignment), len(segment.days)
        is_watched = recorder is not None or bool(case.simulation._functions)
        may_repeat, repeats = stepper.repeats_weekly and before is None and not is_watched, False
        for first in range(segment.skipped_days, count, 7):
            end, began = min(first + 7, count), before
            if not repeats or end - first < 7:
                parts = []
                for day in range(first, end, at_once):
                    parts.append(
                        solve(segment, slice(day, min(day + at_once, end)), before, sample)
                    )
                    before = stepper.settings
                week = reduce(Outcome.then, parts)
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
