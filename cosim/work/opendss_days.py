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
from cosim.errors import writing
from cosim.opendss.script import Script
from cosim.opendss.stepping import Stepper
from cosim.operation.indicators import Indicators
from cosim.operation.outcome import Outcome
from cosim.sampling.assignment import Assignment
from cosim.sampling.history import HOURS, hourly_stamps, hours_into_year
from cosim.work.recording import Recorder, pack_parts

_DAYS_AT_ONCE = 7


@dataclass(frozen=True, eq=False)
class Stretch:
    """Days that are solved one after another, from the feeder's base solve."""

    days: pd.DatetimeIndex
    series: Complexes
    """Days by hours by series."""
    weights: Floats
    """How many days of the year each day stands for."""
    lead_in: Complexes
    """Hours by series, solved first and not counted, which bring the devices to a natural state."""
    clock_shift_days: int = 0
    """How far the engine's clock runs ahead of the dates."""

    @classmethod
    def in_a_loop(
        cls, days: pd.DatetimeIndex, series: Complexes, weights: Floats, clock_shift_days: int = 0
    ) -> "Stretch":
        """Days that follow their own last hour, as a week follows a week like it."""
        return cls(days, series, weights, series[-1, -1:], clock_shift_days)

    @property
    def clock(self) -> Ints:
        """Days by hours: the engine's hour of the year."""
        return hours_into_year(self.days) + HOURS * self.clock_shift_days


@dataclass(frozen=True, eq=False)
class Case:
    name: str
    script: Script
    assignment: Assignment
    limits_pu: tuple[float, float]


@dataclass(frozen=True, eq=False)
class Unit:
    case: Case
    samples: list[list[Stretch]]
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
    stepper = Stepper(case.script, case.assignment.elements, case.assignment.metered)
    circuit = stepper.circuit
    indicators = Indicators(circuit.switched, circuit.devices, case.limits_pu)
    recorder = Recorder(unit.record_to, case.name, circuit) if unit.record_to else None

    def weeks(stretch: Stretch, sample: int) -> Iterator[Outcome]:
        before = lead_in(stepper, case.assignment, stretch)
        for first in range(0, len(stretch.days), _DAYS_AT_ONCE):
            week = slice(first, first + _DAYS_AT_ONCE)
            days, power = stretch.days[week], case.assignment.power_kva(stretch.series[week])
            operation = stepper.advance(
                power, stretch.clock[week].ravel(), with_port_currents=recorder is not None
            )
            if recorder:
                recorder.write(sample, hourly_stamps(days), operation)
            weekdays = days.day_of_week.to_numpy()
            yield indicators.measure(operation, stretch.weights[week], weekdays, before)
            before = stepper.settings

    with writing(unit.record_to or Path()), recorder or nullcontext():
        outcomes = [
            reduce(Outcome.then, (week for each in stretches for week in weeks(each, sample)))
            for sample, stretches in enumerate(unit.samples, start=unit.first_sample)
        ]
    return Outcome.side_by_side(outcomes).to_arrays()


def lead_in(stepper: Stepper, assignment: Assignment, stretch: Stretch) -> Floats | None:
    """Start a stretch. Returns the device settings that its lead-in leaves, if it has one."""
    hours = len(stretch.lead_in)
    clock = (stretch.clock[0, 0] - np.arange(hours, 0, -1)) % (365 * HOURS)
    stepper.restart()
    for first in range(0, hours, _DAYS_AT_ONCE * HOURS):
        part = slice(first, first + _DAYS_AT_ONCE * HOURS)
        stepper.advance(assignment.power_kva(stretch.lead_in[part]), clock[part])
    return stepper.settings if hours else None
