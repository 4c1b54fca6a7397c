"""The default search: add the meter that removes most risk for its cost, then drop and swap."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import chain, combinations
from typing import TypeAlias

import numpy as np

from cosim.arrays import Array, Floats, Ints
from cosim.placement.accuracy import risk
from cosim.placement.points import Evaluation, OperatingPoint

Plan: TypeAlias = tuple[int, ...]
"""The new meters, by their numbers."""

_MOST_SCORED_IN_FULL = 3_000_000
"""Channels of the candidates times nodes. Beyond this, only a shortlist is scored."""
_SHORTLIST_A_TYPE = 6
_SWAP_EFFORT = 200_000
"""Plans tried in swapping, times nodes and points."""
_LISTING_EFFORT = 20_000_000
_SIZE_OF_OVERHEAD = 20_000
"""Scorings of all meters, times their size and overhead: about ten seconds' worth."""
_NO_PROGRESS = 1e-4


@dataclass(frozen=True, eq=False)
class Candidates:
    """Every meter of the points' plan. The installed ones come first."""

    installed: int
    types: Array
    costs: Floats
    budget: float
    max_meters: int

    def cost(self, plan: Plan) -> float:
        return float(self.costs[list(plan)].sum())

    def with_installed(self, plan: Plan) -> list[int]:
        return [*range(self.installed), *plan]

    def open_to(self, plan: Plan, budget: float = np.inf) -> Ints:
        """The meters that could join the plan."""
        fits = self.costs <= min(budget, self.budget) - self.cost(plan) + 1e-9
        fits[self.with_installed(plan)] = False
        return np.flatnonzero(fits & (len(plan) < self.max_meters))


class Search:
    def __init__(
        self, points: Sequence[OperatingPoint], candidates: Candidates, target: float
    ) -> None:
        self._points, self._candidates, self._target = points, candidates, target
        self._evaluations = lru_cache(maxsize=2)(self._evaluate)
        self._chances: dict[frozenset[int], Floats] = {}
        self._scores: dict[tuple[frozenset[int], int], tuple[Ints, Floats]] = {}
        self._swaps_left = _SWAP_EFFORT // sum(len(point.judged) for point in points)

    def best(self) -> Plan:
        plan = self.grown((), np.inf)
        while self.risk(plan) > 0:
            swapped = self._swapped(plan, np.inf)
            if swapped == plan:
                break
            plan = swapped
        plan = self._pruned(plan)
        while self.risk(plan) == 0 and (cheaper := self._cheaper(plan)) is not None:
            plan = self._pruned(cheaper)
        return self._cheapest(plan) if self.risk(plan) == 0 else plan

    def chances(self, plan: Plan) -> Floats:
        """Points by nodes."""
        key = frozenset(plan)
        if key not in self._chances:
            self._chances[key] = np.array([each.chances for each in self._evaluations(key)])
        return self._chances[key]

    def risk(self, plan: Plan) -> float:
        return float(risk(self.chances(plan), self._target).sum())

    def grown(self, plan: Plan, budget: float, first_by_gain: bool = False) -> Plan:
        """Add meters until the target is met, or nothing affordable helps."""
        while (before := self.risk(plan)) > 0 and len(
            meters := self._candidates.open_to(plan, budget)
        ):
            meters, risks = self._risks_with(plan, meters)
            gains = before - risks
            worth = gains if first_by_gain else gains / self._candidates.costs[meters]
            # Among meters that do equally well, the cheapest.
            pick = np.lexsort((self._candidates.costs[meters], -worth))[0]
            if gains[pick] < _NO_PROGRESS * before:
                break
            plan, first_by_gain = (*plan, int(meters[pick])), False
        return plan

    def _pruned(self, plan: Plan) -> Plan:
        for meter in sorted(plan, key=lambda meter: -self._candidates.costs[meter]):
            if self.risk(_without(plan, meter)) <= self.risk(plan):
                plan = _without(plan, meter)
        return plan

    def _cheaper(self, plan: Plan) -> Plan | None:
        """Give up one meter or two, and swap the rest about until they meet the target for less.

        One strong meter may replace two, though no exchange of a single meter gains anything.
        """
        budget = self._candidates.cost(plan) * (1 - 1e-6)
        less_one = sorted((_without(plan, meter) for meter in plan), key=self.risk)
        for rest in chain(less_one, combinations(plan, len(plan) - 2) if len(plan) > 1 else ()):
            if self._swaps_left <= 0:
                break
            trial = self.grown(rest, budget, first_by_gain=True)
            while self.risk(trial) > 0 and (swapped := self._swapped(trial, budget)) != trial:
                trial = swapped
            if self.risk(trial) == 0:
                return trial
        return None

    def _cheapest(self, plan: Plan) -> Plan:
        """Where the cheaper plans are few enough, try them all.

        One scoring covers every last meter, so only the plans without their last are listed.
        """
        if self._is_large:
            return plan
        candidates, budget = self._candidates, self._candidates.cost(plan) * (1 - 1e-6)
        most = _LISTING_EFFORT // (self._size + _SIZE_OF_OVERHEAD)
        stems: list[Plan] = [()]
        for stem in stems:
            meters = candidates.open_to(stem, budget)
            longer = ((*stem, meter) for meter in meters[meters > max(stem, default=-1)].tolist())
            stems += [each for each in longer if len(candidates.open_to(each, budget))]
            if len(stems) > most:
                return plan
        for stem in stems:
            if len(meters := candidates.open_to(stem, candidates.cost(plan) * (1 - 1e-6))):
                meters, risks = self._risks_with(stem, meters)
                enough = sorted(
                    ((*stem, m) for m in meters[risks == 0].tolist()), key=candidates.cost
                )
                plan = next((each for each in enough if self.risk(each) == 0), plan)
        return plan

    def _swapped(self, plan: Plan, budget: float) -> Plan:
        """Try once to replace each meter by something better."""
        for meter in plan:
            if self._swaps_left <= 0 or self.risk(plan) == 0:
                break
            self._swaps_left -= 1
            trial = self.grown(_without(plan, meter), budget, first_by_gain=True)
            if self.risk(trial) < self.risk(plan) * (1 - _NO_PROGRESS):
                plan = trial
        return plan

    def _risks_with(self, plan: Plan, meters: Ints) -> tuple[Ints, Floats]:
        """The meters worth scoring, and the risk left with each."""
        key = frozenset(plan), len(meters)
        if key not in self._scores:
            evaluations = self._evaluations(key[0])
            if self._is_large:
                meters = self._shortlist(evaluations, meters)
            risks = [risk(each.chances_with(meters), self._target) for each in evaluations]
            self._scores[key] = meters, np.sum(risks, axis=0)
        return self._scores[key]

    def _shortlist(self, evaluations: list[Evaluation], meters: Ints) -> Ints:
        promise = np.sum([each.promise(self._target) for each in evaluations], axis=0)
        ranked = meters[
            np.argsort(-promise[meters] / self._candidates.costs[meters], kind="stable")
        ]
        types = self._candidates.types[ranked]
        return np.concatenate(
            [ranked[types == each][:_SHORTLIST_A_TYPE] for each in np.unique(types)]
        )

    def _evaluate(self, plan: frozenset[int]) -> list[Evaluation]:
        return [
            point.estimated_by(self._candidates.with_installed(tuple(plan)))
            for point in self._points
        ]

    @cached_property
    def _is_large(self) -> bool:
        return self._size > _MOST_SCORED_IN_FULL

    @cached_property
    def _size(self) -> int:
        return sum(len(point.plan.channels) * len(point.judged) for point in self._points)


def _without(plan: Plan, meter: int) -> Plan:
    return tuple(other for other in plan if other != meter)
