"""What `measure` and `validate` share: the feeder, its meters, and the sampled days."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from cosim.errors import ConvergenceError, counted, some
from cosim.feeder.cases import open_feeder
from cosim.feeder.feeder import Feeder
from cosim.metering.day_units import (
    DayFunction,
    DayUnit,
    Done,
    days_a_unit,
    into_files,
    of_the_days,
    out_of_files,
)
from cosim.metering.days import real_days, sampled_days
from cosim.metering.faults import Faults
from cosim.metering.lasting import LastingFaults
from cosim.metering.metered_day import Gaps, Metering
from cosim.metering.meters import Meters
from cosim.microgrid.feeder import IslandedFeeder
from cosim.network.equipment import CONTROLLERS_NOT_SETTLED, FAILURE_CAUSES, remedy
from cosim.network.layout import lay_out
from cosim.options.declaration import as_list
from cosim.options.estimation import DroopTolerance
from cosim.options.sampling import SamplerOptions
from cosim.options.studies import Estimate, Measure
from cosim.options.timing import Stepped, step_length
from cosim.runtime.markers import relaying_progress
from cosim.runtime.progress import progress_bar
from cosim.sampling.departures import note_time_steps, steps_solved
from cosim.sampling.expectation import Expectation
from cosim.sampling.history import HOURS
from cosim.sampling.hold_out import HoldOut
from cosim.sampling.sampler import Sampler
from cosim.simulation.functions import UserFunctions
from cosim.simulation.segments import Segment
from cosim.studies.run import Run, meter_plan


def open_grid_or_island(run: Run, options: Measure | Estimate) -> Feeder:
    feeder = open_feeder(run, options.feeder, options.case)
    feeder = feeder._for_steps(Stepped.of(options).steps_an_hour)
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
            run, {feeder._case_name: feeder}, SamplerOptions.of(options), options.steps_an_hour
        )
        self.hold_out = HoldOut(self.sampler._assigned.history, hold_out) if hold_out else None
        self._real_days: list[int] | None = None
        """Of the history, if they are metered in place of sampled ones."""
        if self.hold_out:
            self._real_days = self.hold_out.chosen(options.days)
        elif not (sampler or self.sampler._can_draw):
            self._real_days = list(
                range(min(options.days, len(self.sampler._assigned.history.days)))
            )
        self.day_count = len(self._real_days) if self._real_days else options.days
        self.snapshot_count = HOURS * options.steps_an_hour * self.day_count

    @property
    def span(self) -> str:
        steps = self._options.steps_an_hour
        return counted(self.day_count, "day") + f" at --resolution={step_length(steps)}" * (
            steps > 1
        )

    def expectation(self) -> Expectation:
        """The estimator's prior, which knows nothing of the held-out weeks."""
        assigned = self.sampler._assigned
        kept = replace(assigned, history=self.hold_out.kept) if self.hold_out else assigned
        if self._real_days and not self.hold_out:
            self._run.note(
                "The pseudo-readings come from the same days as the true state, so these errors "
                "are too optimistic."
            )
        return kept.expectation(self.feeder._case_name, self.feeder._circuit)

    def each_day(self, function: DayFunction[Done], label: str) -> Iterator[Done]:
        """What the workers make of each day, in date order. The function is given several."""
        if self._options.steps_an_hour > 1:
            yield from self._each_part(function, label.replace("days", "hours"))
            return
        units, workers = self.units(), self._run.workers
        with (
            progress_bar(label, self.day_count, workers.quiet) as advance,
            closing(workers.map(partial(of_the_days, function), units, len(units))) as results,
        ):
            for days in results:
                advance(len(days))
                yield from days

    def _each_part(self, function: DayFunction[Done], label: str) -> Iterator[Done]:
        units, workers, hours = self.units(), self._run.workers, HOURS * self.day_count
        with progress_bar(label, hours, workers.quiet) as advance:
            if workers.scheduler:  # whose machines have disks of their own
                work = partial(of_the_days, function)
                with closing(workers.map(work, units, len(units))) as results:
                    for unit, parts in zip(units, results, strict=True):
                        advance(HOURS * len(unit.segments))
                        yield from parts
                return
            with (
                TemporaryDirectory(prefix="cosim-", ignore_cleanup_errors=True) as folder,
                relaying_progress(advance, hours) as on_hours,
            ):
                spooled = partial(into_files, function, Path(folder), on_hours)
                with closing(workers.map(spooled, units, len(units))) as files:
                    for paths in files:
                        yield from out_of_files(paths)

    def units(self) -> list[DayUnit]:
        segments, assignment = list(self._segments()), self.sampler._assignment
        circuit, asked = self.feeder._circuit, self._options.steps_an_hour
        note_time_steps(self._run, circuit, assignment, asked)
        faults, rows = Faults.of(self._options), steps_solved(circuit, assignment, asked)
        metering = Metering(
            self._functions, assignment, self.meters, faults, self._lasting, asked, rows
        )
        size = days_a_unit(len(circuit.network.nodes) * rows, len(segments))
        return [DayUnit(metering, segments[n : n + size]) for n in range(0, len(segments), size)]

    def figures(self, gaps: Sequence[Gaps]) -> dict[str, object]:
        """Also says which hours have no readings."""
        solved, failed = (
            sum(day.solved for day in gaps),
            [t for day in gaps for t in day.failed_times],
        )
        name, steps = self._lasting.feeder._script.name, self._options.steps_an_hour
        causes = (day.cause for day in gaps if day.cause not in FAILURE_CAUSES)
        cause = next(causes, "")  # an island says why it failed
        if not solved:
            reason = cause or remedy(gaps[0].cause)
            raise ConvergenceError(f"No hour of {name} could be solved. {reason}")
        if failed:
            count = counted(len(failed), "hour" if steps == 1 else "step")
            note = f"There are no readings for {count} with no power flow solution: {some(failed)}."
            self._run.note(f"{note} {cause}".strip())
        if any(day.cause == CONTROLLERS_NOT_SETTLED for day in gaps):
            self._run.note(
                f"In some hours {CONTROLLERS_NOT_SETTLED}. {remedy(CONTROLLERS_NOT_SETTLED)}"
            )
        return {
            "case": self.feeder._case_name,
            "snapshots": solved,
            "failed_hours": len(failed) if steps == 1 else len(failed) / steps,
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
        history = sampler._assigned.history
        if self._real_days is None:
            return sampled_days(sampler._series, self._options.seed, days)
        if not held:
            self._run.note(
                f"A history of {counted(len(history.days), 'day')} is too short to draw from, so "
                f"the study uses {counted(self.day_count, 'real day')} of it"
                f"{f', in place of the {days:,} asked for' * (self.day_count < days)}."
            )
            return real_days(history, sampler._assignment, self._real_days)
        self._run.note(
            f"The true state comes from real days in {counted(held.week_count, 'week')} of the "
            f"history. The pseudo-readings do not use those weeks."
        )
        if self.day_count < days:
            self._run.note(
                f"Only {counted(self.day_count, 'day')} are held out, so all of them are run in "
                f"place of the {days:,} asked for."
            )
        return real_days(history, sampler._assignment, self._real_days)
