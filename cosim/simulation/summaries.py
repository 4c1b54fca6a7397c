"""An assessment's figures: each case's means and extremes, and the differences between cases."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from cosim.errors import counted
from cosim.sampling.series import SeriesSampler
from cosim.simulation.accumulator import Accumulator
from cosim.simulation.bounds import bounds
from cosim.simulation.statistics import RunningStatistics


class Summaries:
    def __init__(
        self, sampler: SeriesSampler, seed: int, count: int, own: Collection[str] = ()
    ) -> None:
        """`own` names the user's indicators, which may take any value."""
        self._sampler, self._count, self._own = sampler, count, own
        self._schedule = sampler.schedule(seed, count)
        self._hours = 24 * len(sampler.history.year)
        is_weekly = len(sampler.days) == 7
        self._years = self._schedule.years() if is_weekly else list(np.arange(count)[:, None])
        self.seasons = np.array(self._schedule.names)[self._schedule.labels]
        """By sample."""

    def sampling(self) -> dict[str, Any]:
        schedule = self._schedule
        seasons = zip(schedule.names, schedule.shares, schedule.decks, strict=True)
        return {
            "seasons": {name: {"share": share, "weeks": deck} for name, share, deck in seasons},
            "whole_years": len(self._years),
        }

    def notes(self) -> list[str]:
        note = (
            f"The samples ({counted(self._count, 'week')}) do not make up a year. The lowest, "
            f"highest and peak values of a whole year may be more extreme."
        )
        return [] if self._years else [note]

    def cases(self, accumulators: Mapping[str, Accumulator]) -> dict[str, Any]:
        return {name: self._case(accumulator) for name, accumulator in accumulators.items()}

    def differences(self, accumulators: Mapping[str, Accumulator]) -> dict[str, Any]:
        """Each later case less the first. Pairing the samples cancels most of their spread."""
        (first_name, first), *others = accumulators.items()
        return {
            name: {"against": first_name}
            | {each: self._difference(accumulator, first, each) for each in accumulator.totals}
            for name, accumulator in others
        }

    def _bounds(self, name: str) -> tuple[float, float]:
        return (-np.inf, np.inf) if name in self._own else bounds(name, self._hours)

    def _case(self, accumulator: Accumulator) -> dict[str, Any]:
        figures = {}
        for name in accumulator.totals:
            figures[name] = accumulator.statistics[f"total.{name}"].describe(*self._bounds(name))
            if f"total.{name}" in accumulator.extremes:
                figures[name]["extreme"] = float(accumulator.extremes[f"total.{name}"])
                figures[name]["expected_extreme"] = self._expected_extreme(accumulator, name)
        return figures

    def _difference(
        self, accumulator: Accumulator, first: Accumulator, name: str
    ) -> dict[str, Any]:
        running = RunningStatistics(self._sampler.replicate_size, self._schedule)
        running.add(gaps := np.subtract(accumulator.totals[name], first.totals[name]))
        for sample, truth in accumulator.audited.items():
            running.audit(truth[name] - first.audited[sample][name] - gaps[[sample - 1]])
        most = self._bounds(name)[1]
        figures = running.describe(-most, most)
        if f"total.{name}" in accumulator.extremes:
            later, earlier = (self._expected_extreme(each, name) for each in (accumulator, first))
            figures["expected_extreme"] = later - earlier
        return figures

    def _expected_extreme(self, accumulator: Accumulator, name: str) -> float:
        """The mean, over the years that the samples make up, of each year's own extreme."""
        pick, values = (
            np.fmin if name == "v_min_pu" else np.fmax,
            np.array(accumulator.totals[name]),
        )
        years = self._years or [np.arange(self._count)]
        return float(np.mean([pick.reduce(values[year]) for year in years]))
