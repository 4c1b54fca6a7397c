"""The work unit of `assess` and `replay`: some days of one case, through OpenDSS."""

from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from cosim.arrays import Array, Complexes, Floats, Ints
from cosim.engines.opendss.script import Script
from cosim.engines.opendss.stepping import Stepper
from cosim.errors import writing
from cosim.sampling.assignment import Assignment
from cosim.sampling.history import HOURS, hours_of, time_stamps
from cosim.sampling.lead_in import LeadIn
from cosim.sampling.series import Sample, SeriesSampler
from cosim.simulation.indicators import Indicators
from cosim.simulation.outcome import Outcome
from cosim.simulation.recording import Recorder, pack_parts

_DAYS_AT_ONCE = 7
_NODE_STEPS_AT_ONCE = 4_000_000


@dataclass(frozen=True, eq=False)
class Segment:
    """Days that are solved one after another."""

    days: pd.DatetimeIndex
    series: Complexes
    """Days by hours by series."""
    weights: Floats
    """How many days of the year each day stands for."""
    lead_in: Complexes
    """Hours by series, solved first and not counted, which bring the devices to a natural state.

    They start from the feeder's base solve. With none, the days begin as OpenDSS's own run does.
    """
    calendar: Ints
    """Each day's place in the year, for the engine's clock."""
    skipped_days: int = 0
    """How many of the first days only lead up to the rest, and are not counted."""

    def one_day(self, day: int) -> "Segment":
        """After the days that lead up to it."""
        kept = slice(day + 1)
        return Segment(
            self.days[kept],
            self.series[kept],
            np.ones(day + 1),
            self.lead_in,
            self.calendar[kept],
            day,
        )

    @property
    def counted(self) -> slice:
        return slice(self.skipped_days, None)

    @property
    def clock(self) -> Ints:
        """Days by hours: the engine's hour of the year."""
        return hours_of(self.calendar)


class SampledSegments:
    """Makes one case's segments from samples."""

    def __init__(self, sampler: SeriesSampler, assignment: Assignment) -> None:
        self._sampler, self._lead_in = sampler, LeadIn(sampler.history, assignment)

    def __call__(self, sample: Sample) -> Segment:
        # Days with no real past follow their own last hour, as a week follows a week like it.
        day, sampler = sample.first_day, self._sampler
        before = sample.series[-1, -1:] if day is None else self._lead_in.before(day)
        return Segment(sampler.days, sample.series, sampler.weights, before, sample.calendar)


@dataclass(frozen=True, eq=False)
class Case:
    name: str
    script: Script
    assignment: Assignment
    limits_pu: tuple[float, float]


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
    stepper = Stepper(case.script, case.assignment.feeds)
    circuit = stepper.circuit
    indicators = Indicators(circuit.switched, circuit.devices, case.limits_pu)
    recorder = Recorder(unit.record_to, case.name, circuit) if unit.record_to else None

    steps = stepper.steps_an_hour
    is_large = _DAYS_AT_ONCE * HOURS * steps * len(circuit.network.nodes) > _NODE_STEPS_AT_ONCE
    at_once = 1 if is_large and steps > 1 else _DAYS_AT_ONCE

    def solve(segment: Segment, part: slice, before: Floats | None, sample: int) -> Outcome:
        days, values = segment.days[part], case.assignment.feed_values(segment.series[part])
        operation = stepper.advance(
            values, segment.clock[part].ravel(), with_port_currents=recorder is not None
        )
        if recorder:
            recorder.write(sample, time_stamps(days, steps), operation)
        weekdays = days.day_of_week.to_numpy()
        return indicators.measure(operation, segment.weights[part], weekdays, before)

    def weeks(segment: Segment, sample: int) -> Iterator[Outcome]:
        before, count = lead_in(stepper, case.assignment, segment), len(segment.days)
        may_repeat, repeats = stepper.repeats_weekly and before is None and not recorder, False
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


def lead_in(stepper: Stepper, assignment: Assignment, segment: Segment) -> Floats | None:
    """Start a segment. Returns the device settings that its lead-in leaves, if it has one."""
    if not len(segment.lead_in):
        return None
    values = assignment.feed_values(segment.lead_in)
    clock = (segment.clock[0, 0] - np.arange(len(values), 0, -1)) % (365 * HOURS)
    stepper.restart()
    stepper.settle(values[:-1], clock[:-1])
    stepper.advance(values[-1:], clock[-1:])
    for day in range(segment.skipped_days):
        stepper.advance(assignment.feed_values(segment.series[day]), segment.clock[day])
    return stepper.settings
