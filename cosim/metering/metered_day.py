"""Sampled days through OpenDSS into meter readings: what `measure` and `validate` share."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd
from scipy.special import ndtr

from cosim.arrays import Bools, Complexes, Floats, Ints
from cosim.engines.opendss.circuit import TRUTH_TOLERANCE
from cosim.engines.opendss.script import Script
from cosim.engines.opendss.stepping import Stepper
from cosim.errors import ConvergenceError, counted, some
from cosim.estimation.posing import Assumptions, ProblemBuilder
from cosim.feeder.finding import find_feeder
from cosim.metering.faults import Faults
from cosim.metering.installed import read_meters
from cosim.metering.network import MeteredNetwork, open_view
from cosim.metering.noise import meter_sigmas, standard_errors
from cosim.metering.places import Channel
from cosim.metering.plan import MeterPlan
from cosim.metering.tables import reading_table
from cosim.microgrid.islanding import Islanding, step_island
from cosim.network.equipment import Device
from cosim.sampling.assigning import HistoryOptions, load_cases
from cosim.sampling.assignment import Assignment
from cosim.sampling.departures import time_steps
from cosim.sampling.expectation import Expectation
from cosim.sampling.history import time_stamps
from cosim.sampling.series import Sample, SeriesSampler
from cosim.simulation.units import Segment, lead_in
from cosim.studies.run import PathLike, Run
from cosim.tables.table import TableSource


@dataclass(frozen=True, eq=False)
class DayUnit:
    script: Script
    assignment: Assignment
    segment: Segment
    plan: MeterPlan
    assumptions: Assumptions
    expectation: Expectation | None
    faults: Faults
    balanced: bool
    islanding: Islanding | None
    seed: int
    number: int


class MeteredStudy:
    """The feeder, meters and days that a call's options name."""

    def __init__(
        self,
        run: Run,
        feeder: PathLike,
        case: PathLike | None,
        meters: TableSource | None,
        history: HistoryOptions,
        balanced: bool,
        droop: TableSource | None,
    ) -> None:
        found = find_feeder(run, feeder)
        self.run = run
        self.case, self.metered = open_view(run, found, case, balanced, droop)
        self.plan, self.meters = read_meters(run, found, self.metered, meters)
        self.loading = load_cases(run, found, {self.case: self.metered.circuit}, history)
        self.assignment = self.loading.assignments[self.case]

    def units(self, days: int, assumptions: Assumptions, faults: Faults) -> Iterator[DayUnit]:
        """One day of each sampled week, from a Monday on, so that a few days span the seasons."""
        options, history = self.run.options, self.loading.history
        sampler = SeriesSampler(history, options["correlation"])
        self.run.note(*sampler.notes, *time_steps(self.metered.circuit, self.assignment))
        from_history = assumptions.pseudo_from == "history"
        expectation = (
            self.loading.expectation(self.case, self.metered.circuit) if from_history else None
        )
        dates = pd.date_range(sampler.days[0], periods=days)
        return (
            DayUnit(
                self.metered.circuit.script,
                self.assignment,
                _last_hour_and_day(dates[number:][:1], week, number % 7),
                self.plan,
                assumptions,
                expectation,
                faults,
                options["balanced"],
                self.metered.islanding,
                options["seed"],
                number,
            )
            for number, week in enumerate(islice(sampler.draw(options["seed"]), days))
        )

    def note_failures(self, failed: Sequence[str], solved: int) -> None:
        if not solved:
            raise ConvergenceError(
                f"No hour of {self.metered.circuit.script.name} could be solved. Check that the "
                f"series are in kW and of a size that the feeder can carry."
            )
        if failed:
            count = counted(len(failed), "hour")
            self.run.note(
                f"No power flow was found for {count}, which have no readings: {some(failed)}."
            )


def _last_hour_and_day(date: pd.DatetimeIndex, week: Sample, day: int) -> Segment:
    before = week.series[day - 1]
    return Segment(date, week.series[day][None], np.ones(1), before[-1:], week.calendar[day:][:1])


class MeteredDay:
    """One day's truth and readings, for the hours that OpenDSS solved.

    `values` and `sigmas` are per unit, hours by the channels of `snapshots.model`.
    """

    def __init__(self, unit: DayUnit) -> None:
        assignment = unit.assignment
        self._stepper = Stepper(unit.script, assignment.feeds, TRUTH_TOLERANCE)
        circuit = self._stepper.circuit
        self.metered = metered = MeteredNetwork(circuit, unit.balanced, unit.islanding)
        before = lead_in(self._stepper, assignment, unit.segment)
        power = assignment.feed_values(unit.segment.series)
        if unit.islanding:
            operation, frequency = step_island(self._stepper, unit.islanding, power)
        else:
            clock, frequency = unit.segment.clock.ravel(), np.empty((len(power), 0))
            operation = self._stepper.advance(power, clock, with_port_currents=True).on_the_hour()
        assert operation.port_currents is not None and before is not None
        solved, stamps = operation.solved, time_stamps(unit.segment.days)
        self.times, self.failed = stamps[solved], list(stamps[~solved].strftime("%Y-%m-%d %H:%M"))
        self.snapshots = ProblemBuilder(
            metered.places, metered.solved, unit.plan.channels, unit.assumptions
        )
        model, real = self.snapshots.model, slice(len(unit.plan.channels))

        voltages, settings = operation.voltages[solved], operation.settings[solved]
        currents = circuit.switched.currents(voltages, settings)
        shape = (len(self.times), len(model.channels))
        self.true_values, self.values, self.sigmas = np.empty((3, *shape))
        self.truth: Complexes = np.empty(
            (len(self.times), len(metered.network.nodes)), dtype=complex
        )
        self.frequencies_hz = circuit.script.base_frequency_hz * frequency[solved].ravel()
        for hour, state in enumerate(
            np.hstack([voltages, operation.port_currents[solved], frequency[solved]])
        ):
            state = metered.state(state)
            self.truth[hour] = state[: self.truth.shape[1]]
            self.true_values[hour] = model.values(state, metered.row_currents(currents[hour]))
            self.values[hour], self.sigmas[hour] = self._read(unit, hour)

        rng = np.random.default_rng(np.random.SeedSequence(unit.seed, spawn_key=(3, unit.number)))
        self.is_corrupted: Bools = np.zeros(shape, dtype=bool)
        self.values[:, real], self.is_corrupted[:, real] = unit.faults.corrupt(
            self.values[:, real], self.sigmas[:, real], model.kinds[real], model.partner[real], rng
        )
        self.reported = unit.faults.reported_settings(settings, before, rng)

    def settings(self, hour: int) -> dict[Device, float]:
        """The devices as they were reported."""
        return dict(zip(self.metered.circuit.devices, self.reported[hour].tolist(), strict=True))

    def readings(self, hours: slice = slice(None), channels: Ints | None = None) -> pd.DataFrame:
        """In the form that `estimate` reads: the real channels or those given, and the settings."""
        model, reported = self.snapshots.model, self.reported[hours]
        kept = np.arange(self.snapshots.real_count) if channels is None else channels
        devices = [Channel(d.kind, d.branch, d.winding, "") for d in self.metered.circuit.devices]
        table = reading_table(
            self.times[hours],
            [*(model.channels[index] for index in kept), *devices],
            value=np.hstack([(self.values[hours] * model.units)[:, kept], reported]),
            sigma=np.hstack([(self.sigmas[hours] * model.units)[:, kept], np.nan * reported]),
        )
        return table.dropna(subset="value")

    def _read(self, unit: DayUnit, hour: int) -> tuple[Floats, Floats]:
        snapshots, true, real = self.snapshots, self.true_values[hour], len(unit.plan.channels)
        assumptions, time = unit.assumptions, self.times[hour]
        sigmas = np.append(
            meter_sigmas(snapshots.model, unit.plan, true),
            snapshots.pseudo.sigmas(true[real:], assumptions.pseudo_error_pct),
        )
        stream = np.random.SeedSequence(unit.seed, spawn_key=(1, unit.number, time.hour))
        errors = standard_errors(snapshots.model, assumptions.rho, np.random.default_rng(stream))
        values = true + sigmas * errors
        if assumptions.has_forecast and assumptions.pseudo_band_pct is not None:
            # The truth lies anywhere in the band around the forecast.
            place = 2 * ndtr(errors[real:]) - 1
            values[real:] = true[real:] / (1 + min(assumptions.pseudo_band_pct / 100, 0.9) * place)
            sigmas[real:] = snapshots.band_sigmas(values[real:])
        elif not assumptions.has_forecast:
            expected = unit.expectation.at(time) if unit.expectation else None
            values[real:], sigmas[real:] = snapshots.pseudo_readings(expected)
        return values, sigmas
