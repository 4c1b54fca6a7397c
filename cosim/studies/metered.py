"""What `measure` and `validate` share: the feeder, its meters, and the sampled days."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial

import pandas as pd

from cosim.errors import ConvergenceError, counted, some
from cosim.feeder.cases import open_feeder
from cosim.feeder.feeder import Feeder
from cosim.metering.day_units import DayUnit, Done, days_a_unit, of_the_days
from cosim.metering.days import real_days, sampled_days
from cosim.metering.faults import Faults
from cosim.metering.lasting import LastingFaults
from cosim.metering.metered_day import Gaps, MeteredDay, Metering
from cosim.metering.meters import Meters
from cosim.microgrid.feeder import IslandedFeeder
from cosim.network.equipment import CONTROLLERS_NOT_SETTLED, FAILURE_CAUSES, remedy
from cosim.network.layout import lay_out
from cosim.options.declaration import as_list
from cosim.options.estimation import DroopTolerance
from cosim.options.sampling import SamplerOptions
from cosim.options.studies import Estimate, Measure
from cosim.runtime.progress import progress_bar
from cosim.sampling.departures import time_steps
from cosim.sampling.expectation import Expectation
from cosim.sampling.hold_out import HoldOut
from cosim.sampling.sampler import Sampler
from cosim.simulation.functions import UserFunctions
from cosim.simulation.segments import Segment
from cosim.studies.run import Run, meter_plan


def open_grid_or_island(run: Run, options: Measure | Estimate) -> Feeder:
    feeder = open_feeder(run, options.feeder, options.case)
    if options.droop is None:
        return feeder
    return IslandedFeeder(run, feeder, options.droop, DroopTolerance.of(options).droop_error)


class MeteredStudy:
    def __init__(
        self, run: Run, options: Measure, hold_out: float = 0.0, sampler: Sampler | None = None
    ) -> None:
        self._run, self._options = run, options
        self.feeder = feeder = open_grid_or_island(run, options)
        self._functions = UserFunctions.of(options.controllers)
        run.checksums |= self._functions.checksums()
        plan = meter_plan(options)
        self.meters = Meters(
            feeder, plan, balanced=options.balanced, rho=options.rho, seed=options.seed
        )
        run.include(self.meters._inputs)
        self._lasting = LastingFaults.of(as_list(options.fault), self.meters)
        self.network = self.meters._metered.network
        self.sampler = sampler or Sampler._of_cases(
            run, {feeder._case_name: feeder}, SamplerOptions.of(options)
        )
        self.hold_out = HoldOut(self.sampler._assigned.history, hold_out) if hold_out else None
        self.day_count = len(self.hold_out.chosen(options.days)) if self.hold_out else options.days

    def expectation(self) -> Expectation:
        """The estimator's prior, which knows nothing of the held-out weeks."""
        assigned = self.sampler._assigned
        kept = replace(assigned, history=self.hold_out.kept) if self.hold_out else assigned
        return kept.expectation(self.feeder._case_name, self.feeder._circuit)

    def each_day(
        self, function: Callable[[Iterator[MeteredDay]], Iterable[Done]], label: str
    ) -> Iterator[Done]:
        """What the workers make of each day, in date order. The function is given several."""
        units, workers = self.units(), self._run.workers
        with (
            progress_bar(label, self.day_count, workers.quiet) as advance,
            closing(workers.map(partial(of_the_days, function), units, len(units))) as results,
        ):
            for days in results:
                advance(len(days))
                yield from days

    def units(self) -> list[DayUnit]:
        segments, assignment = list(self._segments()), self.sampler._assignment
        self._run.note(*time_steps(self.feeder._circuit, assignment))
        faults = Faults.of(self._options)
        metering = Metering(self._functions, assignment, self.meters, faults, self._lasting)
        size = days_a_unit(len(self.feeder._circuit.network.nodes), len(segments))
        return [DayUnit(metering, segments[n : n + size]) for n in range(0, len(segments), size)]

    def figures(self, gaps: Sequence[Gaps]) -> dict[str, object]:
        """Also says which hours have no readings."""
        failed = [hour for day in gaps for hour in day.failed_hours]
        solved, name = 24 * len(gaps) - len(failed), self._lasting.feeder._script.name
        causes = (day.cause for day in gaps if day.cause not in FAILURE_CAUSES)
        cause = next(causes, "")  # an island says why it failed
        if not solved:
            reason = cause or remedy(gaps[0].cause)
            raise ConvergenceError(f"No hour of {name} could be solved. {reason}")
        if failed:
            count = counted(len(failed), "hour")
            note = f"No power flow was found for {count}, which have no readings: {some(failed)}."
            self._run.note(f"{note} {cause}".strip())
        if any(day.cause == CONTROLLERS_NOT_SETTLED for day in gaps):
            self._run.note(
                f"In some hours {CONTROLLERS_NOT_SETTLED}. {remedy(CONTROLLERS_NOT_SETTLED)}"
            )
        return {
            "case": self.feeder._case_name,
            "snapshots": solved,
            "failed_hours": len(failed),
            "channels": len(self.meters._plan.channels),
        }

    def tables(self) -> dict[str, pd.DataFrame]:
        return {
            "meters": self.meters.plan,
            "assignment": self.sampler._assigned.table,
            "layout": lay_out(self.network, self.feeder._circuit.coordinates),
        }

    def _segments(self) -> Iterable[Segment]:
        sampler, held, days = self.sampler, self.hold_out, self._options.days
        if not held:
            return sampled_days(sampler._series, self._options.seed, days)
        self._run.note(
            f"The truth is real days from {counted(held.week_count, 'week')} of the history, "
            f"which the estimator's prior leaves out."
        )
        if self.day_count < days:
            self._run.note(
                f"Only {counted(self.day_count, 'day')} are held out, so all of them are run in "
                f"place of the {days:,} asked for."
            )
        return real_days(sampler._assigned.history, sampler._assignment, held.chosen(days))
