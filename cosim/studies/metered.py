"""What `measure` and `validate` share: the feeder, its meters, and the sampled days."""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
import pandas as pd

from cosim.errors import ConvergenceError, counted, some
from cosim.feeder.cases import open_feeder
from cosim.feeder.feeder import Feeder
from cosim.metering.faults import Faults
from cosim.metering.metered_day import DayUnit, Gaps
from cosim.metering.meters import Meters
from cosim.microgrid.feeder import IslandedFeeder
from cosim.network.equipment import CONTROLLERS_NOT_SETTLED, remedy
from cosim.network.layout import lay_out
from cosim.options.sampling import SamplerOptions
from cosim.options.studies import Estimate, Measure
from cosim.sampling.departures import time_steps
from cosim.sampling.sampler import Sampler
from cosim.simulation.segments import Segment
from cosim.simulation.simulation import Simulation
from cosim.studies.run import Run, meter_plan


def open_grid_or_island(run: Run, options: Measure | Estimate) -> Feeder:
    feeder = open_feeder(run, options.feeder, options.case)
    return feeder if options.droop is None else IslandedFeeder(run, feeder, options.droop)


class MeteredStudy:
    def __init__(self, run: Run, options: Measure) -> None:
        self._run, self._options = run, options
        self.feeder = feeder = open_grid_or_island(run, options)
        self._simulation = Simulation(feeder, controllers=options.controllers)
        run.checksums |= self._simulation._functions.checksums()
        plan = meter_plan(options)
        self.meters = Meters(
            feeder, plan, balanced=options.balanced, rho=options.rho, seed=options.seed
        )
        run.include(self.meters._inputs)
        self.network = self.meters._metered.network
        self.sampler = Sampler._of_cases(
            run, {feeder._case_name: feeder}, SamplerOptions.of(options)
        )

    def units(self) -> Iterator[DayUnit]:
        """One day of each sampled week, from a Monday on, so that a few days span the seasons."""
        options, series, assignment = self._options, self.sampler._series, self.sampler._assignment
        self._run.note(*time_steps(self.feeder._circuit, assignment))
        dates, faults = pd.date_range(series.days[0], periods=options.days), Faults.of(options)
        for number, week in enumerate(islice(series.draw(options.seed), options.days)):
            day = number % 7
            last_hour, calendar = week.series[day - 1][-1:], week.calendar[day:][:1]
            segment = Segment(
                dates[number:][:1],
                week.series[day][None],
                np.ones(1),
                last_hour,
                calendar,
                number + 1,
            )
            yield DayUnit(self._simulation, assignment, segment, self.meters, faults)

    def figures(self, gaps: Sequence[Gaps]) -> dict[str, object]:
        """Also says which hours have no readings."""
        failed = [hour for day in gaps for hour in day.failed_hours]
        solved, name = 24 * len(gaps) - len(failed), self.feeder._script.name
        if not solved:
            raise ConvergenceError(f"No hour of {name} could be solved. {remedy(gaps[0].cause)}")
        if failed:
            count = counted(len(failed), "hour")
            self._run.note(
                f"No power flow was found for {count}, which have no readings: {some(failed)}."
            )
        if any(day.cause == CONTROLLERS_NOT_SETTLED for day in gaps):
            self._run.note(
                f"In some hours {CONTROLLERS_NOT_SETTLED}. {remedy(CONTROLLERS_NOT_SETTLED)}"
            )
        if switches := dict.fromkeys(line for day in gaps for line in day.switches):
            self._run.note(
                f"Controllers set {some(switches)}, but readings do not report switches. An "
                f"estimator takes them as the files leave them."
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
