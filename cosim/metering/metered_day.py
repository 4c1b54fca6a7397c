"""A sampled day through OpenDSS into meter readings: what `measure` and `validate` share."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from cosim.arrays import Bools, Floats
from cosim.metering.faults import Faults
from cosim.metering.lasting import LastingFaults
from cosim.metering.meters import Meters, Scan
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
        self.scans: list[Scan] = []
        self.keys: list[tuple[int, ...]] = []
        """Of each hour's random stream."""
        is_solved, standing, cause = [], [], ""
        for step in loop.steps(hours):
            if step._place.ends_its_hour:
                is_solved.append(step.converged)
                cause = step._moment.failure or cause
                if step.converged:
                    self.scans.append(meters._scan(step))
                    standing.append(np.array(step._moment.settings))
                    self.keys.append(step._place.key)
        times = hours.times[is_solved]
        failed = list(hours.times.difference(times).strftime("%Y-%m-%d %H:%M"))

        followed, switched = loop.circuit.devices, loop.circuit.switched
        self.gaps = Gaps(hours.times[0], failed, cause)
        settings = np.reshape([*map(switched.widened, standing)], (len(times), len(followed)))
        self.true_settings: dict[Device, Floats] = dict(zip(followed, settings.T, strict=True))
        """Of every device that is followed, reported or not: a value for each solved hour."""
        self.true_values, values, sigmas = (
            np.reshape(
                [getattr(scan, part) for scan in self.scans], (len(times), len(model.channels))
            )
            for part in ("true_values", "values", "sigmas")
        )
        states = np.reshape([scan.state for scan in self.scans], (len(times), model.state_size))
        self.truth = states[:, : len(model.network.nodes)]
        island = model.network.island
        self.frequencies_hz = states[:, -1].real * island.nominal_hz if island else None

        rng = Stream.METER_FAULTS.rng(meters._options.seed, hours.stream)
        values, sigmas = lasting.miswiring.read(values, sigmas)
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

    def foreseen(self) -> list[Scan]:
        """The hours as a forecast has them. Loads of zero would tell it of a line that is open."""
        if not (self._truth.metering.lasting.opens_lines and (self.truth == 0).any()):
            return self.scans
        whole = MeteredDay(self._truth.with_lines_closed, self._segment)
        scans = dict(zip(whole.keys, whole.scans, strict=True))
        return [scans.get(key, scan) for key, scan in zip(self.keys, self.scans, strict=True)]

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
