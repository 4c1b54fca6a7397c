"""An assessment's figures: each case's means and extremes, and the differences between cases."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cosim.errors import counted
from cosim.operation.bounds import bounds
from cosim.operation.ledger import Ledger
from cosim.operation.statistics import Tally
from cosim.sampling.sampler import Sampler


class Summaries:
    def __init__(self, sampler: Sampler, seed: int, count: int) -> None:
        self._sampler, self._count = sampler, count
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
            f"The samples, {counted(self._count, 'week')}, do not make up a year, so a year's "
            f"lowest, highest and peak values may be more extreme than theirs."
        )
        return [] if self._years else [note]

    def cases(self, ledgers: Mapping[str, Ledger]) -> dict[str, Any]:
        return {name: self._case(ledger) for name, ledger in ledgers.items()}

    def differences(self, ledgers: Mapping[str, Ledger]) -> dict[str, Any]:
        """Each later case less the first. Pairing the samples cancels most of their spread."""
        (first_name, first), *others = ledgers.items()
        return {
            name: {"against": first_name}
            | {each: self._difference(ledger, first, each) for each in ledger.totals}
            for name, ledger in others
        }

    def _case(self, ledger: Ledger) -> dict[str, Any]:
        figures = {}
        for name in ledger.totals:
            figures[name] = ledger.tallies[f"total.{name}"].describe(*bounds(name, self._hours))
            if f"total.{name}" in ledger.extremes:
                figures[name]["extreme"] = float(ledger.extremes[f"total.{name}"])
                figures[name]["expected_extreme"] = self._expected_extreme(ledger, name)
        return figures

    def _difference(self, ledger: Ledger, first: Ledger, name: str) -> dict[str, Any]:
        tally = Tally(self._sampler.replicate_size, self._schedule)
        tally.add(gaps := np.subtract(ledger.totals[name], first.totals[name]))
        for sample, truth in ledger.audited.items():
            tally.audit(truth[name] - first.audited[sample][name] - gaps[[sample - 1]])
        most = bounds(name, self._hours)[1]
        figures = tally.describe(-most, most)
        if f"total.{name}" in ledger.extremes:
            later, earlier = (self._expected_extreme(each, name) for each in (ledger, first))
            figures["expected_extreme"] = later - earlier
        return figures

    def _expected_extreme(self, ledger: Ledger, name: str) -> float:
        """The mean, over the years that the samples make up, of each year's own extreme."""
        pick, values = np.fmin if name == "v_min_pu" else np.fmax, np.array(ledger.totals[name])
        years = self._years or [np.arange(self._count)]
        return float(np.mean([pick.reduce(values[year]) for year in years]))
