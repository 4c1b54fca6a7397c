"""Try an hour with several demands, and read the flows that each gives, before going on."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cosim.arrays import Complexes, Floats, Ints
from cosim.engines.opendss.engine import as_complex
from cosim.engines.opendss.script import Script
from cosim.engines.opendss.stepping import Stepper
from cosim.network.equipment import Feeds


class Flows(NamedTuple):
    """Into every conductor of every terminal of some elements, as the mean of an hour's steps."""

    kva: Complexes
    amps: Floats


class TrialStepper(Stepper):
    """Each trial begins with the taps and banks that the last hour left, as a replay does."""

    def __init__(self, script: Script, feeds: Feeds, watched: Sequence[str]) -> None:
        super().__init__(script, feeds)
        self._watched = watched
        self._read_settings()  # entering a time mode resets the banks
        self._last_good = self._start_volts, self._settings

    @property
    def is_repeatable(self) -> bool:
        """Else a trial leaves its mark on batteries or inverters, and only `run` is exact."""
        return not self._has_memory

    def probe(self, values: Complexes, hour: int) -> Flows | None:
        """With every control held where it stands. None if there is no solution."""
        solution, point = self._engine.Solution, self._feed.as_points(values)

        def solve_step(step: int) -> str | None:
            self._set_clock(3600 * hour + 3600 // self.steps_an_hour * (step + 1))
            self._give(point)
            solution.InitSnap()
            if failure := self._power_flow(solution.SolveNoControl):
                self._restore()
            return failure

        return self._hour(solve_step)

    def attempt(self, values: Complexes, hour: int) -> Flows | None:
        """With the controls acting, and no time passing."""
        if self._settings != self._last_good[1]:
            self._restore()
        point = self._feed.as_points(values)
        return self._hour(lambda step: self._solve_in_turns(hour, step, point, None))

    def accept(self, values: Complexes, hour: int) -> None:
        """Let the hour of the last attempt pass."""
        if self._has_memory and self.steps_an_hour > 1:  # a battery's charge moves at every step
            self._restore()
            self.run(values[None], np.array([hour]))
        else:
            self._last_good = self._present.copy(), self._settings
            self._end_step()

    def run(self, values: Complexes, clock: Ints) -> list[Flows | None]:
        """These hours once each, exactly as a replay solves them."""
        found = [None if self._failure else self._flows() for _ in self.steps(values, clock, None)]
        steps = self.steps_an_hour
        return [_mean(found[first : first + steps]) for first in range(0, len(found), steps)]

    def _hour(self, solve_step: Callable[[int], str | None]) -> Flows | None:
        steps = range(self.steps_an_hour)
        return _mean([None if solve_step(step) else self._flows() for step in steps])

    def _flows(self) -> Flows:
        element, powers, currents = self._engine.CktElement, [], []
        for name in self._watched:
            self.circuit.activate(name)
            powers.extend(element.Powers())
            currents.extend(element.Currents())
        return Flows(as_complex(powers), np.abs(as_complex(currents)))


def _mean(steps: Sequence[Flows | None]) -> Flows | None:
    if len(steps) == 1:
        return steps[0]
    if len(solved := [step for step in steps if step]) < len(steps):
        return None
    return Flows(*(np.mean(part, axis=0) for part in zip(*solved, strict=True)))
