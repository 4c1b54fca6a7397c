"""A sampled day through OpenDSS into meter readings: what `measure` and `validate` share."""

from collections.abc import Iterable, Iterator
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from cosim.arrays import Bools, Complexes, Floats
from cosim.metering.faults import Faults
from cosim.metering.lasting import LastingFaults
from cosim.metering.meters import Meters
from cosim.metering.snapshots import Snapshots
from cosim.metering.tables import reading_table
from cosim.network.equipment import Device
from cosim.network.switching import SwitchedNetwork
from cosim.network.tables import voltage_table
from cosim.sampling.assignment import Assignment
from cosim.sampling.history import HOURS
from cosim.simulation.functions import UserFunctions
from cosim.simulation.loop import Hours, TimeLoop
from cosim.simulation.segments import Segment, parts
from cosim.simulation.step import stamp
from cosim.streams import Stream


@dataclass(frozen=True, eq=False)
class Metering:
    """All that a study's days have in common."""

    functions: UserFunctions
    assignment: Assignment
    meters: Meters
    faults: Faults
    lasting: LastingFaults
    snapshots_an_hour: int = 1
    rows_an_hour: int = 1
    """Those that are solved. The feeder's own shapes may need more than are metered."""

    def days(self, segments: Iterable[Segment]) -> Iterator["MeteredDay"]:
        """At a resolution below an hour, a day may come in several parts."""
        truth = _Truth(self)
        return (part for segment in segments for part in truth.parts(segment))


class _Truth:
    """The true feeder, compiled once for several days."""

    def __init__(self, metering: Metering) -> None:
        self.metering = metering
        self._loop: TimeLoop | None = None
        self._device_count = 0
        self._running: tuple[Segment, Iterator[MeteredDay]] | None = None

    def parts(self, segment: Segment) -> Iterator["MeteredDay"]:
        metering, loop = self.metering, self._fresh_loop()
        before = loop.begin(segment, metering.assignment)
        assert before is not None
        telemetry = _Telemetry(metering, segment, before)
        for hours in parts(range(HOURS), loop.hours_at_once):
            yield MeteredDay(self, loop, segment, hours, telemetry)

    def part(self, segment: Segment, hours: range) -> "MeteredDay":
        """They are to be asked for in order."""
        if self._running is None or self._running[0] is not segment:
            self._running = segment, self.parts(segment)
        return next(part for part in self._running[1] if part.hours == hours)

    def _fresh_loop(self) -> TimeLoop:
        # A device that was set by hand is followed from then on, which the next day must not do.
        if self._loop is None or len(self._loop.circuit.devices) > self._device_count:
            metering = self.metering
            simulation = metering.lasting.simulation(metering.functions.controllers)
            feeds, rows = metering.assignment.feeds, metering.rows_an_hour
            self._loop = simulation._loop(feeds, rows_an_hour=rows)
            self._device_count = len(self._loop.circuit.devices)
        return self._loop

    @cached_property
    def with_lines_closed(self) -> "_Truth":
        return _Truth(replace(self.metering, lasting=self.metering.lasting.with_lines_closed()))


class _Telemetry:
    """One day's faults. A stuck meter and a stale report last from one part of it to the next."""

    def __init__(self, metering: Metering, segment: Segment, before: Floats) -> None:
        self._faults, self._model, self._before = metering.faults, metering.meters._model, before
        self._rng = Stream.METER_FAULTS.rng(metering.meters._options.seed, segment.number - 1)
        self._first: tuple[Floats, np.random.Generator] | None = None
        self._reported: dict[int, float] = {}

    def corrupt(self, values: Floats, sigmas: Floats) -> tuple[Floats, Bools]:
        model, stuck = self._model, deepcopy(self._first)
        if self._first is None and len(values):
            self._first = values[:1].copy(), deepcopy(self._rng)
        return self._faults.corrupt(values, sigmas, model.kinds, model.partner, self._rng, stuck)

    def report(self, settings: Floats, told: list[int], switched: SwitchedNetwork) -> Floats:
        """Of the devices in these columns."""
        before = switched.widened(self._before)
        last = np.array([self._reported.get(column, before[column]) for column in told])
        reported = self._faults.reported_settings(settings[:, told], last, self._rng)
        if len(reported):
            self._reported = dict(zip(told, reported[-1], strict=True))
        return reported


class Gaps(NamedTuple):
    """What a day's readings do not hold."""

    solved: int
    failed_times: list[str]
    cause: str


class MeteredDay:
    """The truth and the readings of a day, or of some `hours` of it, where OpenDSS solved it."""

    def __init__(
        self, truth: _Truth, loop: TimeLoop, segment: Segment, hours: range, telemetry: _Telemetry
    ) -> None:
        unit = truth.metering
        self._truth, self._segment, self.meters, self.hours = truth, segment, unit.meters, hours
        self.is_hourly = unit.snapshots_an_hour == 1
        meters, lasting, model = unit.meters, unit.lasting, unit.meters._model
        rows = Hours.within(segment, unit.assignment, hours, unit.rows_an_hour)
        # A snapshot is dated at the start of its interval, and read at the last step in it.
        steps = loop.stepper.steps_an_hour // unit.snapshots_an_hour
        ends = list(islice(loop.steps(rows), steps - 1, None, steps))
        starts = rows.times[:: unit.rows_an_hour // unit.snapshots_an_hour]
        solved = [step for step in ends if step.converged]
        self.scan = scan = meters._scan(solved)
        self.keys = [step._place.key for step in solved]
        """Of each snapshot's random stream."""
        times = starts[[row for row, step in enumerate(ends) if step.converged]]
        failed = [step for step in ends if not step.converged]
        cause = str(failed[-1]._moment.failure) if failed else ""
        self.gaps = Gaps(len(solved), [stamp(step.time) for step in failed], cause)

        followed, switched = loop.circuit.devices, loop.circuit.switched
        standing = [switched.widened(np.array(step._moment.settings)) for step in solved]
        settings = np.reshape(standing, (len(times), len(followed)))
        self.true_settings: dict[Device, Floats] = dict(zip(followed, settings.T, strict=True))
        """Of every device that is followed, reported or not: a value for each snapshot."""
        self.true_values = scan.true_values
        self.truth = scan.states[:, : len(model.network.nodes)]
        island = model.network.island
        self.frequencies_hz = scan.states[:, -1].real * island.nominal_hz if island else None

        values, sigmas = lasting.miswiring.read(scan.values, scan.sigmas)
        values, is_gross = telemetry.corrupt(values, sigmas)
        self.is_corrupted: Bools = is_gross | (lasting.miswiring.is_wrong & ~np.isnan(values))
        told = [n for n, d in enumerate(followed) if lasting.is_reported(d)]
        devices = [followed[column] for column in told]
        reported = telemetry.report(settings, told, switched)
        self.snapshots = Snapshots.of(
            times, model.channels, values * model.units, sigmas * model.units, devices, reported
        )

    def foreseen(self) -> list[tuple[Complexes, Complexes]]:
        """Each snapshot's state and row currents, as a forecast has them.

        They come from the feeder with its lines closed, as loads of zero would reveal an open line.
        """
        days = [self]
        if self._truth.metering.lasting.opens_lines and (self.truth == 0).any():
            days.append(self._truth.with_lines_closed.part(self._segment, self.hours))
        found = {
            key: (state, currents)
            for day in days
            for key, state, currents in zip(
                day.keys, day.scan.states, day.scan.row_currents, strict=True
            )
        }
        return [found[key] for key in self.keys]

    def tables(self) -> dict[str, pd.DataFrame]:
        model, readings = self.meters._model, self.snapshots.readings
        errors = reading_table(
            readings.times,
            model.channels,
            value=readings.values,
            sigma=readings.sigmas,
            true_value=self.true_values * model.units,
        )
        tables = {
            "readings": self.snapshots.table(),
            "truth": voltage_table(model.network, self.truth, readings.times),
            "gross_errors": errors[self.is_corrupted.ravel()],
            "true_settings": self._settings_table(),
        }
        if self.frequencies_hz is not None:
            columns = {"time": readings.times, "frequency_hz": self.frequencies_hz}
            tables["frequencies"] = pd.DataFrame(columns)
        return tables

    def _settings_table(self) -> pd.DataFrame:
        times, devices = self.snapshots.readings.times, self.true_settings
        labels = {
            "element": [device.branch for device in devices],
            "kind": [device.reading_kind for device in devices],
        }
        return pd.DataFrame(
            {"time": times.repeat(len(devices))}
            | {name: np.tile(np.array(cells, str), len(times)) for name, cells in labels.items()}
            | {"value": np.transpose([*devices.values()]).ravel()}
        )
