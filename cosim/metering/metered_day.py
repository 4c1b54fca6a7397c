"""A sampled day through OpenDSS into meter readings: what `measure` and `validate` share."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from cosim.arrays import Bools
from cosim.metering.faults import Faults
from cosim.metering.meters import Meters, Scan
from cosim.metering.snapshots import Snapshots
from cosim.metering.tables import reading_table
from cosim.network.tables import voltage_table
from cosim.sampling.assignment import Assignment
from cosim.simulation.loop import Hours
from cosim.simulation.segments import Segment
from cosim.simulation.simulation import Simulation
from cosim.streams import Stream


@dataclass(frozen=True, eq=False)
class DayUnit:
    simulation: Simulation
    assignment: Assignment
    segment: Segment
    meters: Meters
    faults: Faults


class Gaps(NamedTuple):
    """What a day's readings do not hold."""

    date: pd.Timestamp
    failed_hours: list[str]
    cause: str
    switches: list[str]
    """The lines that controllers have set."""


class MeteredDay:
    """One day's truth and readings, for the hours that OpenDSS solved."""

    def __init__(self, unit: DayUnit) -> None:
        self.meters = meters = unit.meters
        loop, model = unit.simulation._loop(unit.assignment.feeds), meters._model
        before = loop.begin(unit.segment, unit.assignment)
        assert before is not None
        hours = Hours.of(unit.segment, unit.assignment, slice(None))
        self.scans: list[Scan] = []
        self.keys: list[tuple[int, ...]] = []
        """Of each hour's random stream."""
        is_solved, cause = [], ""
        for step in loop.steps(hours):
            if step._place.ends_its_hour:
                is_solved.append(step.converged)
                cause = step._moment.failure or cause
                if step.converged:
                    self.scans.append(meters._scan(step))
                    self.keys.append(step._place.key)
        times = hours.times[is_solved]
        failed = list(hours.times.difference(times).strftime("%Y-%m-%d %H:%M"))

        followed, switched = loop.circuit.devices, loop.circuit.switched
        self.gaps = Gaps(
            hours.times[0], failed, cause, [d.branch for d in followed if d.kind == "closed"]
        )
        base, earlier = (
            {
                d: at
                for d, at in zip(followed, switched.widened(each), strict=True)
                if d.kind != "closed"
            }
            for each in (loop.circuit.settings, before)
        )
        settings = [[*(base | scan.settings).values()] for scan in self.scans]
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
        self.is_corrupted: Bools
        values, self.is_corrupted = unit.faults.corrupt(
            values, sigmas, model.kinds, model.partner, rng
        )
        reported = unit.faults.reported_settings(
            np.reshape(settings, (len(times), len(base))), np.array([*earlier.values()]), rng
        )
        self.snapshots = Snapshots.of(
            times, model.channels, values * model.units, sigmas * model.units, list(base), reported
        )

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
        }
        if self.frequencies_hz is not None:
            columns = {"time": readings.times, "frequency_hz": self.frequencies_hz}
            tables["frequencies"] = pd.DataFrame(columns)
        return tables
