"""Find the size at which a plant is first charged with too many hours.

A plant is *charged* with an hour if it adds or worsens a violation in that hour. An hour's *lead*
is the hours that are solved before it, so that the taps and banks stand where they should.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from math import sqrt
from typing import NamedTuple

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.hosting.scenario import Aims
from cosim.hosting.screening import GRID_RATIO, Screening, grid_power
from cosim.hosting.trials import Finding, Trials

PRECISION = 0.005
SMALLEST_KW = 1.0
"""A bus that does not take this much takes nothing."""

_COARSEST = 0.0201
_WHOLE_SHARE = 0.25
"""If the doubtful hours and their leads are more of the history than this, all of it is solved."""
_LEAP, _STRIDE, _LOOK_BACK = 28, 7, 18
"""In powers of the grid's ratio: factors of 3, 1.3 and 2."""
_NEAR_PU = 0.003
"""Half a tap. A smaller plant is unlikely to fail if a larger one has so much room."""
_FEWEST_SUSPECTS, _MOST_SUSPECTS, _AT_ONCE = 16, 160, 4
_MOST_RETRIALS = 4


class Trial(NamedTuple):
    size_kw: float
    deciding: Finding | None
    """The worst hour after those that --hours allows. The size fails if this hour is charged."""

    @property
    def fails(self) -> bool:
        return bool(self.deciding and self.deciding.excess > 0)


class Capacity(NamedTuple):
    kw: float
    limit: Finding | None
    """What stops a slightly larger plant. None if nothing stopped the largest that was tried."""

    def old_violation(self, below_kw: float) -> Finding | None:
        """The limit, if it was violated without the plant and the capacity is below this size."""
        return self.limit if self.limit and self.limit.was_there and self.kw < below_kw else None


def boundary(
    attempt: Callable[[float], Trial],
    first: Trial,
    top_kw: float,
    step: float = 0.02,
    precision: float = PRECISION,
) -> Capacity:
    """The nearest size that passes while a slightly larger one fails, from a first trial."""
    low, high = (None, first) if first.fails else (first, None)
    last, was_slow = first, False
    while not (low and high and high.size_kw <= low.size_kw * (1 + precision)):
        if low and high:
            # The excess is smooth until a tap moves, so secant and halving take turns.
            size = sqrt(low.size_kw * high.size_kw)
            if not was_slow and (root := _root(low, high)):
                size = root * (1 + precision * (-0.45 if last is high else 0.45))
            margin = 1 + precision / 4
            size = min(max(size, low.size_kw * margin), high.size_kw / margin)
        elif high:
            if high.size_kw <= SMALLEST_KW:
                return Capacity(0.0, high.deciding)
            size, step = max(high.size_kw / (1 + step), SMALLEST_KW), 3 * step
        else:
            assert low
            if low.size_kw >= top_kw:
                return Capacity(top_kw, None)
            size, step = min(low.size_kw * (1 + step), top_kw), 3 * step
        width = high.size_kw / low.size_kw if low and high else np.inf
        last = attempt(size)
        low, high = (low, last) if last.fails else (last, high)
        was_slow = bool(low and high and not was_slow and high.size_kw / low.size_kw > sqrt(width))
    return Capacity(low.size_kw, high.deciding)


def _root(low: Trial, high: Trial) -> float | None:
    if not (low.deciding and high.deciding and np.isfinite(high.deciding.excess)):
        return None
    share = low.deciding.excess / (low.deciding.excess - high.deciding.excess)
    return low.size_kw + share * (high.size_kw - low.size_kw)


def _highest(excess: Floats, above: float = -np.inf) -> Ints:
    """Hours, the highest first."""
    return np.argsort(-excess, kind="stable")[: np.count_nonzero(excess > above)]


class Search:
    """Taps make the count of hours rise and fall with the size, so sizes are tried from below."""

    def __init__(self, trials: Trials, screening: Screening, aims: Aims) -> None:
        self._trials, self._screening = trials, screening
        self._hours, self._top_kw, self._token_kw = aims.hours, aims.top_kw, aims.token_kw
        self._culprits: set[int] = set()
        """The hours that OpenDSS has charged the plant with, at any size."""
        self._errors = np.zeros(len(trials.scenario.output))
        """By hour: how much the model overstated the excess when OpenDSS last solved it."""
        self._known: dict[float, dict[int, Finding]] = {}
        self._misleading: set[int] = set()
        """The hours that failed only because the model had the controls wrong as they began."""

    def capacity(self) -> Capacity:
        found = self._first_edge()
        for _ in range(_MOST_RETRIALS):
            if self._is_hopeless(found) or not self._is_acquitted(found):
                break
            found = self._first_edge()
        return found

    def _first_edge(self) -> Capacity:
        trial = self._scan(self._rising_sizes()) or self._check(self._top_kw)
        found, precision = Capacity(self._top_kw, None), PRECISION
        while trial.fails:
            found = boundary(self._recheck, trial, self._top_kw, precision=precision)
            if not found.kw:
                break
            trial = self._check(found.kw)
            if trial.fails:  # where every size breaks another hour, fine steps would never end
                precision = min(2.01 * precision, _COARSEST)
            else:
                trial = self._scan(self._close_calls_below(found.kw)) or trial
        return found

    def over_every_hour(self, guess: Capacity) -> Capacity:
        """Search again from the guess, and solve the whole history for each size."""
        first = self._whole(max(guess.kw, SMALLEST_KW))
        return boundary(self._whole, first, self._top_kw, 0.01, 0.0101)

    def _is_hopeless(self, found: Capacity) -> bool:
        """Among many violations that were there before, a tiny plant soon worsens another."""
        if not found.old_violation(self._token_kw):
            return False
        violated_hours = np.count_nonzero(np.diff(self._trials.course.allowance.indptr))
        return bool(violated_hours > self._hours + _MOST_SUSPECTS)

    def _is_acquitted(self, found: Capacity) -> bool:
        """Whether the size that failed passes when its charged hours get the longest lead."""
        for size_kw, known in self._known.items():
            if found.limit and known.get(found.limit.hour) is found.limit:
                charged = {hour for hour, each in known.items() if each.excess > 0}
                self._lead_up_to(size_kw, charged - self._misleading)
                cleared = {hour for hour in charged if known[hour].excess <= 0}
                self._misleading |= cleared
                for others in (each for each in self._known.values() if each is not known):
                    for hour in cleared:
                        others.pop(hour, None)
                return not self._trial(size_kw, [*known.values()]).fails
        return False

    def _lead_up_to(self, size_kw: float, hours: set[int], is_run: Bools | None = None) -> None:
        """Solve these hours afresh, within the windows `is_run` or else after the longest lead."""
        if not hours:
            return
        if is_run is None:
            is_run = self._screening.surest_windows(size_kw, np.array(sorted(hours)))
        starts = self._screening.outlook(size_kw).year.settings
        for each in self._trials.windows(size_kw, starts, is_run, {}):
            if each.hour in hours:
                self._keep(size_kw, each)

    def _keep(self, size_kw: float, found: Finding) -> None:
        self._known[size_kw][found.hour] = found
        if found.excess > 0:
            self._culprits.add(found.hour)

    def _whole(self, size_kw: float) -> Trial:
        findings = (each for each in self._trials.every_hour(size_kw) if each.excess > 0)
        found = list(islice(findings, self._hours + 1))
        self._culprits.update(each.hour for each in found)
        return self._trial(size_kw, found)

    def _rising_sizes(self) -> Iterator[float]:
        scale_kw = self._screening.scale_kw
        power = grid_power(max(1e-3 * scale_kw, SMALLEST_KW))
        while (size_kw := GRID_RATIO**power) < self._top_kw:
            yield size_kw
            power += _LEAP if size_kw < 0.1 * scale_kw else _STRIDE

    def _close_calls_below(self, size_kw: float) -> list[float]:
        powers, first = list[float](), grid_power(size_kw / sqrt(GRID_RATIO))
        for power in range(first, first - _LOOK_BACK, -1):
            excess = self._screening.year(size := GRID_RATIO**power).excess
            if size < SMALLEST_KW or np.count_nonzero(excess > -_NEAR_PU) <= self._hours:
                break
            powers += [power + part / 4 for part in range(4 if self._may_peak_after(power) else 1)]
        sizes = (GRID_RATIO**power for power in sorted(powers))
        return [size for size in sizes if size < size_kw / (1 + PRECISION)]

    def _may_peak_after(self, power: int) -> bool:
        """An hour can pass its limit, and a tap bring it back, between two sizes of the grid."""
        here, there = (self._screening.year(GRID_RATIO**each).excess for each in (power, power + 1))
        tightest = _highest(here)[: self._hours + _MOST_SUSPECTS]
        tightest = tightest[np.isfinite(here[tightest]) & np.isfinite(there[tightest])]
        rise = float(np.median(there[tightest] - here[tightest])) if len(tightest) else 0.0
        return bool(np.count_nonzero(here + rise > 0) > self._hours)

    def _scan(self, sizes: Iterable[float]) -> Trial | None:
        """The first size at which OpenDSS confirms the violations that the model expects."""
        for size_kw in sizes:
            excess = self._screening.year(size_kw).excess - self._errors
            if len(expected := _highest(excess, above=0)) > self._hours:
                trial = self._confirm(size_kw, expected[: 2 * self._hours + _FEWEST_SUSPECTS])
                if trial.fails:
                    return trial
        return None

    def _check(self, size_kw: float) -> Trial:
        """Try this size in every hour in which the model cannot rule out a violation."""
        outlook, known = self._screening.outlook(size_kw), self._known.setdefault(size_kw, {})
        feared, most = outlook.feared, 2 * self._hours + _MOST_SUSPECTS
        resting_badly = self._screening.worst_cases(size_kw, 3 * most)
        worst = np.maximum(resting_badly, feared)
        likeliest = _highest(feared)[: self._hours + _FEWEST_SUSPECTS]
        ranked = _highest(feared + worst)
        trial, surprise = self._confirm(size_kw, likeliest), -np.inf
        while not trial.fails:
            # As far as the model has been too hopeful so far, it may be so in other hours.
            errors = [
                each.excess - worst[hour]
                for hour, each in known.items()
                if np.isfinite(worst[hour])
            ]
            if (largest := max([0.0, *errors])) <= surprise:
                break
            surprise = largest
            doubtful = ranked[worst[ranked] > -2 * surprise]
            if outlook.windows(doubtful[:most]).mean() > _WHOLE_SHARE:
                return self._whole(size_kw)
            trial = self._confirm(size_kw, doubtful[:most])
        if trial.fails:
            return trial
        # These hours pass or fail by where the controls rest, which the model may have wrong.
        hours = ranked[resting_badly[ranked] > 0][:most]
        is_run = outlook.long_windows(hours)
        if is_run.mean() > _WHOLE_SHARE:
            return self._whole(size_kw)
        self._lead_up_to(size_kw, set(hours.tolist()) - self._misleading, is_run)
        return self._trial(size_kw, [*known.values()])

    def _recheck(self, size_kw: float) -> Trial:
        """Try this size in the hours that were charged at other sizes."""
        hours, excess = (
            np.array(sorted(self._culprits)),
            self._screening.outlook(size_kw).year.excess,
        )
        return self._confirm(
            size_kw, hours[np.argsort((self._errors - excess)[hours], kind="stable")]
        )

    def _confirm(self, size_kw: float, hours: Ints) -> Trial:
        """Solve these hours, a few at a time, until too many are charged."""
        outlook, known = self._screening.outlook(size_kw), self._known.setdefault(size_kw, {})
        self._lead_up_to(size_kw, self._misleading - set(known))
        waiting, count = [hour for hour in hours.tolist() if hour not in known], self._hours + 1
        while waiting and sum(each.excess > 0 for each in known.values()) <= self._hours:
            starts, is_run = (
                outlook.year.settings,
                outlook.windows(np.array(waiting[:count]), known),
            )
            found = self._trials.windows(size_kw, starts, is_run, known)
            for each in (each for each in found if each.hour not in self._misleading):
                self._keep(size_kw, each)
                self._errors[each.hour] = outlook.lasting_error(each)
            waiting, count = (
                [hour for hour in waiting[count:] if hour not in known],
                _AT_ONCE * count,
            )
        return self._trial(size_kw, [*known.values()])

    def _trial(self, size_kw: float, findings: Sequence[Finding]) -> Trial:
        worst = sorted(findings, key=lambda each: -each.excess)[self._hours :]
        return Trial(size_kw, worst[0] if worst else None)
