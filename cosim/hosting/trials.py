"""Solve some hours with the plant in OpenDSS, and see whether it is charged with them."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from cosim.arrays import Bools, Complexes, Floats, Ints
from cosim.engines.opendss.plants import Injection, PlantStepper, Solved
from cosim.hosting.baseline import Course, hourly_excess, hourly_failures, in_parts, read
from cosim.hosting.places import Places
from cosim.hosting.scenario import Scenario
from cosim.network.plant import Site

_HOURS_AT_ONCE = 168


class Finding(NamedTuple):
    """One hour at its tightest place."""

    hour: int
    excess: float
    """Above 0, the plant is charged with the hour. It is infinite if the hour has no solution."""
    limited_by: str
    limited_at: str
    was_there: bool = False
    """Whether the feeder had that violation without the plant."""
    settings: Sequence[float] = ()
    """Of the taps and banks, as the hour left them."""


class Trials:
    def __init__(
        self,
        scenario: Scenario,
        course: Course,
        stepper: PlantStepper,
        places: Places,
        site: Site,
        number: int,
    ) -> None:
        """The site is the stepper's of this number."""
        self.scenario, self.course, self._site = scenario, course, site
        self._stepper, self.places, self._number = stepper, places, number
        self.devices = stepper.circuit.devices
        self.solved_hours = 0

    def windows(
        self, size_kw: float, starts: Floats, is_run: Bools, known: Mapping[int, Finding]
    ) -> list[Finding]:
        """Each run of hours goes on from the `known` hour before it, or else from `starts`."""
        hours, output_kw = np.flatnonzero(is_run), size_kw * self.scenario.output

        def solved() -> Iterator[Solved]:
            for window in np.split(hours, np.flatnonzero(np.diff(hours) > 1) + 1):
                first = int(window[0])
                start = known[first - 1].settings if first - 1 in known else starts[first]
                self._stepper.stand_at(np.array(start), self.course.charges[first])
                yield from self._solve(
                    self._stepper, self._number, size_kw, window, output_kw[window]
                )

        return list(self._judged(self.places, hours, solved()))

    def hour(self, hour: int, start: Floats, size_kw: float, output_kw: float) -> Finding:
        self._stepper.stand_at(start, self.course.charges[hour])
        hours = np.array([hour])
        solved = self._solve(self._stepper, self._number, size_kw, hours, np.array([output_kw]))
        [finding] = self._judged(self.places, hours, solved)
        return finding

    def every_hour(self, size_kw: float) -> Iterator[Finding]:
        """From a fresh compile, as a replay with the plant would run."""
        stepper, output = self.scenario.stepper(self._site), self.scenario.output
        hours = np.arange(len(output))
        solved = self._solve(stepper, 0, size_kw, hours, size_kw * output)
        return self._judged(self.scenario.places(stepper.circuit), hours, solved)

    def probe(self, kva: complex) -> tuple[Complexes, Floats] | None:
        """By reference hour: the places' values and the inputs, and the settings."""
        scenario, injection, solved = self.scenario, Injection(self._number, np.array([kva])), []
        for hour in self.course.references.tolist():
            self._stepper.stand_at(self.course.settings[hour + 1], self.course.charges[hour])
            hours = np.array([hour])
            *_, last = self._stepper.solve(scenario.values(hours), scenario.clock[hours], injection)
            self.solved_hours += 1
            if last.failure:
                return None
            solved.append(last)
        return np.hstack(read(self.places, solved)), np.array([each.settings for each in solved])

    def _solve(
        self, stepper: PlantStepper, number: int, size_kw: float, hours: Ints, output_kw: Floats
    ) -> Iterator[Solved]:
        scenario, plant = self.scenario, self.scenario.plant
        for first in range(0, len(hours), _HOURS_AT_ONCE):
            part = slice(first, first + _HOURS_AT_ONCE)
            kva = plant.kva_per_kw * output_kw[part]
            injection = Injection(number, kva, size_kw * plant.has_volt_var)
            yield from stepper.solve(
                scenario.values(hours[part]), scenario.clock[hours[part]], injection
            )

    def _judged(self, places: Places, hours: Ints, solved: Iterator[Solved]) -> Iterator[Finding]:
        """An hour that fails without the plant too is not judged."""
        steps = self._stepper.steps_an_hour
        for part in in_parts(hours, max(len(places) * steps, 1000)):
            self.solved_hours += len(part)
            found = list(islice(solved, steps * len(part)))
            allowance = self.course.allowance[part].toarray()
            excess = hourly_excess(places, read(places, found), steps) - allowance
            failures = hourly_failures(found, steps)
            for row, (hour, worst) in enumerate(
                zip(part.tolist(), excess.argmax(axis=1), strict=True)
            ):
                if not self.course.is_solved[hour]:
                    continue
                settings = found[steps * (row + 1) - 1].settings
                if failures[row]:
                    yield Finding(hour, np.inf, failures[row], "", False, settings)
                else:
                    was_there, (kind, place) = bool(allowance[row, worst]), places.describe(worst)
                    yield Finding(hour, float(excess[row, worst]), kind, place, was_there, settings)
