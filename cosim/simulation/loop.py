"""The time-step loop: OpenDSS solves, the user's controllers act, the indicators are read."""

from collections import deque
from collections.abc import Iterator, Mapping
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from cosim.arrays import Complexes, Floats, Ints
from cosim.engines.opendss.stepping import Control, Stepper
from cosim.engines.opendss.targets import Target
from cosim.engines.opendss.trace import Trace
from cosim.network.equipment import Operation
from cosim.sampling.assignment import Assignment
from cosim.sampling.history import HOURS, time_stamps
from cosim.simulation.functions import UserFunctions
from cosim.simulation.readout import Readout
from cosim.simulation.segments import WEEK, Segment, days_and_hours, parts, whole_part
from cosim.simulation.step import Place, Setter, Step

_NODE_STEPS, _FINE_NODE_STEPS = 4_000_000, 420_000
_Pace: TypeAlias = tuple[int, int]
"""The steps in an hour, and in a row."""


class Hours(NamedTuple):
    """Some hours to solve: a row for each, or for each step at a finer resolution."""

    values: Complexes
    """Rows by feeds."""
    clock: Ints
    times: pd.DatetimeIndex
    first: int
    """How many rows of their run come before them. In a lead-in it is negative."""
    sample: int
    stream: int

    @classmethod
    def of(cls, segment: Segment, assignment: Assignment, days: slice) -> "Hours":
        dates = segment.days[days]
        if segment.days_to_its_season:
            dates = dates + pd.Timedelta(days=segment.days_to_its_season)
        return cls(
            assignment.feed_values(segment.series[days]),
            segment.clock[days].ravel(),
            time_stamps(dates),
            HOURS * (days.start or 0),
            segment.number,
            segment.number - 1,
        )

    @classmethod
    def within(cls, segment: Segment, assignment: Assignment, hours: range, rows: int) -> "Hours":
        """Whole days, or a part of one, with so many `rows` an hour."""
        days, of_day = days_and_hours(hours)
        if rows == 1:
            return cls.of(segment, assignment, days).part(of_day.start, of_day.start + len(hours))
        assert segment.detail is not None
        detail = segment.detail.with_shapes(set(assignment.shapes.values()))
        series = [detail.at(day, of_day, rows) for day in range(days.start, days.stop)]
        dates = segment.days[days] + pd.Timedelta(days=segment.days_to_its_season)
        places = np.arange(rows * of_day.start, rows * of_day.stop)
        return cls(
            assignment.feed_values(np.concatenate(series)),
            (rows * HOURS * segment.calendar[days, None] + places).ravel(),
            time_stamps(dates, rows, of_day),
            rows * hours.start,
            segment.number,
            segment.number - 1,
        )

    @classmethod
    def leading_into(cls, segment: Segment, assignment: Assignment) -> "Hours":
        start, back = cls.of(segment, assignment, slice(1)), np.arange(len(segment.lead_in), 0, -1)
        return start._replace(
            values=assignment.feed_values(segment.lead_in),
            clock=(start.clock[0] - back) % (365 * HOURS),
            times=pd.DatetimeIndex(start.times.to_numpy()[0] - back * np.timedelta64(1, "h")),
            first=-len(back),
        )

    def part(self, first: int, end: int) -> "Hours":
        values, clock, times = self.values[first:end], self.clock[first:end], self.times[first:end]
        return self._replace(values=values, clock=clock, times=times, first=self.first + first)


class TimeLoop:
    def __init__(self, stepper: Stepper, title: str, functions: UserFunctions) -> None:
        self.stepper, self.circuit = stepper, stepper.circuit
        self._title, self._given = title, functions
        self._functions = functions
        self._pace = stepper.steps_an_hour, stepper.steps_an_hour // stepper.rows_an_hour

    def begin(self, segment: Segment, assignment: Assignment) -> Floats | None:
        """With fresh functions. Returns the settings that the lead-in leaves, if there is one."""
        self._functions = self._given.fresh()
        if not len(segment.lead_in):
            return None
        hours, rows = Hours.leading_into(segment, assignment), self.stepper.rows_an_hour
        # At a finer resolution, time does not pass in the last hour either.
        settled = len(segment.lead_in) - (rows == 1)
        self.stepper.restart()
        settling = hours.part(0, settled)
        self.stepper.settle(settling.values, settling.clock, self._control(settling, (1, 1)))
        if rows == 1:
            deque(self._solve(hours.part(settled, settled + 1)), maxlen=0)
        for part in parts(range(HOURS * segment.skipped_days), min(self.hours_at_once, HOURS)):
            deque(self._solve(Hours.within(segment, assignment, part, rows)), maxlen=0)
        return self.stepper.settings

    @property
    def hours_at_once(self) -> int:
        """So that memory depends on neither the length of a run nor, much, on its resolution."""
        size = self.stepper.steps_an_hour * len(self.circuit.network.nodes)
        if self.stepper.rows_an_hour > 1:
            return whole_part(min(_FINE_NODE_STEPS // size, WEEK))
        return HOURS if WEEK * size > _NODE_STEPS and self.stepper.steps_an_hour > 1 else WEEK

    def advance(
        self, hours: Hours, with_port_currents: bool = False
    ) -> tuple[Operation, dict[str, Floats]]:
        """The solved steps as arrays, and the user's indicators at each."""
        count, steps = len(hours.times) // self.stepper.rows_an_hour, self.stepper.steps_an_hour
        trace = Trace(self.circuit, count, steps, with_port_currents)
        own = {name: np.full(count * steps, np.nan) for name in self._functions.indicators}
        for index in self._solve(hours, trace):
            if own and index not in trace.failures:
                self._indicate(self._step(hours, index, self._pace, None), own, index)
        return trace.operation(), own

    def steps(self, hours: Hours) -> Iterator[Step]:
        """What is set on a step takes effect in the next."""
        for index in self._solve(hours):
            yield self._step(hours, index, self._pace, self._set_for_later)

    @cached_property
    def _readout(self) -> Readout:
        return Readout(self._title, self.circuit.switched, self.stepper.overrides.targets)

    def _solve(self, hours: Hours, trace: Trace | None = None) -> Iterator[int]:
        control = self._control(hours, self._pace)
        return self.stepper.steps(hours.values, hours.clock, trace, control)

    def _step(self, hours: Hours, index: int, pace: _Pace, setter: Setter | None) -> Step:
        hour, part = divmod(hours.first * pace[1] + index, pace[0])
        place = Place(hours.times, index // pace[1], hour, part, *pace, hours.sample, hours.stream)
        return Step(place, self.stepper.moment(), self._readout, setter)

    def _control(self, hours: Hours, pace: _Pace) -> Control | None:
        if not self._functions.controllers:
            return None
        return partial(self._call_controllers, hours, pace)

    def _call_controllers(self, hours: Hours, pace: _Pace, index: int) -> bool:
        """Each sees the same solution. Two that undo each other's settings never settle."""
        overrides, asked, has_changed = self.stepper.overrides, dict[Target, float](), False
        step = self._step(hours, index, pace, partial(self._collect, asked))
        for number in range(len(self._functions.controllers)):
            self._functions.control(number, step)
            has_changed |= overrides.ask(asked, step._moment.settings)
            asked.clear()
        step._setter = None
        return has_changed

    def _indicate(self, step: Step, own: Mapping[str, Floats], index: int) -> None:
        for name, values in own.items():
            values[index] = self._functions.indicate(name, step)

    def _collect(
        self,
        asked: dict[Target, float],
        element: str,
        winding: int | None,
        values: Mapping[str, object],
    ) -> None:
        asked |= self.stepper.overrides.targets.find(element, winding, values)

    def _set_for_later(
        self, element: str, winding: int | None, values: Mapping[str, object]
    ) -> None:
        overrides = self.stepper.overrides
        overrides.ask(overrides.targets.find(element, winding, values), [])
