"""A sampled day through OpenDSS into meter readings: what `measure` and `validate` share."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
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
from cosim.network.tables import voltage_table
from cosim.sampling.assignment import Assignment
from cosim.simulation.functions import UserFunctions
from cosim.simulation.loop import Hours, TimeLoop
from cosim.simulation.segments import Segment
from cosim.streams import Stream


@dataclass(frozen=True, eq=False)
class Metering:
    """All that a study's days have in common."""

    functions: UserFunctions
    assignment: Assignment
    meters: Meters
    faults: Faults
    lasting: LastingFaults

    def days(self, segments: Iterable[Segment]) -> Iterator["MeteredDay"]:
        truth = _Truth(self)
        return (MeteredDay(truth, segment) for segment in segments)


class _Truth:
    """The true feeder, compiled once for several days."""

    def __init__(self, metering: Metering) -> None:
        self.metering = metering
        self._loop: TimeLoop | None = None
        self._device_count = 0

    def loop(self) -> TimeLoop:
        # A device that was set by hand is followed from then on, which the next day must not do.
        if self._loop is None or len(self._loop.circuit.devices) > self._device_count:
            metering = self.metering
            simulation = metering.lasting.simulation(metering.functions.controllers)
            self._loop = simulation._loop(metering.assignment.feeds)
            self._device_count = len(self._loop.circuit.devices)
        return self._loop

    @cached_property
    def with_lines_closed(self) -> "_Truth":
        return _Truth(replace(self.metering, lasting=self.metering.lasting.with_lines_closed()))


class Gaps(NamedTuple):
    """What a day's readings do not hold."""

    date: pd.Timestamp
    failed_hours: list[str]
    cause: str


class MeteredDay:
    """One day's truth and readings, for the hours that OpenDSS solved."""

    def __init__(self, truth: _Truth, segment: Segment) -> None:
        unit = truth.metering
        self._truth, self._segment, self.meters = truth, segment, unit.meters
        meters, lasting = unit.meters, unit.lasting
        loop, model = truth.loop(), meters._model
        before = loop.begin(segment, unit.assignment)
        assert before is not None
        hours = Hours.of(segment, unit.assignment, slice(None))
        ends = [step for step in loop.steps(hours) if step._place.ends_its_hour]
        solved = [step for step in ends if step.converged]
        self.scan = scan = meters._scan(solved)
        self.keys = [step._place.key for step in solved]
        """Of each hour's random stream."""
        times = hours.times[[step._place.row for step in solved]]
        failed = [step for step in ends if not step.converged]
        cause = str(failed[-1]._moment.failure) if failed else ""
        self.gaps = Gaps(hours.times[0], [f"{step.time:%Y-%m-%d %H:%M}" for step in failed], cause)

        followed, switched = loop.circuit.devices, loop.circuit.switched
        standing = [switched.widened(np.array(step._moment.settings)) for step in solved]
        settings = np.reshape(standing, (len(times), len(followed)))
        self.true_settings: dict[Device, Floats] = dict(zip(followed, settings.T, strict=True))
        """Of every device that is followed, reported or not: a value for each solved hour."""
        self.true_values = scan.true_values
        self.truth = scan.states[:, : len(model.network.nodes)]
        island = model.network.island
        self.frequencies_hz = scan.states[:, -1].real * island.nominal_hz if island else None

        rng = Stream.METER_FAULTS.rng(meters._options.seed, hours.stream)
        values, sigmas = lasting.miswiring.read(scan.values, scan.sigmas)
        values, is_gross = unit.faults.corrupt(values, sigmas, model.kinds, model.partner, rng)
        self.is_corrupted: Bools = is_gross | (lasting.miswiring.is_wrong & ~np.isnan(values))
        told = [n for n, d in enumerate(followed) if lasting.is_reported(d)]
        devices = [followed[column] for column in told]
        reported = unit.faults.reported_settings(
            settings[:, told], switched.widened(before)[told], rng
        )
        self.snapshots = Snapshots.of(
            times, model.channels, values * model.units, sigmas * model.units, devices, reported
        )

    def foreseen(self) -> list[tuple[Complexes, Complexes]]:
        """Each hour's state and row currents, as a forecast has them.

        Loads of zero would tell it of a line that is open.
        """
        days = [self]
        if self._truth.metering.lasting.opens_lines and (self.truth == 0).any():
            days.append(MeteredDay(self._truth.with_lines_closed, self._segment))
        hours = {
            key: (state, currents)
            for day in days
            for key, state, currents in zip(
                day.keys, day.scan.states, day.scan.row_currents, strict=True
            )
        }
        return [hours[key] for key in self.keys]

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
