"""Find, hour by hour, the demand at which the solved heads give what their meters read."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cosim.arrays import Bools, Complexes, Floats, Ints
from cosim.engines.opendss.circuit import Circuit
from cosim.engines.opendss.trying import Flows, TrialStepper
from cosim.errors import InputError, some
from cosim.sampling.assignment import Assignment, Link, unused_name
from cosim.sampling.head_equations import HeadEquations, Step
from cosim.sampling.heads import Group, Meter
from cosim.sampling.history import HOURS, History, days_into_year, hours_of
from cosim.tables.watching import Watch, unwatched

PROMISED = 0.01
_AIM, _ENOUGH = 0.004, 0.009
"""For the first attempt at an hour, and for the later ones, which move the taps all over again."""
_NEAR = 0.01
"""A step this small leaves an error below the aim, so the controls may act after it."""
_MOST_PROBES, _MOST_ATTEMPTS, _BISECT_FROM, _MOST_RUNS = 12, 9, 3, 3
_ASTRAY = 0.1
_START_LEVEL, _NUDGE = 0.5, 0.02


@dataclass(frozen=True, eq=False)
class Allocation:
    meters: Sequence[Meter]
    groups: Sequence[Group]
    demand: History
    """A series for each group."""
    links: dict[str, Link]
    errors: Floats
    """Hours by readings, as shares. NaN for an hour with no solution."""
    meter_of: Ints
    """For each reading. A meter's second is its kvar."""
    is_ambiguous: Bools
    """Hours by meters."""


class _Point(NamedTuple):
    unknowns: Floats
    flows: Flows


class _Attempt(NamedTuple):
    point: _Point
    errors: Floats
    worst: float


def allocate(
    circuit: Circuit,
    history: History,
    meters: Sequence[Meter],
    groups: Sequence[Group],
    others: Iterable[Link],
    watch: Watch = unwatched,
) -> Allocation:
    """`others` drive the elements that have series of their own. The circuit is left alone."""
    taken = set(history.names)
    names = tuple(unused_name(group.name, taken) for group in groups)
    links = [
        Link(load.name, name, *scales)
        for group, name in zip(groups, names, strict=True)
        for load, scales in zip(group.loads, group.scales(), strict=True)
    ]
    is_paired = np.array([group.has_kvar for group in groups])
    demand = History(history.days, names, np.zeros((0, HOURS, len(names)), complex), is_paired)
    kept, shared = Assignment.of(others, history, {}), Assignment.of(links, demand, {})
    equations = HeadEquations(meters, groups, circuit.network.power_scale)
    feeds = replace(kept.feeds, elements=kept.feeds.elements + shared.feeds.elements)
    search = _Search(TrialStepper(circuit.script, feeds, equations.watched), equations, shared)

    clock = hours_of(days_into_year(history.days))
    search.begin(kept.feed_values(history.power[0])[0], int(clock[0, 0]))
    found = []
    with watch("Days allocated to the loads", len(history.days)) as advance:
        for day, series in enumerate(history.power):
            for hour, values in enumerate(kept.feed_values(series)):
                found.append(search.solve(HOURS * day + hour, values, int(clock[day, hour])))
            advance(1)
    unknowns, errors, is_ambiguous = map(np.array, zip(*found, strict=True))

    def replayed(unknowns: Floats) -> list[Flows | None]:
        stepper, flows = TrialStepper(circuit.script, feeds, equations.watched), []
        demands = (unknowns @ equations.to_groups.T).reshape(len(clock), HOURS, -1)
        for hours, series, of_groups in zip(clock, history.power, demands, strict=True):
            values = np.hstack([kept.feed_values(series), shared.feed_values(of_groups)])
            flows += stepper.run(values, hours)
        return flows

    if not search.stepper.is_repeatable:
        unknowns, errors = _corrected(equations, unknowns, replayed)
    power = (unknowns @ equations.to_groups.T).reshape(len(clock), HOURS, -1)
    power.imag[..., ~is_paired] = 0
    by_load = {link.element: link for link in links}
    demand = replace(demand, power=power)
    return Allocation(meters, groups, demand, by_load, errors, equations.meter_of, is_ambiguous)


def _corrected(
    equations: HeadEquations, unknowns: Floats, replayed: Callable[[Floats], list[Flows | None]]
) -> tuple[Floats, Floats]:
    """Replay the history and correct the hours that miss, for a battery may run out in an hour.

    Returns the unknowns of the best replay, and its errors.
    """
    runs: list[tuple[int, Floats, Floats]] = []
    for _ in range(_MOST_RUNS):
        flows = replayed(unknowns)
        errors = np.array([equations.errors(each, hour) for hour, each in enumerate(flows)])
        missed = np.flatnonzero(~(np.abs(errors).max(axis=1) <= PROMISED)).tolist()
        runs.append((len(missed), unknowns, errors))
        unknowns, has_moved = unknowns.copy(), False
        for hour in missed:
            if solved := flows[hour]:
                usual = unknowns[hour, : equations.meter_count]
                step = equations.step(unknowns[hour], solved, hour, usual)
                unknowns[hour], has_moved = step.unknowns, has_moved or step.size > _AIM
        if not has_moved:
            break
    return min(runs, key=lambda run: run[0])[1:]


class _Search:
    """A chord method. Most of its solves hold the controls, for moving a tap is what costs time."""

    def __init__(self, stepper: TrialStepper, equations: HeadEquations, shared: Assignment) -> None:
        self.stepper, self._equations = stepper, equations
        self._to_loads = shared.feed_values(equations.to_groups.T)
        self._usual: Floats | None = None
        self._failures_in_a_row = 0
        self._surprise = _NEAR
        """How far the first guesses have been off of late."""

    def begin(self, kept: Complexes, clock: int) -> None:
        """Measure the slopes near the mean demand, for ratings may be far from it."""
        equations, self._kept, self._clock = self._equations, kept, clock
        count = equations.meter_count
        unknowns = _START_LEVEL * (np.arange(len(equations.meter_of)) < count)
        self._start = self._last = self._measure_slopes(unknowns)
        middle = int(np.argsort(equations.targets[:, 0])[len(equations.targets) // 2])
        nearer = equations.step(*self._start, middle, None).unknowns
        if nearer[:count].min() > 0 and self.stepper.probe(self._values(nearer), clock):
            self._start = self._last = self._measure_slopes(nearer)

    def solve(self, hour: int, kept: Complexes, clock: int) -> tuple[Floats, Floats, Bools]:
        """The unknowns, the errors that they leave, and the meters that have two solutions."""
        self._kept, self._clock = kept, clock
        step = guess = self._step(self._last, hour)
        if is_probed := self._surprise > _AIM / 2:
            step = self._approach(step, hour, is_first=True)
        unknowns, tried = step.unknowns, list[_Attempt]()
        while attempt := self._attempt(unknowns, hour):
            if not (tried or is_probed):
                self._note_surprise(attempt.worst)
            tried.append(attempt)
            if attempt.worst < (_ENOUGH if tried[1:] else _AIM) or len(tried) == _MOST_ATTEMPTS:
                break
            step = self._step(attempt.point, hour)
            if step.size < _AIM / 4:
                break  # nothing that the loads can do would help
            opposite = [each for each in tried if each.errors @ attempt.errors < 0]
            if opposite and len(tried) >= _BISECT_FROM:
                # The reading lies in the jump of a tap or a bank, whose edge is the best there is.
                unknowns = (unknowns + opposite[-1].point.unknowns) / 2
            else:
                unknowns = (self._approach(step, hour) if step.size > _NEAR else step).unknowns
        if not tried:
            # Where only the controls failed, probes still find the demand.
            step = self._approach(step, hour)
            return self._give_up(step if step.size < _NEAR else guess, hour)
        best = min(tried, key=lambda each: each.worst)
        if best is not attempt:
            best = self._attempt(best.point.unknowns, hour) or best
        unknowns, is_ambiguous = best.point.unknowns, step.is_ambiguous
        if self._equations.has_unsigned:
            is_ambiguous = self._step(best.point, hour).is_ambiguous
        self.stepper.accept(self._values(unknowns), clock)
        self._failures_in_a_row = 0
        # An hour that ran away must not be where the next one starts.
        self._last = best.point if best.worst < _ASTRAY else self._start
        if best.worst < PROMISED and self._equations.has_unsigned:
            self._remember(unknowns, is_ambiguous)
        return unknowns, best.errors, is_ambiguous

    def _attempt(self, unknowns: Floats, hour: int) -> _Attempt | None:
        if not (flows := self.stepper.attempt(self._values(unknowns), self._clock)):
            return None
        errors = self._equations.errors(flows, hour)
        return _Attempt(_Point(unknowns, flows), errors, float(np.abs(errors).max()))

    def _approach(self, step: Step, hour: int, is_first: bool = False) -> Step:
        for probe in range(_MOST_PROBES):
            if not (flows := self.stepper.probe(self._values(step.unknowns), self._clock)):
                break
            step = self._step(_Point(step.unknowns, flows), hour)
            if is_first and not probe:
                self._note_surprise(step.size)
            if step.size < _NEAR:
                break
        return step

    def _note_surprise(self, error: float) -> None:
        self._surprise += (min(error, _ASTRAY) - self._surprise) / 8

    def _step(self, point: _Point, hour: int) -> Step:
        return self._equations.step(*point, hour, self._usual)

    def _values(self, unknowns: Floats) -> Complexes:
        return np.concatenate([self._kept, unknowns @ self._to_loads])

    def _remember(self, unknowns: Floats, is_ambiguous: Bools) -> None:
        """About a day's mean of the levels that were in no doubt."""
        levels = unknowns[: len(is_ambiguous)]
        if self._usual is not None:
            self._usual += (levels - self._usual) * ~is_ambiguous / HOURS
        elif not is_ambiguous.any():
            self._usual = levels.copy()

    def _give_up(self, guess: Step, hour: int) -> tuple[Floats, Floats, Bools]:
        """The demand stays as large as the head asks, so a replay lists the hour as failed."""
        self._failures_in_a_row += 1
        if self._failures_in_a_row == hour + 1 == HOURS:
            raise self._no_solution("in any hour of the first day")
        return guess.unknowns, self._equations.errors(None, hour), np.zeros_like(guess.is_ambiguous)

    def _measure_slopes(self, unknowns: Floats) -> _Point:
        nudge = _NUDGE * float(np.abs(unknowns).max())
        points = [*(unknowns + nudge * np.eye(len(unknowns))), unknowns]
        probed = [self.stepper.probe(self._values(each), self._clock) for each in points]
        if len(solved := [flows for flows in probed if flows]) < len(probed):
            raise self._no_solution("in the first hour")
        kva = np.array(list(map(self._equations.kva, solved)))
        self._equations.set_slopes((kva[:-1] - kva[-1]).T / nudge)
        return _Point(unknowns, solved[-1])

    def _no_solution(self, when: str) -> InputError:
        return InputError(
            f"The series of {some(self._equations.watched)} cannot be allocated: the feeder has no "
            f"solution {when}. Check the series' units and scales in --assign."
        )
